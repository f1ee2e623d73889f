"""Checks of answers that share no code with the solver, and the campaign that runs them."""
