"""Linear programs with integers. They have no duals, so their bounds are HiGHS's own."""
