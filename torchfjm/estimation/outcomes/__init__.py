"""A cohort's measurements as sums, and the starting values that they give."""
