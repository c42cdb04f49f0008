"""Maximising the likelihood, and what its curvature says. No Lightning here."""
