"""The direct relaxation of a sum of products, from Jiao et al. (2020).

With α = Dx + g in [L, U] and x ≥ 0, the term αᵢCᵢⱼxⱼ is at least LᵢCᵢⱼxⱼ if Cᵢⱼ > 0, and else UᵢCᵢⱼxⱼ.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.polyhedron import rounding_of


class Cofactors(NamedTuple):
    """α·(Cx + e) + linear·x + constant, for x ≥ origin."""

    C: Array  # (p, n)
    e: Array
    linear: Array
    constant: Array
    origin: Array


def relax_directly(f: Cofactors, box: Array, *_outputs: Array) -> tuple[Array, Array, Array, Array]:
    """A line under f where α is in `box` (2, p), rounded down.

    Returns the box, the costs of x (n,), the costs of α (p,) and the level. `_outputs` only give the shapes.
    """
    xp = namespace(box)
    lower, upper = box
    rounding, largest = 2 * rounding_of(f.C), xp.maximum(-lower, upper)
    on_x = lower @ xp.maximum(f.C, 0) + upper @ xp.minimum(f.C, 0) + f.linear
    sizes = largest @ xp.abs(f.C) + xp.abs(f.linear)
    on_x -= rounding * sizes  # it multiplies x − origin, which is never negative
    level = f.constant + (f.linear - on_x) @ f.origin
    level -= rounding * (xp.abs(f.constant) + 3 * sizes @ xp.abs(f.origin) + largest @ xp.abs(f.e))
    return box, on_x, f.C @ f.origin + f.e, level
