"""What a paper reports of a fit, beyond its tables of estimates."""
