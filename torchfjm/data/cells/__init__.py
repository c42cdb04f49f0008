"""From cells to labels, numbers and dates."""
