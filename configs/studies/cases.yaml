replicates: 100
cohorts:
  case 1: {scenario: case_1, subjects: 803}
  case 2: {scenario: case_2, subjects: 800}
grid:
  ranks: [1, 2, 3]
  options: {n_basis: 9, smoothing: 0, tolerance: 1.0e-4}
quick:
  replicates: 2
  cohorts:
    case 2: {scenario: case_2, subjects: 200}
  grid:
    ranks: [2]
    options: {n_basis: 6, smoothing: 0, tolerance: 1.0e-3}
