# CDISC ADaM tables as they are delivered. They are not bundled: name your own files, tests and endpoint.
data:
  path: adlb.xpt
  subjects: adtte.xpt
  baseline: adsl.xpt
  id: USUBJID
  time: ADY
  outcome_name: PARAMCD
  outcome_value: AVAL
  outcomes: [ALT, AST]
  duration: subjects.AVAL
  event: CNSR
  event_value: 0
  covariates: [AGE, SEX, TRT01P]
  where:
    subjects.PARAMCD: OS
    # Only what was measured. Take this out if your ADLB has no DTYPE.
    visits.DTYPE: null
  study_days: [ADY, subjects.AVAL]
  recorded_unit: days
  time_unit: years
