"""What a user must be told about the data and the fit, each with its cause and remedy."""
