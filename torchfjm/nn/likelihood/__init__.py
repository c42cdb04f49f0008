"""The marginal likelihood: the objective for any model, and the paper's closed form."""
