"""Nodes and weights for the integral over the scores."""
