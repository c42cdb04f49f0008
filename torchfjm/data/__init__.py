"""From the files that users hold to checked arrays."""
