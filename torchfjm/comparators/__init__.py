"""The two-step method, and the models that the joint fit is compared with."""
