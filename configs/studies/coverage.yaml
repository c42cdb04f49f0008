replicates: 400
cohort: {scenario: dementia, options: {}}
designs:
  small: {subjects: 300}
  large: {subjects: 803}
  other_division: {subjects: 300, coefficients: {shared_2: 1.2}}
quick:
  replicates: 2
  cohort: {scenario: case_2, options: {n_basis: 7, smoothing: 0}}
  designs:
    small: {subjects: 200, coefficients: {shared_2: 0.2}}
