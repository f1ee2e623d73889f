"""The prices of the constraints at an optimum: multipliers, their test, and the marginals that follow."""
