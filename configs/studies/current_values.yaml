replicates: 300
cohorts:
  lines: {feature: lines, subjects: 400, options: {}}
  mfmm: {feature: current_value, subjects: 400, options: {baseline: spline}}
  changing covariate: {feature: time_varying, subjects: 400, options: {}}
quick:
  replicates: 2
  cohorts:
    lines: {feature: lines, subjects: 100, options: {}}
