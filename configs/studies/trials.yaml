replicates: 400
subjects: 300
quick: {replicates: 2}
