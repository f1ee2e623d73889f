"""Integer variables beside large numbers: in one row, in their own values, or in the objective."""

import itertools
import math
from fractions import Fraction

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.restating import substituted, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import affine, rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import product_value, quadratic_value
from jaxmp import Linear, Problem, Product, ProductConstraint, QuadraticConstraint, SumOfProducts

SIZES = (3, 9)  # powers of ten

_REACH = 3  # the greatest value of an integer in a small lattice


def wide_row(rng: Generator) -> Case:
    """A row with some large entries, whose limit one point meets exactly. The small entries decide there."""
    problem, points = _small_lattice(rng)
    n = len(problem.bounds)
    row = rng.integers(1, 10, n) * rng.choice([-1, 1], n) * rng.choice([1, draws.magnitude(rng, *SIZES)], n)
    return draws.best_among(with_rows(problem, row, row @ draws.pick(rng, points)), points)


def wide_factors(rng: Generator) -> Case:
    """A limit on a product whose factors have entries of very different sizes."""
    problem, points = _small_lattice(rng)
    n, p = len(problem.bounds), int(rng.integers(2, 4))
    entries = 10 ** -rng.uniform(0, SIZES[1], (p, n + 1))
    product = Product(entries[:, :n], entries[:, n], rng.choice([1, -1, 0.5, 2], p))
    limit = 1.0001 * float(product_value(product, rational(draws.pick(rng, points))))
    constraint = ProductConstraint(product, **{draws.pick(rng, ("lb", "ub")): limit})
    return draws.best_among(problem.replace(product_constraints=constraint), points)


def wide_products(rng: Generator) -> Case:
    """A quadratic constraint with one large product, whose limit one point meets exactly."""
    problem, points = _small_lattice(rng)
    n, weights = len(problem.bounds), np.array([[draws.magnitude(rng, *SIZES)], [1]])
    C, D = (draws.sparse_rows(rng, -2, 2, 2, n) for _ in range(2))
    function = SumOfProducts(weights * C, 0, D, draws.quarters(rng, -2, 2, 2))
    limit = float(quadratic_value(function, rational(draws.pick(rng, points)))[0])
    sides = dict.fromkeys(draws.pick(rng, (["lb"], ["ub"], ["lb", "ub"])), limit)
    constraint = QuadraticConstraint(function, **sides)
    return draws.best_among(problem.replace(quadratic_constraints=constraint), points)


def far_lattice(rng: Generator) -> Case:
    """A few whole points far from the origin. Some variables are held there by rows, and not by bounds."""
    base, points = _small_lattice(rng, draws.FACTORED)
    n = len(base.bounds)
    offsets, is_loose = rng.integers(2, size=n) * draws.magnitude(rng, *SIZES), rng.random(n) < 0.4
    loose = np.eye(n)[is_loose]
    base = with_rows(base, np.vstack([loose, -loose]), np.append(base.bounds[is_loose, 1], 0 * loose[:, 0]))
    bounds = np.where(is_loose[:, None], (0, draws.pick(rng, (np.inf, 1e10))), base.bounds + offsets[:, None])
    problem = substituted(base, np.eye(n), bounds, -offsets).replace(integrality=1)
    return draws.best_among(problem, points + offsets)


def long_range(rng: Generator) -> Case:
    """One integer with a long range earns very little a step, and the others make room for it."""
    base, points = _small_lattice(rng)
    n, size = len(base.bounds), draws.magnitude(rng, *SIZES)
    earning = 10 ** rng.uniform(-5, 1) / size
    rows = np.column_stack([size * draws.sparse_rows(rng, -1, 0.25, 2, n), draws.quarters(rng, 1, 2, 2)])
    limits = size * draws.quarters(rng, 0, 2, 2)
    problem = substituted(base, np.eye(n, n + 1), [*base.bounds, (0, draws.pick(rng, (np.inf, 20 * size)))])
    objective = Linear(np.append(draws.quarters(rng, -0.5, 0.5, n), earning), 1)
    problem = with_rows(problem, rows, limits).replace(objective=objective, maximize=True, integrality=1)

    def longest(point: np.ndarray) -> list[Fraction]:
        room = affine(-rows[:, :n], limits, rational(point))[0] / rational(rows[:, n])
        return [*rational(point), Fraction(math.floor(min(room)))]

    return draws.best_among(problem, map(longest, points))


def cancelled_cost(rng: Generator) -> Case:
    """Large costs that are nearly proportional to a row, and a constant that cancels the large part."""
    problem, points = _small_lattice(rng)
    n, size = len(problem.bounds), draws.magnitude(rng, *SIZES)
    weights = rng.integers(1, 6, n)
    need = weights @ draws.pick(rng, points)
    objective = Linear(size * weights + draws.quarters(rng, -3, 3, n), -size * need)
    problem = with_rows(problem, -weights, -need).replace(objective=objective, maximize=False)
    return draws.best_among(problem, points)


def _small_lattice(rng: Generator, kinds: tuple[str, ...] = draws.OBJECTIVES) -> tuple[Problem, np.ndarray]:
    """An ordinary problem in a few small integers, and all its feasible points."""
    n = int(rng.integers(2, 6))
    objective, maximize = draws.enumerable_objective(rng, n, _REACH, kinds)
    A = draws.sparse_rows(rng, -2, 2, int(rng.integers(0, 3)), n)
    upper = rng.choice([1, _REACH], n)
    b = A @ rng.integers(upper + 1) + draws.quarters(rng, 0, 2, len(A))
    bounds = np.column_stack([0 * upper, upper])
    points = np.array(list(itertools.product(*map(range, upper + 1))))
    problem = Problem(objective, A_ub=A, b_ub=b, bounds=bounds, integrality=1, maximize=maximize)
    return problem, points[(points @ A.T <= b).all(axis=1)]


VARIANTS = (wide_row, wide_factors, wide_products, far_lattice, long_range, cancelled_cost)
