replicates: 100
arms:
  70 to 85 subjects: {subjects: [70, 85], smoothing: auto}
  200 to 312 subjects: {subjects: [200, 312], smoothing: auto}
quick:
  replicates: 1
  arms:
    70 to 85 subjects: {subjects: [70, 85], smoothing: auto}
