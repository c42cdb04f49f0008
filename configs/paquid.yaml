# The PAQUID ageing cohort: `paquid` of the R package lcmm, written as CSV. It is not bundled.
data:
  path: paquid.csv
  id: ID
  time: age
  origin: age_init
  outcomes: [MMSE, BVRT, IST]
  duration: agedem
  event: dem
  covariates: [age_init, CEP, male]
evaluate:
  landmarks: [4, 7, 10]
  horizons: [5]
  split: id
