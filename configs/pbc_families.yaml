# The bundled Mayo Clinic cohort, with a heavy-tailed, a binary and an ordinal marker.
data:
  dataset: pbc
  id: id
  time: year
  outcomes: [bili, hepato, edema]
  transforms: {bili: log}
  duration: followup
  event: death
  covariates: [age, sex, drug]
model:
  association: value
  specific_rank: 1
  families: {bili: student, hepato: bernoulli, edema: ordinal}
evaluate:
  landmarks: [1, 3, 5]
  horizons: [3]
  split: id
output: runs/pbc_families
