"""A point against the user's own data: how feasible it is, and what rounding explains.

Everything here is array code without branches on values, so it runs under `jit` and `vmap` too.
"""

from typing import NamedTuple

from jaxmp.base import accurate
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS, FEASIBILITY, ROUNDING, X_ROUNDING
from jaxmp.lowering.objective import log_product, objective_at, terms_at
from jaxmp.problem import Problem, Product, QuadraticConstraint, integers_of

_QUADRATIC_ROUNDINGS = 4  # besides a sum's: of a coefficient, two variables, and the limit


class Sums(NamedTuple):
    """The entries of Ax + offset."""

    value: Array  # exact but for one rounding
    terms: Array  # the sum of the sizes of each entry's terms
    rounding: Array  # what rounding the data and x, or adding the terms in float64, can change it by


class Excess(NamedTuple):
    """How far a point is beyond each limit, which is negative where it is inside.

    The order is A_ub's rows, A_eq's rows, and then the upper and lower limit of each product constraint,
    in logarithms, and of each quadratic constraint.
    """

    amount: Array
    rounding: Array  # the amount that rounding explains
    tolerance: Array  # the amount that "feasible" allows


def sums(A: Array, x: Array, offset: Array) -> Sums:
    """Ax + offset, with the rounding that the length and the size of each sum allow."""
    xp = namespace(x)
    if not A.shape[0]:
        return Sums(offset, offset, offset)
    finite = xp.where(xp.isinf(offset), 0.0, offset)
    magnitudes = abs(A)
    terms = magnitudes @ xp.abs(x) + xp.abs(finite)
    length = (magnitudes > 0) @ xp.where(x != 0, 1.0, 0.0)
    value = xp.where(xp.isinf(offset), offset, accurate.affine(A, x, finite))
    return Sums(value, terms, EPS * (length + 2) * terms)


def excess(problem: Problem, x: Array) -> Excess:
    """The excess of x over the rows and the other constraints. It is NaN where a product is 0/0."""
    xp = namespace(x)
    ub, eq = sums(problem.A_ub, x, -problem.b_ub), sums(problem.A_eq, x, -problem.b_eq)
    parts = [
        (ub.value, ub.rounding, FEASIBILITY * (abs(problem.A_ub) @ xp.abs(x))),
        (xp.abs(eq.value), eq.rounding, FEASIBILITY * (abs(problem.A_eq) @ xp.abs(x))),
    ]
    for constraint in problem.product_constraints:
        amount, rounding = product_excess(constraint.product, constraint.lb, constraint.ub, x)
        parts.append((amount, xp.minimum(rounding, FEASIBILITY), xp.full(2, FEASIBILITY)))
    parts += [quadratic_excess(constraint, x) for constraint in problem.quadratic_constraints]
    return Excess(*(xp.concatenate(part) for part in zip(*parts, strict=True)))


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
    ub, eq = sums(problem.A_ub, x, -problem.b_ub), sums(problem.A_eq, x, -problem.b_eq)
    in_rows = xp.all(ub.value <= ROUNDING * ub.terms) & xp.all(xp.abs(eq.value) <= ROUNDING * eq.terms)
    return in_rows & xp.all((x >= problem.bounds[:, 0]) & (x <= problem.bounds[:, 1]))


def is_free(problem: Problem, x: Array) -> Array:
    """Which variables are continuous and off their bounds."""
    return (x > problem.bounds[:, 0]) & (x < problem.bounds[:, 1]) & ~integers_of(problem)


def value_rounding(problem: Problem, x: Array, gradient: Array) -> Array:
    """What the last digits of x are worth. An integer, or a variable on one of its bounds, is exact."""
    xp = namespace(x)
    return X_ROUNDING * xp.sum(xp.where(is_free(problem, x), xp.abs(gradient * x), 0.0))


def zero_factors(product: Product, x: Array) -> Array:
    """Which factors are within rounding of 0 at x, or under it by no more than the tolerance."""
    t = sums(product.C, x, product.d)
    return (t.value <= t.rounding) & (t.value >= -FEASIBILITY * t.terms) & (product.gamma != 0)


def quadratic_excess(constraint: QuadraticConstraint, x: Array) -> Excess:
    """For the upper and the lower limit."""
    xp, f = namespace(x), constraint.function
    value, terms = objective_at(f, x).value, xp.full(2, terms_at(f, x))
    amount = xp.stack([value - constraint.ub, constraint.lb - value])
    return Excess(amount, EPS * (xp.sum(x != 0) + _QUADRATIC_ROUNDINGS) * terms, FEASIBILITY * terms)


def product_excess(product: Product, lb: Array, ub: Array, x: Array) -> tuple[Array, Array]:
    """The excess over the upper and the lower limit, and its rounding error.

    A factor within rounding of 0 may count as 0, or as what it is.
    """
    xp = namespace(x)
    t, gamma = sums(product.C, x, product.d), product.gamma
    limits = xp.log(xp.stack([ub, xp.maximum(lb, 0.0)]))
    outward = xp.asarray([1.0, -1.0])

    def beyond(factors: Array) -> Array:
        value = log_product(gamma, factors)
        amount = xp.where(value == limits, 0.0, outward * (value - limits))
        return xp.where(outward * limits == xp.inf, -xp.inf, amount)

    clear = t.value > t.rounding
    as_is, with_zeros = beyond(t.value), beyond(xp.where(clear, t.value, 0.0))
    amount = xp.where(xp.max(with_zeros) <= 0, with_zeros, as_is)
    logs = xp.abs(xp.log(t.value))
    errors = xp.where(clear, t.rounding / t.value + EPS * (len(gamma) + 1) * logs, 0.0)
    return xp.where(ub < 0, xp.inf, amount), xp.full(2, xp.abs(gamma) @ errors)
