# The bundled Mayo Clinic cohort: three liver markers, with death and transplant as competing risks.
data:
  dataset: pbc
  id: id
  time: year
  outcomes: [bili, albumin, protime]
  transforms: {bili: log, protime: log}
  duration: followup
  event: ending
  causes: [death, transplant]
  covariates: [age, sex, drug]
model:
  shared_rank: 2
  specific_rank: 2
fit:
  e_step: quadrature
output: runs/pbc_competing
