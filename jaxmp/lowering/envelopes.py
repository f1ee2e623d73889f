"""Linear rows that the quadratic constraints imply, by McCormick's planes under each product of variables.

A plane needs only one finite bound of each variable, so the rows can close an open region.
"""

from collections.abc import Iterator

import numpy as np

from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import FAR, LP_FEASIBILITY, STRICT
from jaxmp.lowering.restrictions import SquareRows
from jaxmp.lp.region import Region
from jaxmp.problem import Polynomial

_MOST_VARIABLES = 1000  # in the products of one constraint, since they are multiplied out densely


def with_envelopes(region: Region, limits: SquareRows) -> Region:
    """The region with up to two more rows for each limit, from planes at opposite corners of the box."""
    box = np.array([region.lower, region.upper])
    box = np.where(np.abs(box) <= FAR, box, np.nan)
    found = [row for f, limit in limits.stated for row in _rows(f, limit, box)]
    rows = np.array([row for row in found if np.isfinite(row).all()]).reshape(-1, box.shape[1] + 1)
    return region.with_rows(rows[:, :-1], np.full(len(rows), -np.inf), -rows[:, -1])


def _rows(f: Polynomial, limit: float, box: np.ndarray) -> Iterator[np.ndarray]:
    """(a, b) for which a·x + b is under f − limit, or NaN. So are the missing ends in `box`.

    They come from the user's own terms. The squares of f could not tell a small term from their noise.
    """
    f = f.as_products()
    C, e, D, g, linear, constant = f.C, f.e, f.D, f.g, f.linear, f.constant
    is_curved = 1.0 * ((abs(C).sum(axis=1) > 0) & (abs(D).sum(axis=1) > 0))
    used = np.flatnonzero(is_curved @ abs(C) + is_curved @ abs(D))
    if len(used) > _MOST_VARIABLES:
        return
    products, terms = dense(C[:, used].T @ D[:, used]), dense(abs(C[:, used].T) @ abs(D[:, used]))
    products = unless_cancelled((products + products.T) / 2, (terms + terms.T) / 2, STRICT)
    for side in 0, 1:
        slopes, levels = _planes(products, box[:, used], side)
        a, sizes = linear + g @ C + e @ D, np.abs(linear) + np.abs(g) @ abs(C) + np.abs(e) @ abs(D)
        a[used] += slopes.sum(axis=0)
        sizes[used] += np.abs(slopes).sum(axis=0)
        constants = np.concatenate([levels.ravel(), e * g, [constant, -limit]])
        margin = LP_FEASIBILITY * (np.abs(constants).sum() + sizes.sum() + terms.sum())
        yield np.append(unless_cancelled(a, sizes, STRICT), constants.sum() - margin)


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
