# Expected values from an independent NumPy implementation.
data:
  id: id
  time: year
  outcomes: [log_bili, albumin, log_protime]
  duration: followup
  event: death
  covariates: [age, sex, drug]
model:
  shared_rank: 2
  specific_rank: 2
  n_basis: 9
  smoothing: 0
  domain: [0, 14.30527]
expected:
  log_likelihood: -866.1419
  scale: {log_bili: 1.0, albumin: -0.33982, log_protime: 0.081779}
  noise_variance: {log_bili: 0.080075, albumin: 0.098315, log_protime: 0.00483}
  shared_eigenvalues: [5.3125, 0.046831]
  specific_eigenvalues: [0.55334, 0.090513]
  coefficients:
    age: {estimate: 0.058578, std_error: 0.013492}
    sex_m: {estimate: 0.18481, std_error: 0.31752}
    drug: {estimate: -0.089153, std_error: 0.23765}
    shared_1: {estimate: 1.3772, std_error: 0.17234}
    shared_2: {estimate: 0.16334, std_error: 0.80647}
    log_bili_1: {estimate: 0.98819, std_error: 0.23436}
    log_bili_2: {estimate: 0.10188, std_error: 0.49147}
    albumin_1: {estimate: 0.32484, std_error: 0.23686}
    albumin_2: {estimate: 0.53488, std_error: 0.5}
    log_protime_1: {estimate: -0.2856, std_error: 0.21911}
    log_protime_2: {estimate: -0.46468, std_error: 0.46065}
reduced:
- model: {association: shared}
  log_likelihood: -880.4833
- model: {association: specific}
  log_likelihood: -976.3524
- model: {specific_rank: 0}
  log_likelihood: -1522.7444
