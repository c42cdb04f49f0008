"""A fitted model: its forecasts, its tables, and how it is saved."""
