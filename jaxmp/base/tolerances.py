"""The tolerances that several modules share. They apply after scaling, where x and the rows are near 1."""

EPS = 2.0**-52

# Added to a divisor that may be 0. It is too small to change any other.
TINY = 1e-300

# What OPTIMAL promises for rows (relative) and product constraints (in logarithms).
FEASIBILITY = 1e-7

# What the search accepts: tighter than the promise, so that undoing the scaling cannot break it.
ACCEPTED = 2e-8

# What it accepts once a point has gained from that tolerance: a few roundings.
STRICT = 16 * EPS

# HiGHS's primal and dual feasibility: under ACCEPTED, and a step above the least it allows.
LP_FEASIBILITY = 1e-9

# A sum this small beside its own terms is zero: some thousands of roundings, as in a simplex vertex.
ROUNDING = 1e-12

# Of a factor's terms: it counts as zero. This is stricter than for other sums, since a zero ends a solve.
VANISHING = ROUNDING / 10

# What LPs and eigenvectors leave in place of 0, beside the largest entry of a vector.
NOISE = 1e-14

# The relative error of x that a float64 answer cannot avoid. What it is worth is no part of the gap.
X_ROUNDING = 2 * EPS

# A bound on x beyond this is no use against a reduced cost of rounding size; see `form.bound`.
FAR = 1e4

# An integer's step, under which HiGHS would take its coefficients for 0. Such a variable is left continuous.
FINEST_STEP = 1e-6

# HiGHS takes a bound of this size for infinite, and so do the LP and MPS formats.
INFINITE = 1e20

# An infinite edge is not split beyond this, nor an edge at zero below its inverse: LPs cannot tell.
HORIZON = 1e10

# The share of the allowed gap that pruning uses. The rest absorbs rounding in the reported gap.
PRUNING_SHARE = 0.9

# The search never aims below this gap, since bounds carry rounding margins of about this size.
LEAST_TOL = 1e-11
