"""Branch and bound on a form: one loop, and a list of bounders for each method."""
