"""Linear programs. This is the only package that imports highspy."""
