"""How a sum of squares behaves along the rays of a region."""

from collections.abc import Iterator

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, without_noise
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.squares import Squares
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.rays import verified
from jaxmp.problem import Polynomial
from jaxmp.problem.rays import rates
from jaxmp.search.subproblem import Subproblem

Side = tuple[int, int]  # a concave coordinate, and the sign in which it is unbounded


def straight_descent(region: Region, f: Polynomial, squares: Squares, x: np.ndarray) -> np.ndarray | None:
    """A ray along which the squares of f stay put, and f falls from x."""
    cone = region.cone()
    box = cone.with_bounds(*np.clip([cone.lower, cone.upper], -1, 1))
    if box.intervals(squares.linear[None], np.zeros(1))[0][0] >= 0:
        return None
    zeros = np.zeros(len(squares.d))
    ray = box.with_rows(squares.C, zeros, zeros).minimize(squares.linear, prove=False).x
    if ray is None or (bend := f.bend_along(without_noise(ray))).slope_at(x) >= 0:
        return None
    return verified(cone.with_rows(squares.C, zeros, zeros) if bend.curvature > 0 else cone, ray)


def open_sides(region: Region, squares: Squares) -> list[Side]:
    ends = region.intervals(squares.C, squares.d)
    return [
        (j, sign)
        for j in np.flatnonzero(squares.weights < 0).tolist()
        for sign, end in zip((-1, 1), ends, strict=True)
        if np.isinf(end[j]) and np.isinf(region.end(squares.C, squares.d, j, sign))
    ]


def far_subproblem(
    region: Region, squares: Squares, sides: list[Side], side: Side, radius: float, linear: np.ndarray
) -> Subproblem:
    """Σ weights·t²/T² + linear·(x, 1)/T where T ≥ `radius` is the largest ±t of the `sides`, at `side`."""
    C = matrices.hstack([squares.C, squares.d[:, None]])
    lower = np.array([1.0 if each == side else -np.inf for each in sides])
    far = region.homogenised(1 / radius).with_rows(_outward(C, sides), lower, np.ones(len(sides)))
    size = abs(squares.weights[side[0]])
    return subproblem_of(far, squares=Squares(C, 0 * squares.d, squares.weights / size, linear / size, 0.0))


def within_radius(region: Region, squares: Squares, sides: list[Side], radius: float) -> Region:
    """The part of the region within `radius` on each open side. A side that has an end keeps it."""
    limits = radius - _outward(squares.d[:, None], sides)[:, 0]
    return region.with_rows(_outward(squares.C, sides), np.full(len(sides), -np.inf), limits)


def _outward(C: Array, sides: list[Side]) -> Array:
    """For each side, its coordinate's row with its sign."""
    coordinates, signs = np.array(sides).T
    return matrices.scaled(C[coordinates], rows=signs)


def entry_faces(region: Region, ray: np.ndarray) -> Iterator[Region]:
    """The facets that the ray points away from."""
    m = len(region.row_lower)
    lower, upper = np.append(region.row_lower, region.lower), np.append(region.row_upper, region.upper)
    moves = np.append(rates(region.A, ray), ray)
    limits = np.where(moves > 0, lower, upper)
    for i in np.flatnonzero((moves != 0) & np.isfinite(limits)):
        low, high = lower.copy(), upper.copy()
        low[i] = high[i] = limits[i]
        yield Region(region.A, low[:m], high[:m], low[m:], high[m:], region.budget)
