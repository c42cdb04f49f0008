replicates: 100
cohort: {scenario: dementia, options: {}}
shrinkage: [0, 1, auto]
designs:
  small: {subjects: 300}
  large: {subjects: 803}
  other_division: {subjects: 300, coefficients: {shared_2: 1.2}}
quick:
  replicates: 2
  cohort: {scenario: case_2, options: {n_basis: 7, smoothing: 0}}
  shrinkage: [0, 100]
  designs:
    small: {subjects: 100}
