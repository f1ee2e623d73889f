"""A bound on a quadratic, product by product.

It is exact where a product is flat on a whole face, as x·y is, which squares are slow to prove.
"""

import numpy as np

from jaxmp.base.accurate import sum_below
from jaxmp.base.polyhedron import least_product
from jaxmp.base.tolerances import EPS, FAR
from jaxmp.lp.region import Region
from jaxmp.problem import Polynomial


def termwise_bound(f: Polynomial, region: Region) -> float:
    """The better of the bounds from the factors' ranges, and from an LP over planes under the products."""
    f = f.as_products()
    C, e, D, g, linear, constant = f.C, f.e, f.D, f.g, f.linear, np.array([f.constant])
    u, v = np.array(region.intervals(C, e)), np.array(region.intervals(D, g))
    bound = sum_below(np.append(least_product(u, v), region.intervals(linear[None], constant)[0]))
    # McCormick: u·v ≥ a·v + b·u − a·b, where a and b are both lower ends or both upper ends.
    side = np.argmin(np.abs(u) + np.abs(v), axis=0)[None]
    a, b = np.take_along_axis(u, side, 0)[0], np.take_along_axis(v, side, 0)[0]
    if not np.isfinite(a + b).all() or not len(region.row_lower):
        return bound
    error = EPS * (len(a) + 2) * (np.abs(a) @ abs(D) + np.abs(b) @ abs(C) + np.abs(linear))
    reach = np.maximum(-region.lower, region.upper)
    least = region.minimize(a @ D + b @ C + linear).bound - error @ np.where(np.isinf(reach), FAR, reach)
    return max(bound, sum_below(np.concatenate([a * g, b * e, -a * b, constant, [least]])))
