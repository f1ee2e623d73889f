"""Branch and bound on an image form: one controller, and a bounding strategy per method."""
