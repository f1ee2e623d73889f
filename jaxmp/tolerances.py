"""Every numerical tolerance, with its reason. They apply after scaling, where x and the rows are near 1."""

EPS = 2.0**-52

# What OPTIMAL promises for rows (relative) and product constraints (in logarithms).
FEASIBILITY = 1e-7

# What the search accepts: tighter than the promise, so that undoing the scaling cannot break it.
ACCEPTED = 2e-8

# HiGHS's primal and dual feasibility: under ACCEPTED, and a step above the least it allows.
LP_FEASIBILITY = 1e-9

# A sum this small beside its own terms is zero: some thousands of roundings, as in a simplex vertex.
ROUNDING = 1e-12

# The rounding error of an objective's value, relative to the sum of its terms' sizes.
VALUE_ROUNDING = 8 * EPS

# A bound on x beyond this is no use against a reduced cost of rounding size; see `kernels.bound`.
FAR = 1e4

# An infinite edge is not split beyond this, nor an edge at zero below its inverse: LPs cannot tell.
HORIZON = 1e10

# The share of the allowed gap that pruning uses. The rest absorbs rounding in the reported gap.
PRUNING_SHARE = 0.9

# The search never aims below this gap, since bounds carry rounding margins of about this size.
LEAST_TOL = 1e-11
