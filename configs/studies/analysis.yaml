# The config is relative to the working directory. --cohort names another, such as configs/adni.yaml.
cohorts: [configs/pbc.yaml]
ranks: [1, 2, 3, 4]
explained_variance: 0.9
replicates: 100
quick:
  ranks: [1]
  replicates: 1
