replicates: 60
features: [student, bernoulli, ordinal, poisson, negative_binomial, bounds, serial]
cohort: {subjects: 300, gaussian_fits: 20}
quick:
  replicates: 2
  features: [bounds]
  cohort: {subjects: 80, gaussian_fits: 2}
