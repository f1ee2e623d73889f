"""A point, or a way to infinity, against the user's own data.

Everything here is array code without branches on values, so it runs under `jit` and `vmap` too.
"""

from jaxmp.base import accurate
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import FEASIBILITY, ROUNDING, X_ROUNDING
from jaxmp.problem import Problem, constraint_counts, domains, formulas_of, in_blocks, integers_of
from jaxmp.problem.constraints import Excess
from jaxmp.problem.rays import Curve, rates


def excess(problem: Problem, x: Array) -> Excess:
    """Over A_ub's rows, A_eq's rows, each other row's upper and lower limit, and the formulas' domains."""
    xp = namespace(x)
    ub, eq = accurate.sums(problem.A_ub, x, -problem.b_ub), accurate.sums(problem.A_eq, x, -problem.b_eq)
    parts = [
        Excess(ub.value, ub.rounding, FEASIBILITY * (abs(problem.A_ub) @ xp.abs(x))),
        Excess(xp.abs(eq.value), eq.rounding, FEASIBILITY * (abs(problem.A_eq) @ xp.abs(x))),
        *(block.excess(x) for *_, block in in_blocks(problem, x)),
    ]
    parts += [domains.excess(problem, x)] if formulas_of(problem) else []
    return Excess(*(xp.concatenate(part) for part in zip(*parts, strict=True)))


def excess_by_row(problem: Problem, beyond: Excess) -> Array:
    """For each row as `conditions` numbers them, how far it is beyond either limit, or 0."""
    xp, counts = namespace(beyond.amount), constraint_counts(problem)
    rows, amounts = sum(counts[:2]), xp.fmax(beyond.amount, 0)
    return xp.append(amounts[:rows], amounts[rows : 2 * sum(counts) - rows].reshape(-1, 2).max(axis=1))


def is_feasible(problem: Problem, x: Array, beyond: Excess) -> Array:
    """Whether x is exactly within the bounds and whole where it must be, and `beyond` within tolerance."""
    xp = namespace(x)
    in_bounds = xp.isfinite(x) & (x >= problem.bounds[:, 0]) & (x <= problem.bounds[:, 1])
    if problem.integrality is not None:
        in_bounds &= (x == xp.round(x)) | ~integers_of(problem)
    return xp.all(in_bounds) & xp.all(beyond.amount <= beyond.tolerance)


def is_exact(beyond: Excess) -> Array:
    """Whether rounding explains all of the excess."""
    return (beyond.amount <= beyond.rounding).all()


def is_in_polyhedron(problem: Problem, x: Array) -> Array:
    """Whether x meets the bounds, and the rows as closely as the vertex of an LP does."""
    xp = namespace(x)
    ub, eq = accurate.sums(problem.A_ub, x, -problem.b_ub), accurate.sums(problem.A_eq, x, -problem.b_eq)
    in_rows = xp.all(ub.value <= ROUNDING * ub.terms) & xp.all(xp.abs(eq.value) <= ROUNDING * eq.terms)
    return in_rows & xp.all((x >= problem.bounds[:, 0]) & (x <= problem.bounds[:, 1]))


def is_free(problem: Problem, x: Array) -> Array:
    """Which variables are continuous and off their bounds."""
    return (x > problem.bounds[:, 0]) & (x < problem.bounds[:, 1]) & ~integers_of(problem)


def value_rounding(problem: Problem, x: Array, gradient: Array) -> Array:
    """What the last digits of x are worth. An integer, or a variable on one of its bounds, is exact."""
    xp = namespace(x)
    return X_ROUNDING * xp.sum(xp.where(is_free(problem, x), xp.abs(gradient * x), 0.0))


def escapes(problem: Problem, x: Array, curve: Curve) -> Array:
    """Whether the objective improves without end along the curve, and its far part is feasible.

    Both x and the curve's limit must be in the polyhedron. The integers must move by whole numbers.
    """
    xp, ray = namespace(x), curve.ray
    holds = xp.all(xp.where(ray > 0, xp.isinf(problem.bounds[:, 1]), True))
    holds &= xp.all(xp.where(ray < 0, xp.isinf(problem.bounds[:, 0]), True)) & xp.all(xp.isfinite(ray))
    holds &= xp.all((rates(problem.A_ub, ray) <= 0) | xp.isinf(problem.b_ub))
    holds &= xp.all(rates(problem.A_eq, ray) == 0) & xp.all((ray == xp.round(ray)) | ~integers_of(problem))
    for constraint in problem.nonlinear:
        holds &= constraint.holds_far_along(x, curve)
    return holds & problem.objective.falls_along(x, curve, problem.sign)
