# A CNN on simulated scans, trained together with a simulated biomarker. Times are in years.
subjects: {training: 1500, validation: 500, test: 3000}
coefficients: {age: 0, drug: 0, y1_value: 0.5, y2_value: -0.8}  # y2 shows only in the scans
model: {kind: linear, association: value}
epochs: 30
patience: 3
batch_size: 64
network_learning_rate: 0.002
folds: 2  # of the out-of-fold term that is refitted for standard errors
landmarks: [2, 4, 6]
horizon: 2
quick:
  subjects: {training: 300, validation: 100, test: 500}
  epochs: 3
  batch_size: 32
  landmarks: [4]
