# --cohort names other configs, such as configs/pbc.yaml configs/paquid.yaml configs/renal.yaml.
cohorts: [configs/pbc.yaml]
search:
  families: [gaussian, student, serial]
  associations: [full, value, [value, slope]]
  shared_ranks: [2]
  specific_ranks: [2]
quick:
  evaluate: {landmarks: [3], folds: 2, resamples: 0}  # in place of the config's own
  search: {families: [gaussian], associations: [shared], shared_ranks: [1], specific_ranks: [0]}
