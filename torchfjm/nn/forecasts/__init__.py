"""Forecasts as tensors, with their prediction intervals."""
