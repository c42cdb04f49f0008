"""The baseline hazards."""
