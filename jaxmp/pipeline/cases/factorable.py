"""A problem in the factorable form. Open ends get propagation, LPs, splits, and guesses at a ray."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FAR, FEASIBILITY, ROUNDING, TINY, X_ROUNDING
from jaxmp.form.factorable.form import Factorable
from jaxmp.lowering.factorable.assembly import factorable
from jaxmp.lowering.factorable.choice import suits_rectangles
from jaxmp.lowering.factorable.functions import Functions
from jaxmp.lowering.formulas.rows import Formulas
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.quadratics_at_infinity import FLOOR_OF_TERMS
from jaxmp.pipeline.cases.restricted import integer_ray
from jaxmp.pipeline.gate.points import escapes
from jaxmp.pipeline.searcher import Searcher, outcome_of
from jaxmp.pipeline.state import Outcome
from jaxmp.problem import Function, Polynomial, Problem, integers_of
from jaxmp.problem.rays import Curve
from jaxmp.search.incumbent import Allowance, Incumbent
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
    form = factorable(functions, region, logs, scaling, integers_of(problem))
    if form.blur > FEASIBILITY and suits_rectangles(problem):
        return Outcome(Reason.STALLED)  # those centre their squares near the answer
    return _searched(searcher, problem, _Chart(scaling), region, logs, functions, form)


def solve_formulas(
    searcher: Searcher, problem: Problem, scaling: Scaling, logs: Logarithms, formulas: Formulas
) -> Outcome:
    """The same for formulas, which have the products among them."""
    functions, own_scaling, region, is_replaced, is_exponential = formulas
    none = logs.with_objective(0).select(np.array([0]))
    form = factorable(functions, region, none, own_scaling, integers_of(problem))
    chart = _Chart(scaling, None if own_scaling is scaling else is_replaced, is_exponential)
    outcome = _searched(searcher, problem, chart, region, logs, functions, form)
    return (
        outcome._replace(reason=Reason.ZERO_FACTOR)
        if is_exponential and outcome.value == -np.inf
        else outcome
    )


class _Chart(NamedTuple):
    """From a form's points and values to those of the attempt, which are the same as a rule."""

    scaling: Scaling
    is_replaced: np.ndarray | None = None  # as in `Formulas`, and then the form is in the user's units
    is_exponential: bool = False

    def point(self, y: np.ndarray) -> np.ndarray:
        return (
            y
            if self.is_replaced is None
            else self.scaling.from_user(np.where(self.is_replaced, np.exp(y), y))
        )

    def from_point(self, z: np.ndarray) -> np.ndarray:
        x = self.scaling.to_user(z)
        return z if self.is_replaced is None else np.where(self.is_replaced, np.log(x), x)

    def value(self, value: float) -> float:
        return float(np.log(max(value, 0.0))) if self.is_exponential else value


def _searched(
    searcher: Searcher,
    problem: Problem,
    chart: _Chart,
    region: Region,
    logs: Logarithms,
    functions: Functions,
    form: Factorable,
) -> Outcome:
    """Run the trees. Whenever there is a new point but no bound, look for a ray."""
    findings, is_logarithmic = searcher.findings, problem.objective.is_logarithmic
    findings.floor = 1.0 if is_logarithmic else functions.floor(form.box[:, : form.n])
    trail = findings.trail if chart.is_replaced is None else None
    incumbent = Incumbent(form, _allowance(searcher, problem, chart, form), None, searcher.accepted, trail)
    if findings.start is not None:
        incumbent.offer(chart.from_point(findings.start))
    forest = Forest(form, incumbent, searcher.kernels(region.budget), searcher.options.memory_limit)
    tried = None  # the last point from which a ray was sought

    def note(bound: float) -> None:
        best = findings.best._replace(bound=max(findings.best.bound, chart.value(bound)))
        if incumbent.x is not None and chart.value(incumbent.value) <= best.value:
            best = best._replace(x=chart.point(incumbent.x), value=chart.value(incumbent.value))
        findings.best = best

    try:
        for ended in forest.rounds(searcher.tol, findings.floor):
            note(forest.bound)
            searcher.announce(None, ended)
            if forest.bound == -np.inf and (x := incumbent.x) is not tried and x is not None:
                tried, ray = x, descent_ray(form, x, region.budget)
                if (
                    ray is not None
                    and chart.is_replaced is None
                    and _is_a_way_out(problem, chart.scaling, x, ray)
                ):
                    return Outcome(Reason.RAY, x, incumbent.value, ray=ray)
    finally:
        note(forest.bound if forest.bound < np.inf else -np.inf)
    outcome = outcome_of(region, incumbent, forest.bound)
    if outcome.x is not None:
        outcome = Outcome(
            outcome.reason, chart.point(outcome.x), chart.value(outcome.value), chart.value(outcome.bound)
        )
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


def floor_at(terms: Array, floor: Array) -> Array:
    """The floor to aim for at a point where the objective has such terms. This is array code."""
    xp = namespace(terms)
    return xp.where(
        terms > ROUNDING * floor, xp.clip(FLOOR_OF_TERMS * terms, _LEAST_FLOOR * floor, floor), floor
    )


def _allowance(searcher: Searcher, problem: Problem, chart: _Chart, form: Factorable) -> Allowance:
    """The gap to aim for. The objective's terms at x tell its scale in whatever units it is stated."""
    f, tol, floor = problem.objective, searcher.tol, searcher.findings.floor
    if not isinstance(f, Polynomial | Function):
        return lambda value, x: tol * (value + TINY) / 2 if chart.is_exponential else tol
    costs = np.abs(form.cost)

    def allowance(value: float, x: np.ndarray) -> float:
        least = float(floor_at(np.float64(f.terms(chart.scaling.to_user(chart.point(x)))), floor))
        return max(tol * max(abs(value), least), X_ROUNDING * times(costs, np.abs(form.lifted(x))).sum())

    return allowance
