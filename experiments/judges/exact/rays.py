"""Whether a ray proves a problem unbounded."""

import math
from fractions import Fraction

import numpy as np

from experiments.judges.exact.arithmetic import affine, rational
from experiments.judges.exact.evaluation import (
    FEASIBILITY,
    broken_product_constraint,
    broken_row,
    hessian_and_slope,
    log_product,
    sense,
)
from jaxmp import Problem, Product, Quadratic

# docs/algorithm.md counts a rate, a curvature or a factor as 0 up to this share of its terms.
ROUNDING = Fraction(1, 10**12)

# Product constraints are tried at these distances along a ray, in multiples of the size of its start.
_DISTANCES = (1, 10**3, 10**6, 10**9)


def ray_fault(problem: Problem, x: np.ndarray, ray: np.ndarray) -> str | None:
    """Why the objective does not improve without end from the feasible x along the ray. None if it does."""
    lower, upper = np.isfinite(problem.bounds).T
    if (ray[lower] < 0).any() or (ray[upper] > 0).any():
        return "the ray leaves the bounds"
    if broken := broken_row(problem, ray, ROUNDING, as_ray=True):
        return f"the ray breaks {broken}"
    if not _descends(problem, x, ray):
        return "the objective does not improve without end along the ray"
    step = ray / np.abs(ray).max() * (1 + np.abs(x).max())
    for distance in _DISTANCES:
        if broken := broken_product_constraint(problem, x + distance * step, FEASIBILITY):
            return f"the ray breaks {broken}"
    return None


def _descends(problem: Problem, x: np.ndarray, ray: np.ndarray) -> bool:
    """A product must fall like a power of the distance; a quadratic must curve down, or be flat and fall."""
    f, sign = problem.objective, sense(problem)
    if isinstance(f, Product):
        rates, sizes = affine(f.C, 0, ray)
        degree = sum(rational(f.gamma[rates > ROUNDING * sizes]))
        stays_valid = (rates >= -ROUNDING * sizes).all() and math.isfinite(log_product(f, x + ray))
        return bool(stays_valid and sign * degree < 0)
    H, q = hessian_and_slope(f)
    curvature = sign * (ray @ H @ ray)
    if isinstance(f, Quadratic):
        size = np.abs(ray) @ affine(f.Q, 0, ray)[1]
    else:
        size = 2 * (affine(f.C, 0, ray)[1] @ affine(f.D, 0, ray)[1])
    return bool(curvature < 0 or (curvature <= ROUNDING * size and sign * ((H @ x + q) @ ray) < 0))
