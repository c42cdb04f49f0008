replicates: 60
subjects: 400
features: [illness, illness as diagnosed, link, variability, classes, clock]
quick: {replicates: 1, subjects: 150, features: [link, clock]}
