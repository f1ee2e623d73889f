"""Large bounds and offsets, which rows pass on to variables that have no bounds of their own."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.convex import planted_convex
from experiments.instances.hard.restating import Objective, substituted, substituted_objective, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from jaxmp import Problem, Product, Quadratic, SumOfProducts

SIZES = (6, 15)  # powers of ten

# Beyond this a factor of size 1 that cancels its offset is within rounding of 0, and may count as 0.
CANCELLING_SIZES = (6, 9)

# An empty case misses by these powers of ten, relatively: over the tolerances of a whole chain of rows.
MARGINS = (-4, -0.3)


class _Chain(NamedTuple):
    """Rows that tie each variable after x₀ to an earlier one, under an objective that increases in all.

    Attributes:
        problem: The objective is minimised if the rows hold the variables up, and maximised if down.
        point: Where x₀ is on its large bound and every row is active, which is the optimum.
        rates: How fast each variable follows x₀ while the rows stay active.
    """

    problem: Problem
    point: np.ndarray
    rates: np.ndarray


def held_up(rng: Generator) -> Case:
    """A large lower bound holds every variable up, and the objective is minimised."""
    chain = _chain(rng, holds_up=True, is_closed=rng.random() < 0.4)
    return Case(chain.problem, chain.point)


def held_down(rng: Generator) -> Case:
    """A large upper bound holds every variable down, so the region only looks unbounded."""
    chain = _chain(rng, holds_up=False, is_closed=True)
    return Case(chain.problem, chain.point)


def open_chain(rng: Generator) -> Case:
    """x₀ has a large lower bound and no upper one, and the objective is maximised."""
    chain = _chain(rng, holds_up=bool(rng.integers(2)), is_closed=False)
    return Case(chain.problem.replace(maximize=True), chain.point, chain.rates)


def capped_chain(rng: Generator) -> Case:
    """A limit on the far end of a chain that is clearly out of reach, or else only just within it."""
    holds_up, is_empty = bool(rng.integers(2)), rng.random() < 0.7
    problem, point, _ = _chain(rng, holds_up, is_closed=not holds_up or rng.random() < 0.5)
    sign, margin = 1 if holds_up else -1, 10 ** rng.uniform(*MARGINS)
    limit = float(point[-1]) * (1 - sign * margin if is_empty else 1 + sign * margin / 1e6)
    if rng.random() < 0.5:
        problem = with_rows(problem, sign * np.eye(len(point))[-1], sign * limit)
    else:
        bounds = problem.bounds.copy()
        bounds[-1, int(holds_up)] = limit
        problem = problem.replace(bounds=bounds)
    return Case(problem, None if is_empty else point)


def far_polytope(rng: Generator) -> Case:
    """A polytope of size 1 far from the origin. Only x₀ has bounds, and rows tie the others to it."""
    n, is_centred = int(rng.integers(2, 4)), rng.random() < 0.6
    base = draws.polytope_problem(rng, n, draws.FACTORED)
    cancels = is_centred and isinstance(base.objective, Product)
    # One power of ten is kept in hand, so that the shifted right-hand sides stay exact.
    offset = draws.magnitude(rng, *(CANCELLING_SIZES if cancels else (SIZES[0], SIZES[1] - 1)))
    differences = np.eye(n)
    differences[1:, 0] = -1
    bounds = [offset + base.bounds[0], *[(draws.pick(rng, (0, -np.inf)), np.inf)] * (n - 1)]
    base = with_rows(base, -np.eye(n)[1:], np.zeros(n - 1))
    problem = substituted(base, differences, bounds, -offset * np.eye(n)[0])
    if not is_centred:
        objective, maximize = draws.enumerable_objective(rng, n, None)
        problem = problem.replace(objective=objective, maximize=maximize)
    return draws.enumerated(problem)


def huge_polytope(rng: Generator) -> Case:
    """A polytope with large right-hand sides, under an objective in its units or in those of 1."""
    n, size = int(rng.integers(2, 4)), draws.magnitude(rng, *SIZES)
    base = draws.polytope_problem(rng, n)
    objective, maximize = draws.enumerable_objective(rng, n, None)
    if rng.random() < 0.3:
        objective = substituted_objective(objective, np.eye(n) / size)
    bounds = base.bounds * size
    bounds[rng.random(n) < 0.6, 1] = np.inf
    limits = {"b_ub": base.b_ub * size, "b_eq": base.b_eq * size, "bounds": bounds}
    return draws.enumerated(base.replace(objective=objective, maximize=maximize, **limits))


def bounds_for_infinity(rng: Generator) -> Case:
    """A moderate problem whose upper bounds are large numbers that stand for no bound at all."""
    case = planted_convex(rng)
    bounds = [(0, draws.pick(rng, (draws.magnitude(rng, *SIZES), 1e15, np.inf))) for _ in case.problem.bounds]
    return case._replace(problem=case.problem.replace(bounds=bounds))


def _chain(rng: Generator, holds_up: bool, is_closed: bool) -> _Chain:
    """Each xᵢ is at least, at most or exactly a·xⱼ + c for some j < i. `is_closed` gives x₀ two bounds."""
    n, size = int(rng.integers(2, 7)), draws.magnitude(rng, *SIZES)
    first_bounds = (size, np.inf)
    if is_closed:
        first_bounds = (size, 2 * size) if holds_up else (draws.pick(rng, (0, size / 2, size - 1)), size)
    rows, right_sides = np.zeros((n - 1, n)), np.zeros(n - 1)
    point, rates = [Fraction(size)], [Fraction(1)]
    for i in range(1, n):
        parent = i - 1 if rng.random() < 0.7 else int(rng.integers(i))
        ratio = draws.pick(rng, (1, 1, 1, 2, 0.5, 3, 0.1, 1.1))
        step = draws.pick(rng, (0, 0, 1, 0.1, size, draws.magnitude(rng, 0, 6)))
        rows[i - 1, [i, parent]], right_sides[i - 1] = (1, -ratio), step
        point.append(Fraction(ratio) * point[parent] + Fraction(step))
        rates.append(Fraction(ratio) * rates[parent])

    sign, is_equality = -1 if holds_up else 1, rng.random(n - 1) < 0.2
    floors = [draws.pick(rng, (0, -np.inf)) if holds_up else 0 for _ in range(n - 1)]
    problem = Problem(
        _increasing_objective(rng, n, size),
        A_ub=sign * rows[~is_equality],
        b_ub=sign * right_sides[~is_equality],
        A_eq=rows[is_equality],
        b_eq=right_sides[is_equality],
        bounds=[first_bounds, *((floor, np.inf) for floor in floors)],
        maximize=not holds_up,
    )
    return _Chain(problem, rational(point), rational(rates))


def _increasing_objective(rng: Generator, n: int, size: float) -> Objective:
    """An objective with no negative coefficient, which grows without end if every variable does."""
    kind, p = draws.pick(rng, ("product", "product", "sum", "quadratic", "linear")), int(rng.integers(1, 4))
    C, D = (draws.sparse_rows(rng, 0, 2, p, n) for _ in range(2))
    if rng.random() < 0.5:  # single variables, and never the one with bounds
        C = np.eye(n)[rng.integers(1, n, p)]
    offsets = rng.choice([1, 1, 0.5, size], p)
    if kind == "product":
        return Product(C, offsets, rng.choice([1, 1, 0.5, 2], p))
    if kind == "sum":
        return SumOfProducts(C, offsets, D, 1)
    return Quadratic(C.T @ D, C[0]) if kind == "quadratic" else draws.linear(C[0], offsets[0])


VARIANTS = (
    held_up,
    held_down,
    far_polytope,
    capped_chain,
    open_chain,
    held_up,
    held_down,
    huge_polytope,
    bounds_for_infinity,
)
