"""What both engines share: the sums, updates and starting values of the outcomes' model."""
