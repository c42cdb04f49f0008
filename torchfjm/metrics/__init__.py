"""How good risks and forecasts are. NumPy only."""

from torchfjm.metrics.ranking import concordance

__all__ = ["concordance"]
