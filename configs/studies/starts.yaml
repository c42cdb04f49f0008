replicates: 15
cohorts:
  case 2: {scenario: case_2, subjects: 200}
  ADNI-like: {scenario: dementia, subjects: 200}
  delayed entry: {feature: entry, subjects: 400}
quick:
  replicates: 1
  cohorts:
    case 2: {scenario: case_2, subjects: 100}
