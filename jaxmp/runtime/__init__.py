"""Running solves: alone, in batches, on executors and under JAX transforms."""
