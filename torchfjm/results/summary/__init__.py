"""What a fit shows of itself: facts in words, and tables of rounded text."""
