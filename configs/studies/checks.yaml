replicates: 50
subjects: 500
quick:
  replicates: 1
  subjects: 100
  cases: [case_2, skew]
