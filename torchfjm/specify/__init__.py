"""From a cohort and the options to a model made of parts."""
