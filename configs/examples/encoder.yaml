# A small network on the first visit of each patient in the bundled PBC cohort.
features: [age, albumin, edema]
log_features: [bili, protime]
held_out: 0.33
width: 16
dropout: 0.2
epochs: 100
learning_rate: 0.003
weight_decay: 0.1
