replicates: 100
cohorts:
  case 2: {scenario: case_2, subjects: 800}
  ADNI-like, 300: {scenario: dementia, subjects: 300}
  ADNI-like, 803: {scenario: dementia, subjects: 803}
quick:
  replicates: 2
  cohorts:
    case 2: {scenario: case_2, subjects: 150}
