"""The Cox model as a head for any features."""
