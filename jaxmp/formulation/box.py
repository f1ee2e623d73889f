"""The extent of a polyhedron along the variables."""

import numpy as np

from jaxmp import matrices
from jaxmp.lp.region import Region


def variable_ends(region: Region, side: int) -> np.ndarray | None:
    """The lower (side −1) or upper (+1) ends of x, by LPs where none are given; None if one is infinite."""
    ends = (region.lower if side < 0 else region.upper).copy()
    for i in np.flatnonzero(np.isinf(ends)):
        ends[i] = region.end(matrices.unit_rows(np.array([i]), len(ends)), np.zeros(1), 0, side)
        if np.isinf(ends[i]):
            return None
    return ends


def is_bounded_above(region: Region) -> bool:
    """Whether a region that is bounded below is bounded: then one LP, for the sum of x, decides."""
    unlimited = np.isinf(region.upper)
    return not unlimited.any() or region.minimize(-1.0 * unlimited, prove=False).x is not None
