"""Event processes: the log density of a history given its hazards, and what is forecast."""
