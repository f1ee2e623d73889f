"""From a Problem to a `Subproblem`: checks, scaling, logarithms and squares."""
