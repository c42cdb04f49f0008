"""What users call: fit, select and evaluate, and the folder of a run."""
