"""Feasible sets that are one point or a sliver, and their neighbours that are clearly empty."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from experiments.instances.hard import draws
from experiments.instances.hard.restating import Objective, substituted, substituted_objective, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import affine, power, rational, round_down, round_up
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import product_value
from jaxmp import Problem, Product, ProductConstraint

EMPTY_SHARE = 0.2  # of the cases
MAGNITUDES = (-6, 10)  # of a corner's coordinates, in powers of ten

# An empty case misses by these powers of ten, relatively: over the tolerances of all its constraints.
MARGINS = (-4.5, -0.5)

# Few sizes, since each may compile a kernel.
FIXED_COUNTS = (4, 4, 30, 300, 1500)


class _Peak(NamedTuple):
    """A product that increases strictly towards one corner of a box, in every variable."""

    product: Product
    bounds: np.ndarray
    corner: np.ndarray

    @property
    def height(self) -> Fraction:
        return product_value(self.product, rational(self.corner))

    @property
    def is_upper(self) -> np.ndarray:
        return self.corner == self.bounds[:, 1]


def single_corner(rng: Generator) -> Case:
    """The limit is the product's greatest value on the box, to the last digit that keeps the corner in."""
    peak = _peak(rng, with_sums=True)
    margin = _margin(rng)
    objective, maximize = _any_objective(rng, peak.bounds[:, 1])
    constraint = _at_least(rng, peak.product, peak.height * (1 + margin))
    problem = Problem(objective, bounds=peak.bounds, product_constraints=[constraint], maximize=maximize)
    if rng.random() < 0.3:
        problem = _upper_bound_as_row(rng, problem)
    return Case(problem, None if margin else rational(peak.corner))


def sliver(rng: Generator) -> Case:
    """The limit leaves a sliver at the corner. The objective pulls x₀ out of it, and the others into it."""
    peak = _peak(rng, with_sums=False)
    product, point = peak.product, rational(peak.corner)
    least = Fraction(round_down(peak.height * (1 - Fraction(10 ** rng.uniform(-14, -3)))))
    factor = affine(product.C, product.d, point)[0][0]
    shrunk = factor * power(least / peak.height, 1 / Fraction(product.gamma[0]))
    point[0] += (shrunk - factor) / Fraction(product.C[0, 0])

    n = len(point)
    pulls = np.where(peak.is_upper, -1, 1) * np.append(-1, np.ones(n - 1)) * draws.quarters(rng, 0.5, 2, n)
    objective: Objective = draws.linear(pulls / peak.bounds[:, 1])
    if rng.random() < 0.5:
        objective = Product(np.eye(n), peak.bounds[:, 1] / 2, pulls)
    constraint = ProductConstraint(product, float(least), draws.pick(rng, (np.inf, np.inf, float(least))))
    return Case(Problem(objective, bounds=peak.bounds, product_constraints=[constraint]), point)


def ratio_corner(rng: Generator) -> Case:
    """One variable has an upper bound, ratio limits pass it down a chain, and a product needs them all."""
    n = int(rng.integers(2, 5))
    corner, axes, margin = _coordinates(rng, n), np.eye(n), _margin(rng)
    point = rational(corner)
    # A rounded equality would hold the next variable short of the corner.
    ratios = [Product(axes[i : i + 2], 0, [1, -1]) for i in range(n - 1)]
    constraints = [_at_least(rng, f, product_value(f, point), may_equal=False) for f in ratios]
    product = Product(axes, 0, rng.choice([0.5, 1, 1, 2], n))
    constraints.append(_at_least(rng, product, product_value(product, point) * (1 + margin)))
    bounds = np.stack([corner / 8, np.append(corner[0], corner[1:] * draws.pick(rng, (4, np.inf)))], axis=1)
    objective, maximize = _any_objective(rng, corner)
    problem = Problem(objective, bounds=bounds, product_constraints=constraints, maximize=maximize)
    return Case(problem, None if margin else point)


def tangent_point(rng: Generator) -> Case:
    """A row touches the surface of a monomial at one point, whose coordinates are exact in float64."""
    n = int(rng.integers(2, 4))
    whole, units = rng.integers(1, 30, n), 2.0 ** rng.integers(-10, 20, n)
    point, exponents, margin = whole * units, rng.integers(1, 3, n), _margin(rng)
    row = exponents * (whole.prod() // whole) / units
    product = Product(np.eye(n), 0, exponents)
    constraint = _at_least(rng, product, product_value(product, rational(point)) * (1 + margin))
    objective, maximize = _any_objective(rng, point)
    bounds = np.stack([np.zeros(n), point * draws.pick(rng, (2, np.inf))], axis=1)
    rows = {"A_ub": row, "b_ub": row @ point}
    problem = Problem(objective, **rows, bounds=bounds, product_constraints=[constraint], maximize=maximize)
    return Case(problem, None if margin else rational(point))


def fixed_variables(rng: Generator) -> Case:
    """A small problem beside many variables, fixed at values like 0.1, that just meet a row or a product."""
    small = draws.enumerated(draws.polytope_problem(rng, 2, draws.FACTORED))
    assert small.point is not None
    count, margin = draws.pick(rng, FIXED_COUNTS), _margin(rng)
    values = rng.choice([0.1, 0.1, 0.2, 0.3, 0.7, 1 / 3, 1.1, 1e-3, 123.456], draws.pick(rng, (1, 1, count)))
    values = np.broadcast_to(values, count)
    point = np.append(small.point, rational(values))
    bounds = np.vstack([small.problem.bounds, np.stack([values, values], axis=1)])
    sign = draws.pick(rng, (1, -1))  # of the row: a limit from above or from below
    is_few = count == FIXED_COUNTS[0]
    if is_few and rng.random() < 0.5:  # the bounds leave room, which the constraint takes away
        bounds[2:, int(sign > 0)] *= 2.0**sign
    problem = substituted(small.problem, sp.eye_array(2, 2 + count), bounds)
    if is_few and rng.random() < 0.5:
        product = Product(np.eye(2 + count)[2:], 0, -sign)
        constraint = ProductConstraint(product, round_down(product_value(product, point) * (1 + margin)))
        problem = problem.replace(product_constraints=[constraint])
    else:
        row = sign * np.append([0, 0], np.broadcast_to(rng.choice([1, 1, 0.1, 3, 0.7]), count))
        (activity,), _ = affine(row[None], 0, point)
        problem = with_rows(problem, row, round_up(activity - margin * abs(activity)))
    return Case(problem, None if margin else point)


def _margin(rng: Generator) -> Fraction:
    """By what share a limit is out of reach. It is 0 for a feasible case."""
    return Fraction(10 ** rng.uniform(*MARGINS) if rng.random() < EMPTY_SHARE else 0)


def _coordinates(rng: Generator, n: int) -> np.ndarray:
    """Numbers of a few digits, all of one magnitude or of several.

    Half the time they are at or just under powers of two, as 4000 is. A solver that scales by powers of
    two then finds logarithms near 0, which are far smaller than the constants that cancelled in them.
    """
    powers = rng.integers(*MAGNITUDES, size=draws.pick(rng, (1, 1, n)))
    coordinates = rng.integers(1, draws.pick(rng, (10, 100)), n) * 10.0**powers
    if rng.random() < 0.5:
        return coordinates
    return 2.0 ** np.round(np.log2(coordinates)) * rng.choice([1, 1000 / 1024, 1023 / 1024], n)


def _peak(rng: Generator, with_sums: bool) -> _Peak:
    """A factor for each variable, with its exponent of the sign that points at the corner."""
    n = draws.pick(rng, (2, 2, 2, 3, 3, 4, 5))
    upper = _coordinates(rng, n)
    is_upper = rng.random(n) < draws.pick(rng, (1, 1, 0.5, 0))
    # A zero lower bound only where all the exponents are positive, so that there is no 0/0.
    lower = upper * rng.choice([0.1, 0.25, 0.5], n) * (not is_upper.all() or rng.random() < 0.3)
    C = np.diag(rng.choice([1, 1, 1, 2, 0.1, 3], n))
    d = C @ upper * rng.choice([0, 0, 0, 0.5, 1], n)
    exponents = rng.choice(draws.pick(rng, ((1,), (1, 2, 3), (0.5, 1, 1.5, 1 / 3))), n)
    exponents = exponents * np.where(is_upper, 1, -1)
    if with_sums and is_upper.any() and rng.random() < 0.3:
        C, d, exponents = np.vstack([C, is_upper]), np.append(d, 0), np.append(exponents, 1)
    corner = np.where(is_upper, upper, lower)
    return _Peak(Product(C, d, exponents), np.stack([lower, upper], axis=1), corner)


def _at_least(rng: Generator, product: Product, least: Fraction, may_equal: bool = True) -> ProductConstraint:
    """product ≥ least, rounded outwards: as it stands, as a limit on the reciprocal, or as an equality."""
    form = draws.pick(rng, ["lower", "lower", "upper", "upper"] + ["equality"] * may_equal)
    if form == "upper":
        return ProductConstraint(Product(product.C, product.d, -product.gamma), ub=round_up(1 / least))
    limit = round_down(least)
    return ProductConstraint(product, limit, limit if form == "equality" else np.inf)


def _any_objective(rng: Generator, sizes: np.ndarray) -> tuple[Objective, bool]:
    """An objective without cancellation, so that a sliver as thin as rounding has the value of its corner."""
    n = len(sizes)
    if rng.random() < 0.3:
        return draws.linear(draws.quarters(rng, 1, 2, n)), bool(rng.integers(2))
    objective, maximize = draws.enumerable_objective(rng, n, None)
    return substituted_objective(objective, np.diag(1 / sizes)), maximize


def _upper_bound_as_row(rng: Generator, problem: Problem) -> Problem:
    bounds, multiple = problem.bounds.copy(), 2.0 ** rng.integers(-3, 4)
    limit, bounds[0, 1] = bounds[0, 1], np.inf
    return with_rows(problem.replace(bounds=bounds), multiple * np.eye(len(bounds))[0], multiple * limit)


VARIANTS = (
    single_corner,
    sliver,
    single_corner,
    fixed_variables,
    single_corner,
    ratio_corner,
    single_corner,
    tangent_point,
)
