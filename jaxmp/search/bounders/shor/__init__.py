"""The semidefinite bound on a quadratic, over boxes of x."""
