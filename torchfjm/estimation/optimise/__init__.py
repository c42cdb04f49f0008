"""The climb to a maximum: starts, steps, smoothing and stopping."""
