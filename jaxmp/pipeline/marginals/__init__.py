"""The multipliers at an optimum, their test, and the marginals that follow from them."""
