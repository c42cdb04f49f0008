replicates: 60
features: [causes, entry, strata, mean_covariates, separate_scales, own_covariance]
cohort: {subjects: 800, options: {tolerance: 1.0e-4}}
quick:
  replicates: 2
  features: [own_covariance]
  cohort: {subjects: 150, options: {n_basis: 5, smoothing: 0, tolerance: 1.0e-3}}
