replicates: 4
cohort: {new: 2000, options: {}}
designs:
  - {markers: 64, subjects: 500, truth: scores}
  - {markers: 64, subjects: 500, truth: value}
  - {markers: 200, subjects: 1000, truth: scores}
  - {markers: 200, subjects: 1000, truth: value}
quick:
  replicates: 2
  cohort: {new: 300, options: {n_basis: 4, shared_rank: 1, specific_rank: 1, smoothing: 0}}
  designs:
    - {markers: 12, subjects: 200, truth: value}
