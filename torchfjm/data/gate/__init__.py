"""The checks that all subjects pass, whichever call they are for. `screen.py` is the way in."""
