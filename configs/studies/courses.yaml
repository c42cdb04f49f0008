# python -m experiments.courses configs/studies/courses.yaml
replicates: 150
features: [intervals, illness_death, recurrences, gaps, time_effects, five_causes]
cohort: {subjects: 600}
quick:
  replicates: 2
  features: [intervals, time_effects]
  cohort: {subjects: 120}
