# A trial's analysis of the bundled PBC cohort: the drug's effect on the slope of log bilirubin,
# and on how bilirubin bears on death.
data:
  dataset: pbc
  id: id
  time: year
  outcomes: [bili, albumin]
  transforms: {bili: log}
  duration: followup
  event: death
  covariates: [age, drug]
model:
  kind: linear
  formulas:
    bili: year + year:drug + (1 + year | id)
    albumin: ns(year, df=2) + (1 | id)
  hazard: age + drug * value(bili) + value(albumin)
answers:  # for `torchfjm answers`, once the run has been fitted
  by: drug
  times: [2, 5]
  tests: {drug: [drug, "bili~year:drug"]}
