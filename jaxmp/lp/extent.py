"""The extent of a polyhedron along the variables."""

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Index
from jaxmp.base.tolerances import FAR
from jaxmp.form.propagation import propagate
from jaxmp.lp.region import Region

_MOST_FREE_VARIABLES = 25  # each costs two LPs to bound
_PASSES = 4  # of propagation; LPs do the rest


def finite_box(region: Region, *, use_lps: bool = True) -> np.ndarray:
    """The bounds on x as (2, n), with those that are far replaced by what the rows imply."""
    box = np.array([region.lower, region.upper])
    if np.abs(box).max() <= FAR:
        return box
    implied = propagate(region.A, [region.row_lower, region.row_upper], box, _PASSES, enough=FAR)
    box = np.sort(np.where(np.abs(box) > FAR, implied, box), axis=0)
    if not use_lps or np.abs(box).max() <= FAR:
        return box
    return _bound_by_lps(region.with_bounds(*box))


def _bound_by_lps(region: Region) -> np.ndarray:
    """Two LPs for each free variable, then one for the sum of those that are open on one side."""
    box = np.array([region.lower, region.upper])
    free = np.flatnonzero((np.abs(box) > FAR).all(axis=0))
    if len(free) > _MOST_FREE_VARIABLES:
        return box
    for i in free:
        box[0, i] = max(box[0, i], _variable_end(region, i, -1))
        box[1, i] = min(box[1, i], _variable_end(region, i, 1))
    outward = (box[1] > FAR).astype(float) - (box[0] < -FAR)
    if outward.any():
        most = region.end(outward[None], np.zeros(1), 0, 1)
        implied = propagate(outward[None], np.array([[-np.inf], [most]]), box, 1)
        box = np.where(np.abs(box) > FAR, implied, box)
    return np.sort(box, axis=0)


def _variable_end(region: Region, i: Index, side: int) -> float:
    return region.end(matrices.unit_rows(np.array([i]), len(region.lower)), np.zeros(1), 0, side)


def variable_ends(region: Region, side: int) -> np.ndarray | None:
    """The lower (side −1) or upper (+1) ends of x, by LPs where none are given; None if one is infinite.

    The published methods need each end tight, which costs an LP for each. `finite_box` settles for any.
    """
    ends = (region.lower if side < 0 else region.upper).copy()
    for i in np.flatnonzero(np.isinf(ends)):
        ends[i] = _variable_end(region, i, side)
        if np.isinf(ends[i]):
            return None
    return ends


def is_bounded_above(region: Region) -> bool:
    """Whether a region that is bounded below is bounded: then one LP, for the sum of x, decides."""
    unlimited = np.isinf(region.upper)
    return not unlimited.any() or region.minimize(-1.0 * unlimited, prove=False).x is not None
