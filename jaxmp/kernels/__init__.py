"""Pure array functions. Those that take their namespace from an argument also run on NumPy arrays."""
