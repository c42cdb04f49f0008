# A neural association on simulated cohorts. Times are in years.
subjects: {training: 1500, validation: 500, test: 2000}
truths: [curved, linear]
seeds: 3
epochs: 25
patience: 4
batch_size: 128
learning_rate: 0.01
network_learning_rate: 0.02
quick:
  subjects: {training: 500, validation: 100, test: 300}
  truths: [curved]
  seeds: 1
  epochs: 5
  batch_size: 64
