# A CNN on simulated scans, in a marker's mean or as the marker's measurements.
subjects: [1500, 500, 3000]  # to train on, to stop by, and to test
epochs: 20
patience: 3
batch_size: 64
steps: 400  # of the network that measures
quick: {subjects: [400, 100, 600], epochs: 3, batch_size: 32, steps: 60}
