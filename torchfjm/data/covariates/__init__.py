"""What the hazard takes beside the markers: covariates, their changes, and a fixed log risk."""
