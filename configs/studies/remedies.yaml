replicates: 5
subjects: 500
quick:
  replicates: 1
  subjects: 100
  cases: [wrong scale]
