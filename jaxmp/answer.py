"""From an outcome to a Result. Value, feasibility and gap are recomputed from the user's own data."""

from typing import Any

import numpy as np

from jaxmp.cases.job import Job, Outcome
from jaxmp.causes import Cause, Status
from jaxmp.formulation.scaling import Scaling
from jaxmp.formulation.squares import quadratic_value
from jaxmp.problem import Problem, Product
from jaxmp.result import Result, blank
from jaxmp.tolerances import FEASIBILITY, ROUNDING, VALUE_ROUNDING

_ZERO_CASES = (Cause.ZERO_FACTOR, Cause.ZERO_EVERYWHERE)


def answer(problem: Problem, scaling: Scaling | None, job: Job, outcome: Outcome) -> Result:
    """`OPTIMAL` is given here and nowhere else: to a feasible point whose gap is within tol."""
    cause, bound, f = outcome.cause, np.float64(outcome.bound), problem.objective
    sign, n, tol = -1 if problem.maximize else 1, len(problem.bounds), job.options.tol
    if cause is Cause.EMPTY and (problem.bounds == (0, np.inf)).all():
        cause = Cause.EMPTY_WITH_DEFAULT_BOUNDS
    known, value, gap = {}, np.float64(np.nan), np.float64(np.inf)

    if outcome.x is not None and scaling is not None:
        x = np.clip(scaling.to_user(outcome.x), *problem.bounds.T) + 0.0
        # How far rounding may have moved each variable. The units may be far too large, so x limits it.
        on_bound = (x[:, None] == problem.bounds).any(axis=1)
        blur = 2 * ROUNDING * min(1.0, np.abs(outcome.x).max()) * scaling.unit * ~on_bound
        if is_feasible(problem, x, blur) and (cause not in _ZERO_CASES or _has_zero_factor(f, x, blur)):
            known["x"], floor = x, 1.0
            if cause in _ZERO_CASES:
                value = bound
            elif isinstance(f, Product):
                value = sign * log_product(f, x)
            else:
                fun, terms = quadratic_value(f, x)
                value, floor = np.float64(sign * fun), max(abs(fun), job.floor, VALUE_ROUNDING * terms / tol)
            bound = np.fmin(bound, value)
            gap = np.float64(0) if value == bound else (value - bound) / floor
        elif cause.status in (Status.OPTIMAL, Status.UNBOUNDED):
            cause, bound = Cause.STALLED, np.float64(-np.inf)

    if cause.status is Status.UNBOUNDED:
        gap = np.float64(np.inf)
    if cause is Cause.RAY and outcome.ray is not None and scaling is not None:
        ray = scaling.unit * outcome.ray
        known["ray"] = ray / np.abs(ray).max() + 0.0
    # An infinite value is optimal only by the zero cases; otherwise it is a factor lost to rounding.
    if gap <= tol and np.isfinite(value) and cause is not Cause.RUNNING:
        cause = Cause.PROVEN
    fun, bound = sign * value + 0.0, sign * bound + 0.0
    if isinstance(f, Product):
        known |= {"log_fun": fun, "log_bound": bound}
        fun, bound = np.exp(fun), np.exp(bound)
    return blank(n, cause, fun=fun, bound=bound, gap=gap, stats=job.effort.stats(), **known)


def log_product(product: Product, x: np.ndarray, zero: float = 0.0) -> np.float64:
    """ln of the product, where factors up to `zero` times the size of their terms count as 0."""
    t = product.C @ x + product.d
    limit = zero and zero * (abs(product.C) @ np.abs(x) + np.abs(product.d))
    return product.gamma @ np.log(np.where(product.gamma == 0, 1.0, np.where(t > limit, t, 0.0)))


def _has_zero_factor(product: Any, x: np.ndarray, blur: np.ndarray) -> bool:
    t, sizes = product.C @ x + product.d, abs(product.C) @ np.abs(x) + np.abs(product.d)
    allowed = np.where(t > 0, ROUNDING, FEASIBILITY) * sizes + abs(product.C) @ blur
    return bool((np.abs(t) <= allowed)[product.gamma != 0].any())


def is_feasible(problem: Problem, x: np.ndarray, blur: np.ndarray) -> bool:
    """Each row within FEASIBILITY of the size of its terms, and each product constraint in logarithms."""
    sizes = FEASIBILITY * np.abs(x) + blur
    for A, b, measure in ((problem.A_ub, problem.b_ub, np.positive), (problem.A_eq, problem.b_eq, np.abs)):
        if len(b) and not (measure(A @ x - b) <= abs(A) @ sizes).all():
            return False
    for constraint in problem.product_constraints:
        value = log_product(constraint.product, x, ROUNDING)
        if constraint.ub < np.inf and not value <= np.log(constraint.ub) + FEASIBILITY:
            return False
        if constraint.lb > 0 and not value >= np.log(constraint.lb) - FEASIBILITY:
            return False
    return bool(np.isfinite(x).all())
