"""A problem's objective and constraints at a point of fractions, as docs/api.md defines them."""

import math
from fractions import Fraction

import numpy as np

from experiments.judges.exact.arithmetic import Number, affine, ln, number, power, rational
from jaxmp import Problem, Product, Quadratic, SumOfProducts

# The promise for rows and quadratic constraints (relative) and product constraints (in logarithms).
# The last digits leave room for a solver that checks it in float64.
FEASIBILITY = Fraction(1.00001e-7)

EPS = Fraction(1, 2**52)

# Roundings allowed for beside two per variable: as many for the reported gap as for the value itself.
_SPARE_ROUNDINGS = 16


def sense(problem: Problem) -> int:
    """The sign that turns the objective into one to minimise."""
    return -1 if problem.maximize else 1


def product_value(product: Product, x: np.ndarray) -> Fraction:
    """The product at a point where every factor is positive."""
    factors, _ = affine(product.C, product.d, x)
    return math.prod(map(power, factors, product.gamma.tolist()), start=Fraction(1))


def log_product(product: Product, x: np.ndarray) -> Number:
    """ln of the product: infinite where a factor is zero or less, and NaN for 0/0."""
    factors, _ = affine(product.C, product.d, x)
    return sum(
        Fraction(exponent) * ln(factor) if factor > 0 else -exponent * math.inf
        for factor, exponent in zip(factors, product.gamma.tolist(), strict=True)
        if exponent
    )


def objective_value(problem: Problem, x: np.ndarray) -> Number:
    """The objective at x, in logarithms for a `Product`."""
    f = problem.objective
    return log_product(f, x) if isinstance(f, Product) else quadratic_value(f, x)[0]


def quadratic_value(f: Quadratic | SumOfProducts, x: np.ndarray) -> tuple[Fraction, Fraction]:
    """The value at x, and the size of the terms that float64 would round on the way to it."""
    if isinstance(f, Quadratic):
        slopes, sizes = affine(f.Q / 2, f.q, x)
        constant = Fraction(float(f.r))
        return x @ slopes + constant, np.abs(x) @ sizes + abs(constant)
    (left, left_sizes), (right, right_sizes) = affine(f.C, f.e, x), affine(f.D, f.g, x)
    (linear,), (linear_size,) = affine(f.linear[None], f.constant, x)
    sizes = np.abs(left) @ right_sizes + np.abs(right) @ left_sizes + EPS * (left_sizes @ right_sizes)
    return left @ right + linear, sizes + linear_size


def rounding_error(f: Quadratic | SumOfProducts, x: np.ndarray) -> Fraction:
    """The most that an honest evaluation of the objective in float64 can be off at x."""
    return (2 * len(x) + _SPARE_ROUNDINGS) * EPS * quadratic_value(f, x)[1]


def hessian_and_slope(f: Quadratic | SumOfProducts) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric H and the q of ½ xᵀHx + q·x + constant."""
    if isinstance(f, Quadratic):
        Q = rational(f.Q)
        return (Q + Q.T) / 2, rational(f.q)
    C, e, D, g, linear = map(rational, (f.C, f.e, f.D, f.g, f.linear))
    return C.T @ D + D.T @ C, g @ C + e @ D + linear


def broken_row(problem: Problem, x: np.ndarray, tolerance: Fraction, *, as_ray: bool = False) -> str | None:
    """Names a row that x breaks by more than `tolerance` of its terms. A ray has no right-hand sides."""
    for name, A, b in (("A_ub", problem.A_ub, problem.b_ub), ("A_eq", problem.A_eq, problem.b_eq)):
        limited = np.flatnonzero(np.isfinite(b))
        residuals, sizes = affine(A[limited], 0 if as_ray else -b[limited], x)
        for row, residual, size in zip(limited, residuals, sizes, strict=True):
            excess = abs(residual) if name == "A_eq" else residual
            if excess > tolerance * size:
                return f"row {row} of {name} by {float(excess / size):.2g} of its terms"
    return None


def broken_product_constraint(problem: Problem, x: np.ndarray, tolerance: Fraction) -> str | None:
    """Names a product constraint that x breaks by more than `tolerance` in logarithms, or makes 0/0."""
    for index, constraint in enumerate(problem.product_constraints):
        value, lb, ub = log_product(constraint.product, x), float(constraint.lb), float(constraint.ub)
        excesses = [ln(Fraction(lb)) - value] if lb > 0 else []
        excesses += [value - ln(Fraction(ub))] if 0 < ub < math.inf else []
        excesses += [math.inf] if ub <= 0 and value != -math.inf else []
        for excess in excesses:
            if not excess <= tolerance:
                return f"product constraint {index} by {float(excess):.2g} in logarithms"
    return None


def broken_quadratic_constraint(problem: Problem, x: np.ndarray, tolerance: Fraction) -> str | None:
    """Names a quadratic constraint that x breaks by more than `tolerance` of its terms."""
    for index, constraint in enumerate(problem.quadratic_constraints):
        value, terms = quadratic_value(constraint.function, x)
        excess = max(value - number(constraint.ub), number(constraint.lb) - value)
        if excess > tolerance * terms:
            return f"quadratic constraint {index} by {float(excess):.2g}, with terms of {float(terms):.2g}"
    return None


def broken_constraint(problem: Problem, x: np.ndarray, tolerance: Fraction = FEASIBILITY) -> str | None:
    """Names a constraint of any kind that x breaks. None means that x is feasible."""
    for index, (value, (lower, upper)) in enumerate(zip(x, problem.bounds.tolist(), strict=True)):
        if not lower <= value <= upper:
            return f"the bounds of variable {index}"
        if problem.integrality and problem.integrality[index] and value.denominator != 1:
            return f"the integrality of variable {index}"
    return (
        broken_row(problem, x, tolerance)
        or broken_product_constraint(problem, x, tolerance)
        or broken_quadratic_constraint(problem, x, tolerance)
    )
