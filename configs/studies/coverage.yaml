replicates: 250
sizes: [300, 803]
cohort: {scenario: dementia, options: {}}
quick:
  replicates: 2
  sizes: [200]
  cohort: {scenario: case_2, options: {n_basis: 7, smoothing: 0}}
