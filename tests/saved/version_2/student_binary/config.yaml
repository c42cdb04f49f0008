# The resolved config of a torchfjm run.
data:
  path: null
  value_column: null
  dataset: null
  subjects: null
  baseline: null
  transitions: null
  recurrences: null
  sheet: null
  subjects_sheet: null
  baseline_sheet: null
  episodes_sheet: null
  decimal: null
  where: {}
  id: id
  time: year
  outcomes:
  - bili
  - hepato
  duration: followup
  event: death
  diagnosis: null
  event_value: []
  causes: []
  event_after: null
  interval_censored: false
  states: []
  allowed_transitions: {}
  episode_columns: {}
  entry: null
  strata: null
  covariates:
  - age
  time_varying: []
  first_visit: []
  splines: {}
  interactions: []
  categorical: []
  levels: {}
  bounds: {}
  transforms:
    bili: log
  missing_values: []
  outcome_name: null
  outcome_value: null
  wide: false
  start_stop: false
  visit_times: {}
  origin: null
  time_unit: null
  recorded_unit: null
  date_order: null
  encoding: null
model:
  kind: linear
  shared_rank: 2
  specific_rank: 2
  association: value
  baseline: auto
  association_by_event: {}
  covariates_by_event: {}
  tie: {}
  time_effects: []
  timescale: calendar
  frailty: none
  specific: tied
  mean_covariates: {}
  families:
    bili: student
    hepato: bernoulli
  serial: false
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
  intervals: wald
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
  associations: []
  families: []
  criterion: bic
evaluate:
  landmarks: null
  horizons: null
  folds: 5
  split: random
  test: null
  test_subjects: null
  test_baseline: null
  test_episodes: null
  resamples: 200
trainer: {}
output: runs/student_binary
report: false
