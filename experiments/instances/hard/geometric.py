"""Geometric programs with the default x ≥ 0.

They are convex in y = ln x, so a point that meets the KKT conditions there is a global optimum.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.convex import level, log_gradient
from experiments.instances.hard.restating import Objective, admitting
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import exp, ln, power, rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import hessian_and_slope, quadratic_value
from jaxmp import Problem, Product, ProductConstraint, Quadratic, SumOfProducts

# The least singular value of the directions that hold an optimum in place. Above it the optimum is
# isolated, and rounding the data moves it only by rounding.
FIRMNESS = 0.15

# A row x ≤ c·y must hold at the optimum as it stands. With a right-hand side of rounding size in place
# of 0, it would admit points with y = 0 that are no part of the geometric program.
_SLIGHTLY_MORE = 1 + 2.0**-50

_EXPONENTS = (-2, -1, -1, -0.5, 0.5, 1, 1, 2)


class _Limit(NamedTuple):
    """An upper limit on a product that is convex in logarithms, and the way to write it in a problem."""

    product: Product
    written_as: str  # "upper", "lower" (on the reciprocal), "range", "equality", "row" or "bound"


def planted_program(
    rng: Generator, spread: float | None = None, most_variables: int = 5, with_bounds: bool = True
) -> Case:
    """A program built around its optimum, whose coordinates are within `spread` powers of ten of 1.

    The objective, the active limits and their multipliers are drawn. One more active limit, on a
    monomial, balances the gradients. Draws are repeated until the optimum is firmly held.
    """
    n = int(rng.integers(2, most_variables + 1))
    spread = spread or draws.pick(rng, (0.5, 1, 3))
    point = 10 ** rng.uniform(-spread, spread, n)
    while True:
        objective, slope, curved = _posynomial_objective(rng, point)
        active = [_limit(rng, point, with_bounds) for _ in range(rng.integers(0, n))]
        normals = [point * log_gradient(limit.product, point) for limit in active]
        exponents = -(slope + sum(draws.quarters(rng, 0.25, 1.5) * normal for normal in normals))
        curved += [direction for limit in active for direction in _curved_directions(limit.product.C)]
        if _is_firm([*normals, exponents], len(active) + 1) and _is_firm([*normals, exponents, *curved], n):
            break
    used = np.abs(exponents) > 1e-14  # the rest are zeros but for rounding
    balance = Product(np.eye(n)[used], 0, exponents[used])
    active.append(_Limit(balance, draws.pick(rng, ("upper", "lower", "lower", "equality"))))
    slack = [_limit(rng, point, with_bounds) for _ in range(rng.integers(0, 3))]
    rooms = [1.0] * len(active) + [rng.uniform(1.2, 4) for _ in slack]
    return admitting(_program(objective, active + slack, rooms, point), rational(point))


def greatest_monomial(rng: Generator) -> Case:
    """Cobb–Douglas: each group of variables shares a budget, in proportion to the exponents."""
    n = int(rng.integers(2, 7))
    exponents, prices = draws.quarters(rng, 0.25, 2, n), 10 ** rng.uniform(-2, 2, n)
    groups = np.unique(rng.integers(0, draws.pick(rng, (1, 2, 3)), n), return_inverse=True)[1]
    members = groups == np.arange(groups.max() + 1)[:, None]
    budgets = np.array([draws.magnitude(rng, 0, 4) for _ in members])
    shares = rational(exponents) / rational(members @ exponents)[groups]
    point = shares * rational(budgets)[groups] / rational(prices)
    problem = Problem(Product(np.eye(n), 0, exponents), A_ub=members * prices, b_ub=budgets, maximize=True)
    return Case(problem, point)


def least_cost(rng: Generator) -> Case:
    """A linear cost, or a sum of squares, under a lower limit on a monomial."""
    n, degree = int(rng.integers(2, 6)), draws.pick(rng, (1, 1, 2))
    exponents, costs = draws.quarters(rng, 0.25, 2, n), 10 ** rng.uniform(-1, 2, n)
    limit = draws.magnitude(rng, 0, 6) / 100
    objective = draws.linear(costs) if degree == 1 else Quadratic(np.diag(2 * costs))
    constraint = ProductConstraint(Product(np.eye(n), 0, exponents), limit, draws.pick(rng, (limit, np.inf)))
    point = cheapest_point(costs, exponents, limit, degree)
    return Case(Problem(objective, product_constraints=[constraint]), point)


def least_surface(rng: Generator) -> Case:
    """The cheapest box of a given volume, with a price for each pair of faces, which then cost the same."""
    prices, volume = draws.quarters(rng, 0.5, 6, 3), draws.magnitude(rng, 0, 5) / 10
    sides = np.eye(3)
    C, D = prices[:, None] * np.roll(sides, 1, axis=1), np.roll(sides, 2, axis=1)
    objective = draws.pick(rng, (SumOfProducts(C, 0, D, 0), Quadratic(C.T @ D + D.T @ C)))
    constraints = [ProductConstraint(Product(sides), volume, draws.pick(rng, (volume, np.inf)))]
    if rng.random() < 0.5:  # a slack limit on the shape
        aspect = prices[0] / prices[1]
        constraints.append(ProductConstraint(Product(sides[:2], 0, [1, -1]), aspect / 2, aspect * 2))
    point = rational(prices) * power(Fraction(volume) / rational(prices).prod(), Fraction(1, 3))
    return Case(Problem(objective, product_constraints=constraints), point)


def most_volume(rng: Generator) -> Case:
    """The largest box with limited walls h·(a·w + b·d) and floor w·d, and slack limits on its shape."""
    a, b = draws.quarters(rng, 0.5, 3, 2)
    walls, floor = draws.magnitude(rng, 1, 4), draws.magnitude(rng, 0, 3)
    width = power(Fraction(floor) * Fraction(b) / Fraction(a), 0.5)
    point = np.array([Fraction(walls) / (2 * Fraction(a) * width), width, Fraction(floor) / width])
    sides = np.eye(3)
    constraints = [
        ProductConstraint(Product([[1, 0, 0], [0, a, b]]), ub=walls),
        ProductConstraint(Product(sides[1:]), ub=floor),
    ]
    for side in rng.permutation([0, 2])[: rng.integers(0, 3)]:
        limits = float(point[side] / width) * np.array([rng.uniform(0.2, 0.9), rng.uniform(1.1, 5)])
        constraints.append(ProductConstraint(Product(sides[[side, 1]], 0, [1, -1]), *limits))
    return Case(Problem(Product(sides), product_constraints=constraints, maximize=True), point)


def cheapest_point(costs: np.ndarray, exponents: np.ndarray, limit: float, degree: int = 1) -> np.ndarray:
    """The x that minimises Σ costs·x^degree where ∏ x^exponents ≥ limit: each term follows its exponent."""
    weights = rational(exponents)
    logarithms = np.array([ln(share) / degree for share in weights / rational(costs)])
    shift = (ln(Fraction(limit)) - weights @ logarithms) / weights.sum()
    return np.array([exp(logarithm + shift) for logarithm in logarithms])


def _posynomial_objective(
    rng: Generator, point: np.ndarray
) -> tuple[Objective, np.ndarray, list[np.ndarray]]:
    """An objective to minimise, its gradient in logarithms, and the directions in which that changes."""
    n, kind = len(point), draws.pick(rng, ("monomial", "monomial", "factored", "linear", "quadratic", "sum"))
    if kind in ("monomial", "factored"):
        product = _monomial(rng, n) if kind == "monomial" else _factored_posynomial(rng, point)
        return product, point * log_gradient(product, point), _curved_directions(product.C)

    count = 0 if kind == "linear" else int(rng.integers(1, 4))
    left, right = (np.eye(n)[rng.integers(n, size=count)] for _ in range(2))
    size = 10 ** rng.uniform(0, 3)
    C, D = size * draws.quarters(rng, 0.5, 2, count, 1) * left / point, right / point
    costs = size * draws.sparse_rows(rng, 0, 2, 1, n)[0] / point * (count == 0 or rng.random() < 0.5)
    f = SumOfProducts(C, 0, D, 0, linear=costs) if kind == "sum" else Quadratic(C.T @ D + D.T @ C, costs)
    H, q = hessian_and_slope(f)
    slope = (
        point * (H.astype(float) @ point + q.astype(float)) / float(quadratic_value(f, rational(point))[0])
    )
    terms = np.vstack([left + right, np.eye(n)[costs > 0]])
    return f, slope, list(terms[1:] - terms[0])


def _monomial(rng: Generator, n: int) -> Product:
    count = int(rng.integers(2, n + 1))
    exponents = rng.choice(_EXPONENTS, count)
    if rng.random() < 0.5:  # all of one sign, as in an area or a volume
        exponents = np.abs(exponents) * draws.pick(rng, (1, -1))
    return Product(np.eye(n)[rng.permutation(n)[:count]], 0, exponents)


def _factored_posynomial(rng: Generator, point: np.ndarray) -> Product:
    """Positive powers of sums with positive weights, times any power of one variable."""
    n, p = len(point), int(rng.integers(1, 3))
    C = np.vstack([draws.sparse_rows(rng, 0, 2, p, n) / point, np.eye(n)[rng.integers(n)]])
    d = np.append(draws.quarters(rng, 0.5, 2, p) * (rng.random(p) < 0.5), 0)
    return Product(C, d, np.append(rng.choice([0.5, 1, 1, 2], p), rng.choice([-1, 1, 1, 2])))


def _limit(rng: Generator, point: np.ndarray, with_bounds: bool) -> _Limit:
    n = len(point)
    kind = draws.pick(rng, ["monomial", "factored", "ratio", "sum"] + ["variable"] * with_bounds)
    if kind == "monomial":
        return _Limit(_monomial(rng, n), draws.pick(rng, ("upper", "lower")))
    if kind == "factored":
        return _Limit(_factored_posynomial(rng, point), "upper")
    if kind == "ratio":
        ratio = Product(np.eye(n)[rng.permutation(n)[:2]], 0, [1, -1])
        return _Limit(ratio, draws.pick(rng, ("upper", "lower", "range", "row")))
    if kind == "sum":
        return _Limit(Product(draws.sparse_rows(rng, 0, 2, 1, n) / point), "row")
    return _Limit(Product(np.eye(n)[rng.integers(n)], 0, draws.pick(rng, (1, -1))), "bound")


def _program(objective: Objective, limits: list[_Limit], rooms: list[float], point: np.ndarray) -> Problem:
    """The problem in which each limit is its product's value at the point, times its room."""
    n = len(point)
    rows, right_sides, constraints, bounds = [], [], [], np.tile([0, np.inf], (n, 1))
    for (product, written_as), room in zip(limits, rooms, strict=True):
        most = room * level(product, point)
        if written_as == "bound":
            i = product.C.argmax()
            if product.gamma[0] > 0:
                bounds[i, 1] = min(bounds[i, 1], point[i] * room)
            else:
                bounds[i, 0] = max(bounds[i, 0], point[i] / room)
        elif written_as == "row":
            is_ratio = len(product.d) == 2
            rows.append(product.C[0] - _SLIGHTLY_MORE * most * product.C[1] if is_ratio else product.C[0])
            right_sides.append(0 if is_ratio else most)
        elif written_as == "lower":
            constraints.append(ProductConstraint(Product(product.C, product.d, -product.gamma), 1 / most))
        else:
            least = {"upper": 0, "range": most / room / 3, "equality": most}[written_as]
            constraints.append(ProductConstraint(product, least, most))
    A = np.reshape(rows, (-1, n))
    return Problem(objective, A_ub=A, b_ub=right_sides, bounds=bounds, product_constraints=constraints)


def _curved_directions(C: np.ndarray) -> list[np.ndarray]:
    """The logarithm of a sum is strictly convex in the difference of any two of its variables' logarithms."""
    axes = np.eye(C.shape[1])
    return [axes[i] - axes[j] for row in C for i, j in itertools.pairwise(np.flatnonzero(row))]


def _is_firm(directions: list[np.ndarray], rank: int) -> bool:
    return bool((np.linalg.svd(np.array(directions), compute_uv=False) > FIRMNESS).sum() >= rank)


VARIANTS = (
    planted_program,
    most_volume,
    planted_program,
    least_cost,
    planted_program,
    least_surface,
    planted_program,
    greatest_monomial,
    planted_program,
)
