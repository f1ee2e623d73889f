"""Checks of an answer against the user's own data. `gate` is the only source of a definite status."""
