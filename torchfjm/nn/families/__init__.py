"""The distribution of a measurement, given its outcome's curve."""
