# The resolved config of a torchfjm run.
data:
  path: null
  dataset: null
  subjects: null
  sheet: null
  subjects_sheet: null
  decimal: null
  where: {}
  id: id
  time: year
  outcomes:
  - bili
  - albumin
  - protime
  duration: followup
  event: death
  diagnosis: null
  event_value: []
  causes: []
  entry: null
  strata: null
  covariates:
  - age
  - sex
  - drug
  categorical: []
  transforms:
    bili: log
    protime: log
  missing_values: []
  outcome_name: null
  outcome_value: null
  origin: null
  time_unit: null
  recorded_unit: null
  date_order: null
  encoding: null
model:
  kind: mfmm
  shared_rank: 2
  specific_rank: 2
  association: full
  specific: tied
  mean_covariates: {}
  explained_variance: null
  n_basis: auto
  smoothing: auto
  domain: null
fit:
  method: joint
  start: simple
  e_step: quadrature
  max_iterations: 1000
  tolerance: 1.0e-07
  starts: 1
  standard_errors: observed
  seed: 0
  validation: 0.0
  validation_landmark: null
  monte_carlo:
    burn_in_draws: 500
    burn_in_iterations: 20
    draws: 10000
    relative_change: 0.005
    absolute_change: 0.001
    likelihood_change: 1.0e-07
    offset: 0.001
select:
  shared_ranks:
  - 1
  - 2
  - 3
  specific_ranks:
  - 1
  - 2
  - 3
  criterion: bic
evaluate:
  landmarks: null
  horizons: null
  folds: 5
  split: random
  test: null
  test_subjects: null
  resamples: 200
trainer: {}
output: runs/stopped
