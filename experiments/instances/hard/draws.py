"""Random parts of moderate size, which the families then strain.

Their numbers are multiples of 1/4, so that multiplying or shifting them by large whole numbers is exact.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from experiments.instances.hard.restating import Objective
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import broken_constraint, objective_value, sense
from experiments.judges.exact.faces import optimal_point
from jaxmp import Problem, Product, Quadratic, SumOfProducts

PRODUCTS = ("least product", "greatest product", "ratio")
FACTORED = (*PRODUCTS, "sum of products")  # these stay accurate under a large shift or shear
OBJECTIVES = (*FACTORED, "quadratic", "linear")

_ZERO_SHARE = 0.3  # of the entries of a sparse matrix


def pick(rng: Generator, options: Sequence[Any] | np.ndarray) -> Any:
    return options[int(rng.integers(len(options)))]


def quarters(rng: Generator, low: float, high: float, *shape: int) -> Any:
    """Multiples of 1/4 from low to high."""
    return rng.integers(round(4 * low), round(4 * high) + 1, shape) / 4


def sparse_rows(rng: Generator, low: float, high: float, count: int, n: int) -> np.ndarray:
    """Rows of quarters with some zeros, but none that is all zero."""
    rows = quarters(rng, low, high, count, n) * (rng.random((count, n)) > _ZERO_SHARE)
    empty = ~rows.any(axis=1)
    rows[empty, rng.integers(n, size=empty.sum())] = high
    return rows


def magnitude(rng: Generator, least: float, most: float) -> float:
    """A whole number from 10**least to 10**most. Half of them are round, as a modeller's are."""
    exponent = rng.uniform(least, most)
    return float(10 ** round(exponent) if rng.random() < 0.5 else round(10**exponent))


def linear(q: Any, r: float = 0) -> Quadratic:
    return Quadratic(np.zeros((len(q), len(q))), q, r)


def enumerable_objective(
    rng: Generator, n: int, reach: float | None, kinds: Sequence[str] = OBJECTIVES
) -> tuple[Objective, bool]:
    """An objective whose optimum `optimal_point` can find, and whether to maximise it.

    No factor of a product is negative where 0 ≤ u ≤ reach, or for any u ≥ 0 if `reach` is None.
    """
    kind, maximize = pick(rng, kinds), bool(rng.integers(2))
    if kind == "linear":
        return linear(sparse_rows(rng, -3, 3, 1, n)[0], quarters(rng, -2, 2)), maximize
    if kind == "quadratic":
        return Quadratic(sparse_rows(rng, -3, 3, n, n), quarters(rng, -3, 3, n)), maximize
    if kind == "sum of products":
        p = int(rng.integers(1, 4))
        (C, e), (D, g) = ((sparse_rows(rng, -2, 2, p, n), quarters(rng, -2, 2, p)) for _ in range(2))
        return SumOfProducts(C, e, D, g, linear=quarters(rng, -1, 1, n)), maximize

    p = int(rng.integers(2, 5)) if kind == "least product" else 2
    C = sparse_rows(rng, 0 if reach is None or rng.random() < 0.5 else -2, 2, p, n)
    d = quarters(rng, 0.25, 2, p) + (reach or 0) * np.maximum(-C, 0).sum(axis=1)
    if kind == "least product":
        return Product(C, d, quarters(rng, 0.25, 2, p)), False
    if kind == "ratio":
        return Product(C, d, [1, -1]), maximize
    if rng.random() < 0.6:  # factors that start at zero, as in Nash bargaining
        C, d = np.eye(n)[rng.permutation(n)[:2]] * quarters(rng, 0.5, 2, 2, 1), np.zeros(2)
    return Product(C, d, pick(rng, (1, 1, 0.5, 2))), True


def polytope_problem(rng: Generator, n: int, kinds: Sequence[str] = OBJECTIVES) -> Problem:
    """An enumerable problem in a box with u ≥ 0. Its first row alone limits every variable from above."""
    inner = quarters(rng, 0.25, 0.75, n)
    others = sparse_rows(rng, -2, 2, int(rng.integers(0, 6 - n)), n)[:2]
    A = np.vstack([quarters(rng, 1, 2, n), others])
    b = A @ inner + quarters(rng, 0.25, 1, len(A))
    E = sparse_rows(rng, -2, 2, int(n > 2 and len(A) < 3 and rng.random() < 0.3), n)
    objective, maximize = enumerable_objective(rng, n, np.ceil(b[0]), kinds)
    bounds = [(0, pick(rng, (1, 1, 2, 10))) for _ in range(n)]
    return Problem(objective, A_ub=A, b_ub=b, A_eq=E, b_eq=E @ inner, bounds=bounds, maximize=maximize)


def few_variables(rng: Generator) -> int:
    """As many as can be enumerated in a few milliseconds."""
    return pick(rng, (2, 2, 2, 3, 3, 3, 4))


def enumerated(problem: Problem) -> Case:
    return Case(problem, optimal_point(problem))


def best_among(problem: Problem, points: Iterable[Any]) -> Case:
    """The case of a problem that has an optimum among these points, unless none of them is feasible."""
    feasible = [x for x in map(rational, points) if broken_constraint(problem, x, Fraction(0)) is None]
    best = min(feasible, key=lambda x: sense(problem) * objective_value(problem, x), default=None)
    return Case(problem, best)
