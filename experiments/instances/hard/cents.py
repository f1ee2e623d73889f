"""Integer models whose data are decimals. One point meets a limit exactly, and so misses it once rounded.

The truth is that of the decimals. Every other point is a whole cent away from the limit, or more.
"""

import itertools
from fractions import Fraction

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.restating import substituted
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import objective_value, sense
from jaxmp import Linear, Problem, Product, ProductConstraint, QuadraticConstraint, SumOfProducts

DIGITS = (2, 9)  # of the offsets, and of the large entries in whole units

_REACH = 2  # the greatest value of an integer, above its offset


def in_a_row(rng: Generator) -> Case:
    """An inequality or an equality."""
    problem, points, cents, limit = _lattice(rng)
    kind = draws.pick(rng, ("ub", "eq"))
    holds = points @ cents <= limit if kind == "ub" else points @ cents == limit
    return _best(problem.replace(**{f"A_{kind}": cents / 100, f"b_{kind}": limit / 100}), points[holds])


def beside_a_slack(rng: Generator) -> Case:
    """A continuous variable takes up the slack, and passes it on to a second row."""
    problem, points, cents, limit = _lattice(rng)
    n, holds = len(cents), points @ cents <= limit
    wider = substituted(
        problem, np.eye(n, n + 1), [*problem.bounds, draws.pick(rng, ((0, None), (None, None)))]
    )
    row = {"A_eq": np.append(cents / 100, 1), "b_eq": limit / 100, "A_ub": -np.eye(n + 1)[n], "b_ub": 0}
    slacks = rational(limit - points[holds] @ cents) / 100
    return _best(
        wider.replace(**row, integrality=[1] * n + [0]), np.column_stack([rational(points[holds]), slacks])
    )


def in_a_quadratic_limit(rng: Generator) -> Case:
    """The row is multiplied by a factor that is positive."""
    problem, points, cents, limit = _lattice(rng)
    weights = rng.integers(0, 2, len(cents))
    f = SumOfProducts(cents / 100, -limit / 100, weights, 1 - weights @ problem.bounds[:, 0])
    return _best(
        problem.replace(quadratic_constraints=QuadraticConstraint(f, ub=0)), points[points @ cents <= limit]
    )


def in_a_product_limit(rng: Generator) -> Case:
    """The row is a factor that stays positive. Its terms are small enough to leave it seven digits."""
    problem, points, cents, limit = _lattice(rng, most_digits=6.5)
    lift = int(limit - (points @ cents).min()) + int(rng.integers(100, 300))
    power = draws.pick(rng, (1, 2, 0.5))
    product = Product(cents / 100, (lift - limit) / 100, power)
    constraint = ProductConstraint(product, ub=(lift / 100) ** power)
    is_clear = (points @ cents <= limit) | (points @ cents - limit > 1e-5 * lift)
    if not is_clear.all():
        return in_a_product_limit(rng)
    return _best(problem.replace(product_constraints=constraint), points[points @ cents <= limit])


def _lattice(rng: Generator, most_digits: float = np.inf) -> tuple[Problem, np.ndarray, np.ndarray, int]:
    """A problem in a box of integers, its points, and a row in cents with the limit that one point meets.

    Either the row has large entries that cancel there, or the box is far from the origin.
    """
    n = int(rng.integers(2, 5))
    points = np.array(list(itertools.product(range(_REACH + 1), repeat=n)))
    cents, offsets = rng.integers(1, 1000, n) * rng.choice([-1, 1], n), np.zeros(n, int)
    met, size = draws.pick(rng, points), draws.magnitude(rng, DIGITS[0], min(DIGITS[1], most_digits))
    if rng.random() < 0.5:
        offsets = rng.integers(2, size=n) * int(size)
    else:
        cents[:2] += np.array([1, -1]) * int(100 * size)
        met = np.append([rng.integers(1, _REACH + 1)] * 2, met[2:])
    objective, maximize = draws.enumerable_objective(rng, n, _REACH, draws.FACTORED)
    if rng.random() < 0.6:  # it pushes against the row
        objective, maximize = Linear(np.sign(cents) * rng.integers(1, 9, n)), True
    bounds = np.column_stack([offsets, offsets + _REACH])
    problem = substituted(Problem(objective, maximize=maximize), np.eye(n), bounds, -offsets)
    return problem.replace(integrality=1), points + offsets, cents, int(cents @ (met + offsets))


def _best(problem: Problem, points: np.ndarray) -> Case:
    exact = (np.array([Fraction(entry) for entry in x.tolist()]) for x in points)
    return Case(problem, min(exact, key=lambda x: sense(problem) * objective_value(problem, x)))


VARIANTS = (in_a_row, in_a_row, beside_a_slack, in_a_quadratic_limit, in_a_product_limit)
