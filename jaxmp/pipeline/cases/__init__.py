"""The case analysis around the search: zero factors, rays, and what makes an unbounded search finite."""
