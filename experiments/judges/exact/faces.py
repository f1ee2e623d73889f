"""The exact optimum of a tiny problem under linear constraints, by trying every face in fractions."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from experiments.judges.exact.arithmetic import rational, solve_linear
from experiments.judges.exact.evaluation import hessian_and_slope, objective_value, sense
from jaxmp import Problem, Product, SumOfProducts


def optimal_point(problem: Problem) -> np.ndarray:
    """An optimal point of a feasible problem that attains its optimum, on a polyhedron with a vertex.

    A quadratic has an optimum that is the only stationary point of some face, and so has a product of
    two factors that is maximised. A product that is concave in logarithms, or is a ratio of two factors,
    has one at a vertex.

    Raises:
        ValueError: For any other product, for product constraints, or if no point is feasible.
    """
    if problem.product_constraints:
        raise ValueError("the faces of a polyhedron say nothing about product constraints")
    rows = rational(np.vstack([problem.A_ub, problem.A_eq]))
    limits = rational(np.concatenate([problem.b_ub, problem.b_eq]))
    inequalities, bounds = len(problem.b_ub), problem.bounds.tolist()

    def is_feasible(x: np.ndarray) -> bool:
        if not all(lower <= value <= upper for value, (lower, upper) in zip(x, bounds, strict=True)):
            return False
        residuals = rows @ x - limits
        return bool((residuals[:inequalities] <= 0).all() and (residuals[inequalities:] == 0).all())

    candidates = _stationary_points(*_deciding_quadratic(problem), rows, limits, bounds)
    return min(filter(is_feasible, candidates), key=lambda x: sense(problem) * objective_value(problem, x))


def _deciding_quadratic(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian and slope whose stationary points include an optimum. Zeros leave just the vertices."""
    f, n = problem.objective, len(problem.bounds)
    if not isinstance(f, Product):
        return hessian_and_slope(f)
    exponents = sense(problem) * f.gamma
    if (exponents > 0).all() or (len(exponents) == 2 and exponents.sum() == 0):
        return rational(np.zeros((n, n))), rational(np.zeros(n))
    if len(exponents) == 2 and exponents[0] == exponents[1]:
        return hessian_and_slope(SumOfProducts(f.C[:1], f.d[:1], f.C[1:], f.d[1:]))
    raise ValueError(f"a product with the exponents {f.gamma} need not have a rational optimum")


def _stationary_points(
    H: np.ndarray, q: np.ndarray, rows: np.ndarray, limits: np.ndarray, bounds: list[list[float]]
) -> Iterator[np.ndarray]:
    """For each choice of active bounds and rows, the solution of the KKT equations if it is unique."""
    # Each variable is at one of its finite bounds, or else free, which None stands for.
    places = [[None, *(Fraction(end) for end in sorted(set(ends)) if math.isfinite(end))] for ends in bounds]
    is_curved = H.any()
    for choice in itertools.product(*places):
        free = [i for i, place in enumerate(choice) if place is None]
        base = np.array([place or Fraction(0) for place in choice], dtype=object)
        slopes, slacks = H[free] @ base + q[free], limits - rows @ base
        curvatures, normals = H[free][:, free].tolist(), rows[:, free].tolist()
        for count in range(0 if is_curved else len(free), len(free) + 1):
            for active in itertools.combinations(range(len(rows)), count):
                if count == len(free):  # a vertex, which the rows fix without the objective
                    system = [[*normals[k], slacks[k]] for k in active]
                else:
                    system = [
                        [*curvatures[i], *(normals[k][i] for k in active), -slopes[i]]
                        for i in range(len(free))
                    ]
                    system += [[*normals[k], *[Fraction(0)] * count, slacks[k]] for k in active]
                if (solution := solve_linear(system)) is not None:
                    point = base.copy()
                    point[free] = solution[: len(free)]
                    yield point
