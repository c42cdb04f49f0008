# The bundled Mayo Clinic cohort, with the hazard of death on each marker's current value.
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
  association: value
  baseline: spline
evaluate:
  landmarks: [1, 3, 5]
  horizons: [3]
  split: id
output: runs/pbc_current_value
