"""Limits whose terms cancel, so that a point can gain much by exceeding one within rounding.

All the data are exact, and so is the optimum.
"""

from fractions import Fraction

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint

OFFSETS = (3, 7)  # powers of ten, whose squares are still exact
TILT_BITS = (20, 38)


def far_circle(rng: Generator) -> Case:
    """A disc, its rim or what lies outside it, multiplied out far from the origin."""
    centre, k = np.array([draws.magnitude(rng, *OFFSETS) for _ in range(2)]), int(rng.integers(1, 4))
    circle = Quadratic(2 * np.eye(2), -2 * centre, centre @ centre)
    if rng.random() < 0.4:  # the nearest corner of the quarter outside
        limit, costs, step, maximize = QuadraticConstraint(circle, lb=k * k), np.array([1, 2]), [k, 0], False
    else:
        limit = QuadraticConstraint(circle, draws.pick(rng, (None, 25 * k * k)), 25 * k * k)
        costs, step, maximize = np.array([3, 4]), [3 * k, 4 * k], True
    problem = Problem(
        Linear(costs, -costs @ centre),
        bounds=np.column_stack([centre, centre + 20]),
        quadratic_constraints=limit,
        maximize=maximize,
    )
    return Case(problem, rational(centre + step))


def far_hyperbola(rng: Generator) -> Case:
    """(x − a)(y − b) ≥ k², multiplied out, under a sum or a product that is least at its vertex."""
    a, b = (centre := np.array([draws.magnitude(rng, *OFFSETS) for _ in range(2)]))
    k = int(rng.integers(1, 5))
    limit = QuadraticConstraint(Quadratic([[0, 1], [1, 0]], [-b, -a], a * b), lb=k * k)
    objective = draws.pick(rng, (Linear([1, 1], -a - b), Product(np.eye(2), 1 - centre)))
    problem = Problem(objective, bounds=np.column_stack([centre, centre + 10]), quadratic_constraints=limit)
    return Case(problem, rational(centre + k))


def double_root(rng: Generator) -> Case:
    """(x − a)² ≤ 0, multiplied out, which an excess of ε widens to √ε."""
    a = draws.magnitude(rng, 0, OFFSETS[1])
    limit = QuadraticConstraint(Quadratic(np.diag([2, 0]), [-2 * a, 0], a * a), ub=0)
    problem = Problem(Linear([-1, 1], a), bounds=[(a - 3, a + 4), (1, 2)], quadratic_constraints=limit)
    return Case(problem, rational([a, 1]))


def far_factors(rng: Generator) -> Case:
    """A limit on a product of differences, under an objective that magnifies its excess."""
    centre, k = np.array([100 * draws.magnitude(rng, *OFFSETS) for _ in range(2)]), int(rng.integers(1, 5))
    steep = draws.magnitude(rng, 0, 3)
    limit = ProductConstraint(Product(np.eye(2), -centre), lb=k * k)
    objective = Linear([steep, steep], 1 - steep * (centre.sum() + 2 * k))
    problem = Problem(objective, bounds=np.column_stack([centre, centre + 10]), product_constraints=limit)
    return Case(problem, rational(centre + k))


def nearly_parallel_rows(rng: Generator) -> Case:
    """A thin wedge, whose tip an excess moves far."""
    tilt, tip = 2.0 ** -rng.integers(*TILT_BITS), rng.integers(1, 9, 2) / 8
    rows = np.array([[1, -1 + tilt], [-1, 1 + 2 * tilt]]) * rng.integers(1, 8, (2, 1))
    limits = rows @ tip + [tilt * (rng.integers(2) * 2 - 1) / 4, 0]
    (a, b), (c, d), (e, f) = map(rational, (*rows, limits))
    point = np.array([e * d - b * f, a * f - e * c]) / Fraction(a * d - b * c)
    return Case(Problem(Linear([1, 1]), A_ub=rows, b_ub=limits, bounds=(-2, 2), maximize=True), point)


VARIANTS = (far_circle, far_hyperbola, far_circle, double_root, far_factors, nearly_parallel_rows)
