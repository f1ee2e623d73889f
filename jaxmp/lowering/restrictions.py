"""What restricts x beyond the polyhedron and the product constraints: integers and quadratic constraints."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS, FAR, INFINITE, LP_FEASIBILITY, NOISE, ROUNDING
from jaxmp.lowering.leeway import are_exact
from jaxmp.lowering.scaling import Scaling
from jaxmp.lowering.squares import QuadraticFunction, Squares
from jaxmp.lp.region import Region
from jaxmp.problem import Polynomial, Problem, integers_of

_ACCURACY = 1e-9  # asked of a constraint's squares, as if it were the gap: far under what is accepted
_DATA_ROUNDINGS = 4  # of a term: its coefficient, two variables and the limit
_ROUNDINGS = 8  # of a constant's terms, besides those of its sums


class SquareRows(NamedTuple):
    """constantsᵢ + Σⱼ (weightsᵢⱼ tⱼ² + slopesᵢⱼ tⱼ) ≤ 0 for t = Cx + d: the quadratic constraints' limits."""

    C: Array
    d: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    constants: np.ndarray
    margins: np.ndarray  # the rounding error of each function
    stated: list[tuple[Polynomial, float]]  # each function as given, and its limit with leeway


class Restrictions(NamedTuple):
    """In scaled variables. Either part is None if the problem does not have it."""

    steps: Array = None  # (n,): an integer variable is a multiple of this; 0 for a continuous one
    limits: SquareRows | None = None

    def any(self) -> bool:
        return self.steps is not None or self.limits is not None


UNRESTRICTED = Restrictions()


def restrictions_of(problem: Problem, scaling: Scaling, region: Region) -> Restrictions:
    """The integers' steps, and each finite limit of a quadratic constraint as squares."""
    steps = None
    if problem.integrality is not None:
        steps = integers_of(problem) / np.where(scaling.unit > 0, scaling.unit, 1.0)
    sides = []
    corners = [np.clip(end, region.lower, region.upper) for end in (-1.0, 1.0)]
    for constraint in problem.quadratic_constraints:
        for sign, limit in (1.0, float(constraint.ub)), (-1.0, float(constraint.lb)):
            if np.isfinite(limit):
                function = QuadraticFunction(constraint.function, scaling, sign, region, _ACCURACY)
                noise = _DATA_ROUNDINGS * EPS * max(map(function.terms, corners))
                data = jax.tree.leaves(constraint.function)
                if scaling.is_literal or are_exact(*data, np.array(limit), scaling.shift, problem.bounds):
                    noise = 0.0
                sides.append(_Side(function.scaled, function.expand(region), sign * limit, noise))
    return Restrictions(steps, _limits(sides, region) if sides else None)


class _Side(NamedTuple):
    """squares ≤ limit."""

    function: Polynomial
    squares: Squares
    limit: float
    noise: float  # what rounding the data is worth near the origin, however much of the function cancels


class _Directions:
    """Affine functions with rows of length 1. Those that differ by rounding or in sign are kept once."""

    def __init__(self, is_open: np.ndarray) -> None:
        """No difference can be charged along a variable that `is_open`, so there the entries must agree."""
        n, self._is_open = len(is_open), is_open
        self.rows: list[Array] = [np.zeros((0, n))]
        self.offsets: list[float] = []
        self._seen: dict[float, list[int]] = {}
        self._probe = np.sqrt(np.arange(2.0, n + 2))

    def place(self, row: Array, offset: float) -> tuple[int, float, np.ndarray]:
        """The index and sign of the kept function for this one (1, n), and how far their rows differ."""
        c = matrices.row(row, 0)
        alike = self._seen.setdefault(float(np.float32(np.abs(c) @ self._probe)), [])
        for index in alike:
            kept = matrices.row(self.rows[index + 1], 0)
            sign = 1.0 if kept @ c > 0 else -1.0
            difference = np.abs(np.append(sign * kept - c, sign * self.offsets[index] - offset))
            if difference.max() <= NOISE and (difference[:-1] <= ROUNDING * np.abs(c))[self._is_open].all():
                return index, sign, difference
        alike.append(len(self.offsets))
        self.rows.append(row)
        self.offsets.append(offset)
        return alike[-1], 1.0, np.zeros(len(c) + 1)


class _Entry(NamedTuple):
    function: int
    coordinate: int
    weight: float
    slope: float


def _limits(sides: list[_Side], region: Region) -> SquareRows:
    """Each function ≤ its limit, in coordinates that they share, and at a size of about 1."""
    constants, margins = np.zeros((2, len(sides)))
    reach = np.maximum(-region.lower, region.upper)
    directions, terms = _Directions(reach >= INFINITE), []
    reach = np.append(np.where(reach < INFINITE, reach, FAR), 1.0)
    for i, (_, squares, limit, noise) in enumerate(sides):
        C, d, weights, slopes = _with_slopes(squares)
        constants[i] = squares.constant - limit - slopes @ d
        margins[i] = (
            EPS * (len(d) + _ROUNDINGS) * (abs(squares.constant) + abs(limit) + np.abs(slopes) @ np.abs(d))
        )
        margins[i] += noise
        for j, (weight, slope) in enumerate(zip(weights, slopes, strict=True)):
            index, sign, difference = directions.place(C[j : j + 1], d[j])
            terms.append(_Entry(i, index, weight, sign * slope))
            largest = np.abs(np.append(matrices.row(C, j), d[j])) @ reach
            margins[i] += (difference @ reach) * (2 * abs(weight) * largest + abs(slope))

    weights, slopes = np.zeros((2, len(sides), len(directions.offsets)))
    for term in terms:
        weights[term.function, term.coordinate] += term.weight
        slopes[term.function, term.coordinate] += term.slope
    largest = np.maximum(matrices.row_maxima(weights), matrices.row_maxima(slopes))
    least = np.array([side.noise for side in sides]) / LP_FEASIBILITY  # so that noise is never a violation
    sizes = matrices.power_of_two(np.maximum(np.where(largest > 0, largest, np.abs(constants)), least))
    stated = [(side.function, side.limit + side.noise) for side in sides]
    C, d = matrices.vstack(directions.rows), np.array(directions.offsets)
    return SquareRows(
        C, d, weights / sizes[:, None], slopes / sizes[:, None], constants / sizes, margins / sizes, stated
    )


def _with_slopes(squares: Squares) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray]:
    """C, d, weights and slopes. What the squares' directions do not span of the linear part is one more.

    So x² − 2x bounds x by itself, and the bound needs no linear part but the objective's.
    """
    C, d, weights, linear, _ = squares
    slopes = C @ linear
    rest = linear - slopes @ C
    rest = np.where(np.abs(rest) > NOISE * (np.abs(slopes) @ abs(C)), rest, 0.0)
    if not rest.any():
        return C, d, weights, slopes
    length = np.linalg.norm(rest)
    return (
        matrices.vstack([C, rest[None] / length]),
        np.append(d, 0),
        np.append(weights, 0),
        np.append(slopes, length),
    )
