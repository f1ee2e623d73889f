"""A whole solve as one compiled program, which small problems try first."""
