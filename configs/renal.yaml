# Kidney transplants: `renal` of the R package joineRML, with its gfr, haem and surv tables joined
# and written as CSV. It is not bundled.
data:
  path: renal.csv.gz
  id: id
  time: years
  outcomes: [gfr, haematocrit]
  duration: fuyears
  event: failure
  covariates: [age, weight, gender]
evaluate:
  landmarks: [2, 5, 8]
  horizons: [4]
  split: id
