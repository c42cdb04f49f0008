"""Tables that are laid out otherwise than with one row a visit, put into that form."""
