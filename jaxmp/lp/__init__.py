"""Linear programs and model files. This is the only package that imports highspy."""
