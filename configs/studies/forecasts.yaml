replicates: 30
cohorts:
  case 2: {scenario: case_2, subjects: 800, new_subjects: 200, landmark: 0.3, time: 0.6}
  ADNI-like: {scenario: dementia, subjects: 803, new_subjects: 200, landmark: 24, time: 48}
quick:
  replicates: 2
  cohorts:
    case 2: {scenario: case_2, subjects: 150, new_subjects: 30, landmark: 0.3, time: 0.6}
