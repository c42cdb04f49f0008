replicates: 400
cohort: {scenario: dementia, subjects: 803, options: {n_basis: 9, smoothing: 0}}
quick:
  replicates: 2
  cohort: {scenario: dementia, subjects: 200, options: {n_basis: 5, smoothing: 0}}
