# The bundled Mayo Clinic cohort: three liver markers and the time to death.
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
fit:
  e_step: quadrature
evaluate:
  landmarks: [1, 3, 5]
  horizons: [3]
  split: id
output: runs/pbc
