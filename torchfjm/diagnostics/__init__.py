"""What a user must be told about a fit: its warnings, its checks, and the remedies for both."""
