"""The bounders, branching and heuristics of the factorable form. Start with `forest`."""
