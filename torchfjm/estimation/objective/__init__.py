"""Passes over the subjects for any model, with derivatives by autograd."""
