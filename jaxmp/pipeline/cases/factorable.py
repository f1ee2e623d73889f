"""A problem in the factorable form. Open ends get propagation, LPs, splits, and guesses at a ray."""

import numpy as np

from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FAR, FEASIBILITY, ROUNDING, X_ROUNDING
from jaxmp.form.factorable.form import Factorable
from jaxmp.lowering.factorable.assembly import factorable
from jaxmp.lowering.factorable.choice import suits_rectangles
from jaxmp.lowering.factorable.functions import Functions
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.quadratics_at_infinity import FLOOR_OF_TERMS
from jaxmp.pipeline.cases.restricted import integer_ray
from jaxmp.pipeline.gate.points import escapes
from jaxmp.pipeline.searcher import Searcher, outcome_of
from jaxmp.pipeline.state import Outcome
from jaxmp.problem import Polynomial, Problem, integers_of
from jaxmp.problem.rays import Curve
from jaxmp.search.incumbent import Allowance
from jaxmp.search.spatial.forest import Forest
from jaxmp.search.spatial.rays import descent_ray

_LEAST_FLOOR = 1e-3  # of the gap's floor: the search aims no lower, however small the terms at a point are


def solve_factorable(
    searcher: Searcher,
    problem: Problem,
    scaling: Scaling,
    region: Region,
    logs: Logarithms,
    functions: Functions,
) -> Outcome:
    """However the search ends, the findings have what it found."""
    findings, is_logarithmic = searcher.findings, problem.objective.is_logarithmic
    form = factorable(functions, region, logs, scaling, integers_of(problem))
    if form.blur > FEASIBILITY and suits_rectangles(problem):
        return Outcome(Reason.STALLED)  # those centre their squares near the answer
    findings.floor = 1.0 if is_logarithmic else functions.floor(form.box[:, : form.n])
    incumbent = searcher.incumbent(form, _allowance(searcher, problem, scaling, form))
    if findings.start is not None:
        incumbent.offer(findings.start)
    forest = Forest(form, incumbent, searcher.kernels(region.budget), searcher.options.memory_limit)
    tried = None  # the last point from which a ray was sought
    try:
        for ended in forest.rounds(searcher.tol, findings.floor):
            searcher.note(incumbent, forest.bound)
            searcher.announce(None, ended)
            if forest.bound == -np.inf and (x := incumbent.x) is not tried and x is not None:
                tried, ray = x, descent_ray(form, x, region.budget)
                if ray is not None and _is_a_way_out(problem, scaling, x, ray):
                    return Outcome(Reason.RAY, x, incumbent.value, ray=ray)
    finally:
        searcher.note(incumbent, forest.bound if forest.bound < np.inf else -np.inf)
    outcome = outcome_of(region, incumbent, forest.bound)
    unit = 1.0 if is_logarithmic else max(abs(outcome.value), findings.floor)
    if outcome.x is not None and outcome.value - outcome.bound <= searcher.tol * unit:
        return outcome._replace(reason=Reason.PROVEN)  # it had aimed lower than the gate asks
    if outcome.reason is Reason.EMPTY and (logs.weights.any(axis=0) & (logs.lower <= 0)).any():
        findings.best = findings.best._replace(bound=-np.inf)
        return Outcome(Reason.STALLED)  # points at which a factor is 0 may remain
    return outcome


def _is_a_way_out(problem: Problem, scaling: Scaling, z: np.ndarray, direction: np.ndarray) -> bool:
    """The gate's own tests. A point that has run too far off has lost the digits that it needs there."""
    if np.abs(z).max() > FAR**2:
        return False
    x, ray = scaling.to_user(z), integer_ray(scaling.unit * direction, integers_of(problem))
    return bool(escapes(problem, x, Curve(x, ray, 1.0))) and all(
        constraint.holds_all_along(x, ray) for constraint in problem.nonlinear
    )


def _allowance(searcher: Searcher, problem: Problem, scaling: Scaling, form: Factorable) -> Allowance:
    """The gap to aim for. The objective's terms at x tell its scale in whatever units it is stated."""
    f, tol, floor = problem.objective, searcher.tol, searcher.findings.floor
    if not isinstance(f, Polynomial):
        return lambda value, x: tol
    costs = np.abs(form.cost)

    def allowance(value: float, x: np.ndarray) -> float:
        terms = float(f.terms(scaling.to_user(x)))
        least = (
            np.clip(FLOOR_OF_TERMS * terms, _LEAST_FLOOR * floor, floor)
            if terms > ROUNDING * floor
            else floor
        )
        return max(tol * max(abs(value), least), X_ROUNDING * costs @ np.abs(form.lifted(x)))

    return allowance
