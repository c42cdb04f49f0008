# Expected values from an independent NumPy implementation.
data:
  id: id
  time: month
  outcomes: [adas13, ravlt_immediate, ravlt_learning, mmse, faq]
  duration: followup
  event: dementia
  covariates: [age, female, education, apoe4]
model:
  shared_rank: 2
  specific_rank: 2
  n_basis: 9
  smoothing: 0
  domain: [0, 96.0]
expected:
  log_likelihood: -62540.0612
  scale: {adas13: 1.0, ravlt_immediate: -1.364, ravlt_learning: -0.25819, mmse: -0.27432, faq: 0.66579}
  noise_variance: {adas13: 9.0194, ravlt_immediate: 23.147, ravlt_learning: 3.3333, mmse: 2.0521, faq: 5.3695}
  shared_eigenvalues: [94.232, 5.0437]
  specific_eigenvalues: [22.578, 2.1193]
  coefficients:
    age: {estimate: -0.017939, std_error: 0.014609}
    female: {estimate: 0.50382, std_error: 0.21664}
    education: {estimate: 0.0089929, std_error: 0.035585}
    apoe4: {estimate: 0.33835, std_error: 0.15574}
    shared_1: {estimate: 0.28692, std_error: 0.046042}
    shared_2: {estimate: -0.26851, std_error: 0.092452}
    adas13_1: {estimate: 0.010813, std_error: 0.039959}
    adas13_2: {estimate: 0.15671, std_error: 0.11657}
    ravlt_immediate_1: {estimate: 0.23203, std_error: 0.060482}
    ravlt_immediate_2: {estimate: -0.91506, std_error: 0.1992}
    ravlt_learning_1: {estimate: 0.036221, std_error: 0.043002}
    ravlt_learning_2: {estimate: 0.13036, std_error: 0.14212}
    mmse_1: {estimate: -0.017582, std_error: 0.042108}
    mmse_2: {estimate: 0.1394, std_error: 0.13736}
    faq_1: {estimate: 0.053026, std_error: 0.041201}
    faq_2: {estimate: 0.17495, std_error: 0.11199}
reduced:
- model: {association: shared}
  log_likelihood: -62586.4124
- model: {association: specific}
  log_likelihood: -62650.159
- model: {specific_rank: 0}
  log_likelihood: -67310.1307
