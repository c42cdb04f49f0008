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
serve:
  title: Survival in primary biliary cholangitis
  note: For adults with PBC who are like those of the Mayo Clinic trial of 1974 to 1984.
  labels: {year: Year, bili: Bilirubin, albumin: Albumin, protime: Prothrombin, age: Age, sex: Sex, drug: D-penicillamine}
  units: {year: years, bili: mg/dl, albumin: g/dl, protime: s, age: years}
  horizons: [2, 5]
output: runs/pbc
