"""From the tables to their subjects, clock and visits, with an account of what is left out."""
