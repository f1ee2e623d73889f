"""The compiled search for nonlinear constraints, integers and formulas. It divides boxes over x, z and t."""
