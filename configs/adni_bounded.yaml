# As adni.yaml, but a score at either end of MMSE's or FAQ's scale is censored there.
# ADNI's data may not be redistributed. Put your own export beside this file, or give --data.path.
data:
  path: ADNIMERGE.csv
  where:
    DX_bl: [MCI, EMCI, LMCI]
    # The paper uses "the first two phases". ADNIGO, which lies between them, is counted in here.
    ORIGPROT: [ADNI1, ADNIGO, ADNI2]
    COLPROT: [ADNI1, ADNIGO, ADNI2]
  id: RID
  time: Years_bl  # also finds Years.bl
  recorded_unit: years
  time_unit: months
  outcomes: [ADAS13, RAVLT_immediate, RAVLT_learning, MMSE, FAQ]
  bounds: {MMSE: [0, 30], FAQ: [0, 30]}
  # The first visit with dementia is the event; others are censored at their last known diagnosis.
  # Those with none after baseline have no follow-up, and are counted and left out.
  diagnosis: DX
  event_value: [Dementia, MCI to Dementia, NL to Dementia]
  covariates: [AGE, PTGENDER, PTEDUCAT, APOE4]
  missing_values:  # not for RAVLT_learning, where -1 and -4 are real scores
    ADAS13: [-1, -4]
    RAVLT_immediate: [-1, -4]
    MMSE: [-1, -4]
    FAQ: [-1, -4]
    DX: [-1, -4]
    AGE: [-1, -4]
    PTGENDER: [-1, -4]
    PTEDUCAT: [-1, -4]
    APOE4: [-1, -4]
model:
  shared_rank: 2
  specific_rank: 2
  n_basis: 9
  smoothing: 0
output: runs/adni_bounded
