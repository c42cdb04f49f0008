"""Tables of results for people to read: rounded, and written as Markdown or LaTeX."""
