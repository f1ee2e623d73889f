"""The modelling layer. JAX functions, cvxpy, Pyomo and .nl files all become its `expressions`."""
