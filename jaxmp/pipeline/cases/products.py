"""A product as the objective: first zero factors, then rays, then the search."""

import numpy as np

from jaxmp.base.arrays import Index
from jaxmp.base.statuses import Reason
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.cases.geometric import narrowed
from jaxmp.pipeline.cases.products_at_infinity import search_unbounded
from jaxmp.pipeline.cases.rays import always_zero, escape, is_positive, require_on, support, zero_face
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import INFEASIBLE, Outcome
from jaxmp.search.root import root_rectangle

_CLEARANCE = 1e-4  # small enough to lose few points, and far above the LPs' tolerance


def solve_product(searcher: Searcher, region: Region, logs: Logarithms) -> Outcome:
    """The objective may be 0 at some feasible point, or infinite at all of them."""
    for j in np.flatnonzero(logs.multiplies[0] & logs.vanishes):
        if (x := _zero_point(searcher, region, logs, j)) is not None:
            return Outcome(Reason.ZERO_FACTOR, x, -np.inf, -np.inf)

    outcome = None
    fragile = np.flatnonzero((logs.weights[0] < 0) & (logs.lower == 0))
    if not fragile.size or not always_zero(region, logs.C[fragile], logs.d[fragile]).any():
        outcome = _search(searcher, region, logs)
    has_more_than_rows = logs.stated is not None or searcher.restrictions.any()
    if outcome is None or (fragile.size and outcome.reason is Reason.EMPTY and has_more_than_rows):
        # No feasible point has a finite objective, so any will do.
        outcome = searcher.feasible_point(region, logs)
        return outcome if outcome.x is None else Outcome(Reason.ZERO_EVERYWHERE, outcome.x, np.inf, np.inf)
    return outcome


def _zero_point(searcher: Searcher, region: Region, logs: Logarithms, j: Index) -> np.ndarray | None:
    """A feasible point where factor j is zero and no denominator is.

    Raises `InvalidProblem` if there are such points but for a denominator of the objective, and no
    product constraints.
    """
    in_constraints = (logs.stated or logs).divides[1:].any(axis=0) & (logs.lower == 0)
    if in_constraints[j]:
        return None
    face, denominators = zero_face(region, logs, j), (logs.divides[0] & (logs.lower == 0)) | in_constraints
    positive = np.zeros_like(denominators)
    try:
        x, positive[denominators] = support(face, logs.C[np.flatnonzero(denominators)], logs.d[denominators])
    except Empty:
        return None
    if (in_constraints & ~positive).any():
        return None
    open_functions = np.append(True, ~logs.multiplies[1:, j])  # the others hold through factor j
    if open_functions.sum() > 1 or searcher.restrictions.any():
        subproblem = searcher.subproblem(face, logs.select(open_functions).with_objective(-1.0 * positive))
        found = searcher.decide(subproblem, np.inf)
        if found.x is None and found.reason is not Reason.EMPTY:  # a denominator may have led it to infinity
            inner = _clear_of_zero(face, logs, np.flatnonzero(positive), x)
            found = searcher.feasible_point(inner, logs.select(open_functions))
        if found.x is None:
            return None
        x = found.x
    if not (denominators & ~positive).any():
        return x
    if logs.stated is None:
        require_on(face, x)
        raise logs.zero_over_zero(0, j)
    return None  # product constraints may keep the optimum clear of such points; if not, it is refused later


def _search(searcher: Searcher, region: Region, logs: Logarithms) -> Outcome:
    """The outcome where the objective is not 0 at any known point.

    Product constraints may narrow the region, or leave a ray or a curve to escape along. What remains is
    a plain search, unless a denominator can grow without end.
    """
    subproblem, known = searcher.subproblem(region, logs), -np.inf
    if searcher.restrictions.any():
        return searcher.search(subproblem)
    if logs.stated is not None:
        try:
            region, logs, known, proven = narrowed(
                searcher, subproblem, logs, None, lambda value, x: searcher.tol
            )
        except Empty:
            return INFEASIBLE
        if proven is not None:
            return proven
        subproblem = subproblem_of(region, logs)
    convex = subproblem.form.on_z[0] < 0
    upper = subproblem.upper
    if subproblem.constrained and not region.is_boxed():
        wanted = np.array([np.zeros_like(convex), convex & np.isinf(upper)])
        bound, _, upper = root_rectangle(subproblem, np.inf, wanted)
        if bound == np.inf:
            return INFEASIBLE
        if np.isinf(upper[convex]).any() or (logs.vanishes & logs.multiplies[0]).any():
            feasible = searcher.feasible_point(region, logs)
            if feasible.x is None:
                return feasible
            x = _off_zero(searcher, region, logs, feasible.x)
            if x is not None and (escaping := escape(region, logs, x)) is not None:
                return escaping
    # An incumbent bounds the factors with positive exponents, unless one with a negative exponent can grow.
    can_grow = np.isinf(upper[convex]).any()
    if known > -np.inf or not can_grow:
        outcome = searcher.search(subproblem, known=known)
        if not can_grow or not outcome.value - outcome.bound > searcher.tol:
            return outcome
    outcome = search_unbounded(searcher, region, logs)
    return outcome._replace(bound=max(outcome.bound, known))


def _off_zero(searcher: Searcher, region: Region, logs: Logarithms, x: np.ndarray) -> np.ndarray | None:
    """The feasible x, or another feasible point if a denominator of the objective is zero at x."""
    denominators = np.flatnonzero(logs.divides[0] & (logs.lower == 0))
    C, d = logs.C[denominators], logs.d[denominators]
    if is_positive(C, d, x).all():
        return x
    inner = _clear_of_zero(region, logs, denominators, support(region, C, d)[0])
    return searcher.feasible_point(inner, logs).x


def _clear_of_zero(region: Region, logs: Logarithms, factors: np.ndarray, x: np.ndarray) -> Region:
    """The part of the region where the factors keep a share of their values at x."""
    C, d = logs.C[factors], logs.d[factors]
    return region.with_rows(C, _CLEARANCE * (C @ x + d) - d, np.full(len(d), np.inf))
