"""A product as the objective: first zero factors, then rays, then the search."""

import numpy as np

from jaxmp.arrays import Index
from jaxmp.cases.geometric import narrowed
from jaxmp.cases.job import INFEASIBLE, Job, Outcome
from jaxmp.cases.products_at_infinity import search_unbounded
from jaxmp.cases.rays import always_zero, escape, is_positive, support, zero_face
from jaxmp.causes import Cause
from jaxmp.formulation.form import Form
from jaxmp.formulation.logarithms import Logarithms
from jaxmp.formulation.root import root_rectangle
from jaxmp.lp.region import Empty, Region
from jaxmp.search.strategy import Steps


def solve_product(job: Job, region: Region, logs: Logarithms) -> Steps[Outcome]:
    for j in np.flatnonzero(logs.multiplies[0] & logs.vanishes):
        if (x := (yield from _zero_point(job, region, logs, j))) is not None:
            return Outcome(Cause.ZERO_FACTOR, x, -np.inf, -np.inf)

    outcome = None
    fragile = np.flatnonzero((logs.weights[0] < 0) & (logs.lower == 0))
    if not fragile.size or not always_zero(region, logs.C[fragile], logs.d[fragile]).any():
        outcome = yield from _search(job, region, logs)
    if outcome is None or (fragile.size and outcome.cause is Cause.EMPTY and logs.stated is not None):
        # No feasible point has a finite objective, so any will do.
        outcome = yield from job.feasible_point(region, logs)
        return outcome if outcome.x is None else Outcome(Cause.ZERO_EVERYWHERE, outcome.x, np.inf, np.inf)
    return outcome


def _zero_point(job: Job, region: Region, logs: Logarithms, j: Index) -> Steps[np.ndarray | None]:
    """A feasible point where factor j is zero and no denominator is.

    Raises `InvalidProblem` if there are such points but for a denominator of the objective.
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
    if open_functions.sum() > 1:
        form = Form(face, logs.select(open_functions).with_objective(-1.0 * positive))
        found = (yield from job.decide(form, np.inf)).x
        if found is None:
            return None
        x = found
    if (denominators & ~positive).any():
        raise logs.zero_over_zero(0, j)
    return x


def _search(job: Job, region: Region, logs: Logarithms) -> Steps[Outcome]:
    form, known = Form(region, logs), -np.inf
    if logs.stated is not None:
        try:
            region, logs, known, proven = yield from narrowed(job, form, logs, None, lambda value, x: job.tol)
        except Empty:
            return INFEASIBLE
        if proven is not None:
            return proven
        form = Form(region, logs)
    convex = form.image.weights[0] < 0
    upper = form.upper
    if form.constrained and not region.is_boxed():
        bound, _, upper = root_rectangle(form, np.inf, np.array([0 * convex, convex & np.isinf(upper)]) > 0)
        if bound == np.inf:
            return INFEASIBLE
        if np.isinf(upper[convex]).any() or (logs.vanishes & logs.multiplies[0]).any():
            feasible = yield from job.feasible_point(region, logs)
            if feasible.x is None:
                return feasible
            x = yield from _off_zero(job, region, logs, feasible.x)
            if x is not None and (escaping := escape(region, logs, x)) is not None:
                return escaping
    # An incumbent bounds the factors with positive exponents, unless one with a negative exponent can grow.
    can_grow = np.isinf(upper[convex]).any()
    if known > -np.inf or not can_grow:
        outcome = yield from job.search(form, known=known)
        if not can_grow or not outcome.value - outcome.bound > job.tol:
            return outcome
    outcome = yield from search_unbounded(job, region, logs)
    return outcome._replace(bound=max(outcome.bound, known))


def _off_zero(job: Job, region: Region, logs: Logarithms, x: np.ndarray) -> Steps[np.ndarray | None]:
    """The feasible x, or another feasible point if a denominator of the objective is zero at x."""
    denominators = np.flatnonzero(logs.divides[0] & (logs.lower == 0))
    C, d = logs.C[denominators], logs.d[denominators]
    if is_positive(C, d, x).all():
        return x
    least = 1e-4 * (C @ support(region, C, d)[0] + d)
    return (yield from job.feasible_point(region.with_rows(C, least - d, np.full(len(d), np.inf)), logs)).x
