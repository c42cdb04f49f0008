# The same cohort, fitted as in the paper: Monte Carlo EM, with no smoothing.
data:
  dataset: pbc
  id: id
  time: year
  outcomes: [bili, albumin, protime]
  transforms: {bili: log, protime: log}
  duration: followup
  event: death
  covariates: [age, sex, drug]
model:
  shared_rank: 2
  specific_rank: 2
  smoothing: 0
fit:
  e_step: monte_carlo
  seed: 0
  max_iterations: 1000
  monte_carlo:
    burn_in_draws: 500
    burn_in_iterations: 20
    draws: 10000
    relative_change: 0.005
    absolute_change: 0.001
    likelihood_change: 1.0e-7
    offset: 0.001
output: runs/pbc_monte_carlo
