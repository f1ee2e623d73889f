"""How a sum of squares behaves along the rays of a region."""

from collections.abc import Iterator

import numpy as np

from jaxmp import matrices
from jaxmp.cases.rays import verified
from jaxmp.formulation.form import Form
from jaxmp.formulation.squares import Squares
from jaxmp.lp.region import Region
from jaxmp.tolerances import ROUNDING

FLAT = 100 * ROUNDING  # a relative slope or curvature that the eigenvectors' rounding explains

Side = tuple[int, int]  # a concave coordinate, and the sign in which it is unbounded


def straight_descent(region: Region, squares: Squares) -> np.ndarray | None:
    """A ray along which the squares stay put and the linear part falls."""
    cone = region.cone()
    lower, upper = np.clip([cone.lower, cone.upper], -1, 1)
    box = Region(cone.A, cone.row_lower, cone.row_upper, lower, upper, cone.effort)
    if box.intervals(squares.linear[None], np.zeros(1))[0][0] >= 0:
        return None
    zeros = np.zeros(len(squares.d))
    ray = box.with_rows(squares.C, zeros, zeros).minimize(squares.linear, prove=False).x
    size = np.abs(squares.linear).max() + np.abs(squares.weights * squares.d).max(initial=0)
    if ray is None or squares.linear @ ray >= -FLAT * size:
        return None
    return verified(cone.with_rows(squares.C, zeros, zeros), ray)


def open_sides(region: Region, squares: Squares) -> list[Side]:
    ends = region.intervals(squares.C, squares.d)
    return [
        (j, sign)
        for j in np.flatnonzero(squares.weights < 0).tolist()
        for sign, end in zip((-1, 1), ends, strict=True)
        if np.isinf(end[j]) and np.isinf(region.end(squares.C, squares.d, j, sign))
    ]


def curvature_along(squares: Squares, ray: np.ndarray) -> float:
    terms = squares.weights * (squares.C @ ray) ** 2
    return 0.0 if abs(terms.sum()) <= FLAT * np.abs(terms).sum() else float(terms.sum())


def far_form(
    region: Region, squares: Squares, sides: list[Side], side: Side, radius: float, linear: np.ndarray
) -> Form:
    """Σ weights·t²/T² + linear·(x, 1)/T where T ≥ `radius` is the largest concave |t|, taken at `side`."""
    C = matrices.hstack([squares.C, squares.d[:, None]])
    limited = np.unique([j for j, _ in sides])
    lower, upper = (np.where(limited == side[0], side[1], end) for end in (-1.0, 1.0))
    far = region.homogenised(1 / radius).with_rows(C[limited], lower, upper)
    size = abs(squares.weights[side[0]])
    return Form(far, squares=Squares(C, 0 * squares.d, squares.weights / size, linear / size, 0.0))


def entry_faces(region: Region, ray: np.ndarray) -> Iterator[Region]:
    """The facets that the ray points away from."""
    m = len(region.row_lower)
    lower, upper = np.append(region.row_lower, region.lower), np.append(region.row_upper, region.upper)
    rates = np.append(region.A @ ray, ray)
    noise = ROUNDING * np.append(region.magnitudes @ np.abs(ray) + 0.01, np.full(len(ray), 0.01))
    limits = np.where(rates > 0, lower, upper)
    for i in np.flatnonzero((np.abs(rates) > noise) & np.isfinite(limits)):
        low, high = lower.copy(), upper.copy()
        low[i] = high[i] = limits[i]
        yield Region(region.A, low[:m], high[:m], low[m:], high[m:], region.effort)
