"""Fitting, and the fitted result that the user holds."""
