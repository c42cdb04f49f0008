# A replicate is one random design and model. `fixed` holds some of their choices still.
replicates: 100
first_seed: 0
fixed: {}
report: false
quick:
  replicates: 2
  first_seed: 16
  fixed: {subjects: 60, part: null}
