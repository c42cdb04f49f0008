# An illness-death model of the bundled PBC cohort: patients develop ascites, and die with or
# without it. The transitions are derived from the same Mayo Clinic data (Murtaugh et al. 1994).
# Ascites is dated at the first visit that shows it, and a transplant censors.
data:
  dataset: pbc
  transitions: examples/pbc_transitions.csv
  states: [well, ascites, dead]
  id: id
  time: year
  outcomes: [bili, albumin]
  transforms: {bili: log}
  covariates: [age, drug]
model:
  kind: linear
  association: value
  tie: {age: [well->dead, ascites->dead]}
output: runs/pbc_illness_death
