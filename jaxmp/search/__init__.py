"""Branch and bound on a `Subproblem`: one controller, and a bounding strategy per method."""
