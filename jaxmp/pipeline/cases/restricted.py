"""Unbounded regions under integers or quadratic constraints. Some of them stay undecided."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Stop
from jaxmp.base.statuses import Reason, Status
from jaxmp.base.tolerances import FAR
from jaxmp.form.form import Ends
from jaxmp.lowering.envelopes import with_envelopes
from jaxmp.lowering.logarithms import Logarithms, with_ranges
from jaxmp.lowering.restrictions import SquareRows
from jaxmp.lowering.squares import QuadraticFunction
from jaxmp.lp.extent import finite_box
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import Outcome
from jaxmp.search.root import implied_ends, root_rectangle

_LARGEST_DENOMINATOR = 10**5  # with larger ones, any number is within rounding of a fraction
_PASSES = 4  # of bounding x; each must close an end for another to follow
_LEAST_DESCENT = 1e-3  # of a fractional point's slope along a ray: what an integer point must keep of it
_CLEARANCE = 0.01  # relative, and far above the error of a plane

SolveCase = Callable[[Searcher, Region, Logarithms, QuadraticFunction | None], Outcome]


def within_limits(searcher: Searcher, region: Region, logs: Logarithms, limits: SquareRows) -> Region:
    """The region with the bounds on x that the constraints imply, where the given ones are far.

    Convex squares give some, and planes under the products others. Each kind can help the other.
    """
    for _ in range(_PASSES):
        before = np.array([region.lower, region.upper])
        if not (is_far := np.abs(before) > FAR).any():
            break
        subproblem = searcher.subproblem(region, logs.with_objective(0))
        bound, lower, upper = root_rectangle(subproblem, np.inf, np.zeros((2, len(subproblem.d)), dtype=bool))
        if bound == np.inf:
            raise Empty
        implied = implied_ends(subproblem, Ends(lower, upper), use_lps=True)
        region = _within_envelopes(region.with_bounds(*implied), limits)
        if (is_far == (np.abs([region.lower, region.upper]) > FAR)).all():
            break
    return region


def _within_envelopes(region: Region, limits: SquareRows) -> Region:
    """The new bounds are set a little outside, so that none binds. Emptiness is left to the search."""
    box, outward = np.array([region.lower, region.upper]), np.array([[-1.0], [1.0]])
    try:
        implied = finite_box(with_envelopes(region, limits))
    except Empty:
        return region
    implied += outward * _CLEARANCE * (1 + np.abs(implied))
    return region.with_bounds(*np.where((outward * box > FAR) & (np.abs(implied) <= FAR), implied, box))


def escape_within(
    solve: SolveCase, searcher: Searcher, region: Region, logs: Logarithms, function: QuadraticFunction | None
) -> Outcome | None:
    """A way to infinity, or the proof that no point is feasible, if either is found.

    It lets the integers vary freely, in a polyhedron around a feasible point that keeps the quadratic limits.
    """
    if region.is_boxed() or np.isfinite(finite_box(region)).all():
        return None
    feasible, limits = searcher.feasible_point(region, logs), searcher.restrictions.limits
    if (x := feasible.x) is None:
        return feasible if feasible.reason is Reason.EMPTY else None
    searcher.findings.start = x
    inner = region if limits is None else _inside(region, limits, x)
    try:
        outcome = solve(searcher.unrestricted(), inner, with_ranges(logs, inner), function)
    except Empty:
        return None
    except Stop as stop:
        if stop.reason.status is not Status.NUMERICAL:
            raise
        return None
    if outcome.reason is not Reason.RAY:
        return None
    if searcher.restrictions.steps is None:
        return outcome
    if function is not None and outcome.x is not None and outcome.ray is not None:
        bend = function.scaled.bend_along(outcome.ray)
        if bend.curvature == 0 and bend.slope_at(x) >= 0:
            # Along this ray the objective falls only from some points, and an integer one is needed.
            most = np.array([_LEAST_DESCENT * bend.slope_at(outcome.x) - bend.offset])
            x = searcher.feasible_point(inner.with_rows(bend.slope[None], most - np.inf, most), logs).x
    return None if x is None else outcome._replace(x=x)


def integer_ray(ray: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """A multiple of the ray that moves the integers by whole numbers, or else a rounded one, for the gate."""
    if not ray[is_integer].any():
        return ray
    ray = ray / np.abs(ray[is_integer]).max()
    fractions = (Fraction(entry).limit_denominator(_LARGEST_DENOMINATOR) for entry in ray[is_integer])
    ray = ray * min(math.lcm(*(fraction.denominator for fraction in fractions)), _LARGEST_DENOMINATOR**2)
    return np.where(is_integer, np.round(ray), ray)


def _inside(region: Region, limits: SquareRows, x: np.ndarray) -> Region:
    """The part where convex squares stay as at x, and the rest of each function does not rise at first."""
    t = limits.C @ x + limits.d
    held = np.flatnonzero((limits.weights > 0).any(axis=0))
    gradients = (2 * limits.weights * t + limits.slopes) @ limits.C
    rows = matrices.vstack([limits.C[held], gradients])
    return region.with_rows(rows, np.append((t - limits.d)[held], np.full(len(gradients), -np.inf)), rows @ x)
