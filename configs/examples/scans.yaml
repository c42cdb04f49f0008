# A CNN on simulated scans, trained together with simulated biomarkers. Times are in months.
subjects: {training: 1500, validation: 500, test: 3000}
outcomes: 3
atrophy_effect: 2.0  # the log hazard ratio for one standard deviation
model: {shared_rank: 2, specific_rank: 2, n_basis: 6}
epochs: 30
batch_size: 128
learning_rate: 0.02
network_learning_rate: 0.003
landmarks: [12, 24, 36]
horizon: 24
quick:
  subjects: {training: 400, validation: 100, test: 600}
  model: {shared_rank: 1, specific_rank: 1, n_basis: 4}
  epochs: 12
  batch_size: 64
  landmarks: [24]
