"""From the observed information to standard errors and degrees of freedom."""
