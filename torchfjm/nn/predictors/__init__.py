"""The markers' curves and the hazards' terms, as functions of the random effects."""
