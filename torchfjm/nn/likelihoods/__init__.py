"""The joint likelihood, and its two ways of integrating the survival data."""
