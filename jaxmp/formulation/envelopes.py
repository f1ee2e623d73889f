"""Linear rows that the quadratic constraints imply, by McCormick's planes under each product of variables.

A plane needs only one finite bound of each variable, so the rows can close an open region.
"""

import numpy as np

from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import FAR, LP_FEASIBILITY, ROUNDING
from jaxmp.formulation.restrictions import Limits
from jaxmp.lp.region import Region

_MOST_VARIABLES = 1000  # in the squares of one constraint, since they are multiplied out densely


def with_envelopes(region: Region, limits: Limits) -> Region:
    """The region with up to two more rows for each limit, from planes at opposite corners of the box."""
    box = np.array([region.lower, region.upper])
    box = np.where(np.abs(box) <= FAR, box, np.nan)
    found = [_row(limits, i, box, side) for i in range(len(limits.constants)) for side in (0, 1)]
    rows = np.array([row for row in found if np.isfinite(row).all()]).reshape(-1, box.shape[1] + 1)
    return region.with_rows(rows[:, :-1], np.full(len(rows), -np.inf), -rows[:, -1])


def _row(limits: Limits, i: int, box: np.ndarray, side: int) -> np.ndarray:
    """(a, b) for which a·x + b is under function i, or NaN. So are the missing ends in `box`."""
    squared, rates = np.flatnonzero(limits.weights[i]), 2 * limits.weights[i] * limits.d + limits.slopes[i]
    used = np.flatnonzero(abs(limits.C[squared]).sum(axis=0))
    if len(used) > _MOST_VARIABLES:
        return np.full(box.shape[1] + 1, np.nan)
    C, weights = dense(limits.C[squared][:, used]), limits.weights[i, squared]
    products = _without_noise(C.T * weights @ C, np.abs(weights) @ np.abs(C).max(axis=1, initial=0) ** 2)
    slopes, levels = _planes(products, box[:, used], side)

    a, sizes = rates @ limits.C, np.abs(rates) @ abs(limits.C)
    a[used] += slopes.sum(axis=0)
    sizes[used] += np.abs(slopes).sum(axis=0)
    constants = np.concatenate(
        [levels.ravel(), (limits.weights[i] * limits.d + limits.slopes[i]) * limits.d, limits.constants[[i]]]
    )
    margin = limits.margins[i] + LP_FEASIBILITY * (
        np.abs(constants).sum() + sizes.sum() + np.abs(products).sum()
    )
    return np.append(_without_noise(a, sizes), constants.sum() - margin)


def _planes(products: np.ndarray, box: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each qᵢⱼ xᵢ xⱼ is at least qᵢⱼ (aᵢ xⱼ + bⱼ xᵢ − aᵢ bⱼ), for ends aᵢ of xᵢ and bⱼ of xⱼ.

    They are on the same side if qᵢⱼ > 0, and else on opposite ones.
    Returns the slopes, whose columns sum to those of the variables, and the constants.
    """

    def corner(side: int) -> tuple[np.ndarray, np.ndarray]:
        return box[side, :, None] + 0 * products, np.where(products > 0, box[side], box[1 - side])

    preferred, opposite = corner(side), corner(1 - side)
    a, b = np.where(np.isnan(sum(preferred)), opposite, preferred)
    is_free_square = np.isnan(a + b) & np.diag(products.diagonal() > 0)  # a tangent at 0 lies under it
    a, b = np.where(is_free_square | (products == 0), 0.0, [a, b])
    return products * a + (products * b).T, -products * a * b


def _without_noise(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) <= ROUNDING * sizes, 0.0, values)
