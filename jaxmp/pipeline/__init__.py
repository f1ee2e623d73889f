"""One solve, from a `Problem` to a `Result`. Start with `solve_one`, in `steps`."""
