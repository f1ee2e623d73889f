"""Holding a result to the promises of docs/api.md, given the truth about its problem."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

import jaxmp
from experiments.judges.exact.arithmetic import Number, affine, number, rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import broken_constraint, objective_value, rounding_error, sense
from experiments.judges.exact.rays import ROUNDING, ray_fault
from experiments.judges.judge import AGREEMENT, Verdict
from jaxmp import Problem, Product, Result, Status

# These problems take milliseconds, or else a compilation, or else for ever. Tests count nodes instead.
LIMITS: dict[str, Any] = {"time_limit": 5}
TOL = 1e-6  # the solver's default

# A truth built from rounded data is right to about 1e-13. A bound may pass it by this share, and no more.
BOUND_SLACK = 1e-9

# At an offset of 1e11, x has five digits after the point, and the marginals have no more.
MARGINAL_ACCURACY = 1e-3

# A search that is stopped early is stopped at its root, and again when it has begun to branch.
NODE_LIMITS = (1, 5)

# A callback ends the search after this many rounds, since judging each costs a millisecond.
WATCHED_ROUNDS = 12

_DEFINITE = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


def judge(case: Case, *, stop_early: bool = False, result: Result | None = None) -> Verdict:
    """Judge `result`, or else solve the case. `stop_early` also judges what unfinished searches report."""
    try:
        result = result or jaxmp.solve(case.problem, x0=case.x0, progress=False, **LIMITS)
        unfinished = list(_unfinished_results(case.problem)) if stop_early else []
    except ValueError as error:
        return Verdict("refused", "wrong", f"{case.variant}: {error}")
    status = result.status.name.lower()
    for occasion, answer in [("", result), *unfinished]:
        if found := fault(case, answer):
            return Verdict(status, "wrong", f"{case.variant}: {occasion}{found}")
    if case.marginals is not None and result.success and np.isnan(_marginals(case, result)).any():
        return Verdict(
            status, "checked" if case.may_lack_marginals else "undecided", f"{case.variant}: no marginals"
        )
    if result.status in _DEFINITE:
        return Verdict(status, "agrees")
    value, bound = map(float, _claims(case.problem, result))
    return Verdict(
        status, "undecided", f"{case.variant}: value {value}, bound {bound}, truth {float(case.optimum)}"
    )


def fault(case: Case, result: Result) -> str | None:
    """The first promise that the result breaks, or None if it keeps them all."""
    problem, optimum = case.problem, case.optimum
    if result.status is Status.INVALID or (result.status in _DEFINITE and result.status is not case.status):
        return f"{result.status.name}, but the truth is {case.status.name} ({float(optimum)})"
    value, bound = _claims(problem, result)
    slack = BOUND_SLACK * _gap_unit(problem, optimum) if math.isfinite(optimum) else 0
    if sense(problem) * (bound - optimum) > slack:
        return f"the bound {float(bound)} is beyond the optimum {float(optimum)}"
    if not np.isfinite(result.x).all():
        return "there is no point" if result.status in (Status.OPTIMAL, Status.UNBOUNDED) else None

    x = rational(result.x)
    if broken := broken_constraint(problem, x):
        return f"x breaks {broken}"
    if not _is_value_at(problem, x, value):
        return f"the objective at x is {float(objective_value(problem, x))}, not {float(value)}"
    if result.status is Status.UNBOUNDED:
        if not np.isfinite(result.ray).all():
            return "no ray is given, although there is one"
        return ray_fault(problem, x, rational(result.ray))
    return _optimality_fault(case, x, result) if result.status is Status.OPTIMAL else None


def _optimality_fault(case: Case, x: np.ndarray, result: Result) -> str | None:
    """The reported value, the exact value at x and the bound must all be within the gap of the optimum."""
    problem, optimum = case.problem, case.optimum
    value, bound = _claims(problem, result)
    if not result.gap <= TOL:
        return f"the reported gap is {result.gap}"
    if not math.isfinite(optimum):  # a factor reaches zero
        return None if value == optimum else f"the value is {float(value)}, although a factor reaches zero"
    allowed = AGREEMENT * _gap_unit(problem, optimum)
    if not isinstance(f := problem.objective, Product):
        allowed += rounding_error(f, x)
        if optimum == 0 and np.isfinite(problem.bounds).all():  # then the whole region's rounding counts
            allowed += rounding_error(f, rational(np.abs(problem.bounds).max(axis=1)))
    for claim in (value, objective_value(problem, x)):
        if not _within(claim - optimum, allowed):
            side = "better" if sense(problem) * (claim - optimum) < 0 else "worse"
            return f"the value {float(claim)} is {side} than the optimum {float(optimum)}"
    if not _within(value - bound, allowed):
        return f"the gap from {float(value)} to {float(bound)} is open"
    if case.marginals is not None:
        found = _marginals(case, result)
        if (np.abs(found - case.marginals) > MARGINAL_ACCURACY * np.maximum(np.abs(case.marginals), 1)).any():
            return f"the marginals are {found}, not {case.marginals}"
    return None


def _marginals(case: Case, result: Result) -> np.ndarray:
    field = "log_marginals" if isinstance(case.problem.objective, Product) else "marginals"
    groups = result.ineqlin, result.product_constraints, result.quadratic_constraints
    return np.concatenate([getattr(group, field) for group in groups])


def _is_value_at(problem: Problem, x: np.ndarray, claim: Number) -> bool:
    """Whether the claim is the objective at x, up to the rounding of computing it."""
    f, value = problem.objective, objective_value(problem, x)
    if not isinstance(f, Product):
        return _within(claim - value, rounding_error(f, x))
    factors, sizes = affine(f.C, f.d, x)
    vanishing = f.gamma[factors <= ROUNDING * sizes]
    if vanishing.any():  # such a factor may count as 0, or as whatever rounding leaves of it
        return math.isfinite(claim) or (claim * vanishing[vanishing != 0] < 0).any() or math.isnan(value)
    used = f.gamma != 0
    cancellation = np.abs(f.gamma[used]) @ (sizes[used] / factors[used])
    return _within(claim - value, ROUNDING * (max(value, -value) + cancellation))


def _within(difference: Number, allowed: Number) -> bool:
    """NaN is within nothing."""
    return -allowed <= difference <= allowed


def _claims(problem: Problem, result: Result) -> tuple[Number, Number]:
    """The value and the bound, in logarithms for a `Product`."""
    if isinstance(problem.objective, Product):
        return number(result.log_fun), number(result.log_bound)
    return number(result.fun), number(result.bound)


def _gap_unit(problem: Problem, optimum: Number) -> Number:
    return Fraction(1) if isinstance(problem.objective, Product) else max(Fraction(1), optimum, -optimum)


def _unfinished_results(problem: Problem) -> Iterator[tuple[str, Result]]:
    """What is reported under small node limits and to a callback, each with words that say which."""
    for limit in NODE_LIMITS:
        limits: dict[str, Any] = {**LIMITS, "node_limit": limit}
        result = jaxmp.solve(problem, progress=False, **limits)
        yield f"with node_limit={limit}, ", result

    states: list[Result] = []

    def watch(state: Result) -> bool:
        states.append(state)
        return len(states) >= WATCHED_ROUNDS

    last = jaxmp.solve(problem, callback=watch, progress=False, **LIMITS)
    for count, state in enumerate(states, start=1):
        yield f"in call {count} of a callback, ", state
    yield "after a callback, ", last
