"""A whole branch and bound for one small dense problem, as one JAX program. `search.py` is its top."""
