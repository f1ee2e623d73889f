"""A product's logarithm as a sum of *ratios*, each of one concave and one convex term:

    g(a, v) = A·ln v − B·ln(ρ·v + a),    with a and v affine in x.

Where two factors are much alike, as a receiver's interference is with and without its signal, their *excess*
a is all that tells them apart. For a ≥ 0 and A ≥ B, g is convex in a and concave in v. With ρ = 0 that holds
for any two factors. This is array code.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import iterate
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.search import padding

_MOST_VARIABLES, MOST_FACTORS = 24, 96  # a step's code, and so the time to compile it, grows with them
_LEAST_FACTORS, _FACTORS_PER_VARIABLE = 6, 2  # with fewer, rectangles are as quick
_CONCAVE_PER_VARIABLE = 0.75  # likewise, since they divide only the concave terms


class Affine(NamedTuple):
    """Functions of x, one for each ratio. The last axis is for boxes."""

    slopes: Array  # (ratios, n)
    offsets: Array  # (ratios, 1)
    errors: Array  # (ratios, 1): the most that rounding changes a sum of their terms, anywhere in the root

    def least(self, lower: Array, upper: Array) -> Array:
        """(ratios, 1), rounded down."""
        ends = namespace(lower).minimum(self.slopes * lower, self.slopes * upper)
        return ends.sum(axis=1, keepdims=True) + self.offsets - self.errors


class Ratios(NamedTuple):
    """The logarithm is at least constant + Σ g, on the box that they were made for."""

    a: Affine
    v: Affine
    rho: Array  # (ratios, 1), like the next two
    A: Array
    B: Array
    constant: Array  # less the rounding of all the logarithms
    factors: Array  # (2, ratios): those of the convex and the concave terms, or −1 for the constant 1
    is_usable: Array  # there were enough ratios, and every factor is clear of 0 on a finite box


def count_for(weights: Array, n: int) -> int:
    """How many ratios to make room for, or 0 if rectangles are quicker. The weights may be traced."""
    p = weights.shape[-1]
    if n > _MOST_VARIABLES or not max(_LEAST_FACTORS, _FACTORS_PER_VARIABLE * n) <= p <= MOST_FACTORS:
        return 0
    if not isinstance(weights, np.ndarray):
        return padding.padded(p)
    if not weights.min() < 0 or np.mean((weights > 0).sum(axis=-1)) < _CONCAVE_PER_VARIABLE * n:
        return 0
    ordered = np.sort(weights, axis=-1)
    return padding.padded(p // 2 if (ordered == -ordered[..., ::-1]).all() else p)


def ratios_of(
    C: Array, d: Array, weights: Array, constant: Array, lower: Array, upper: Array, count: int
) -> Ratios:
    """So many ratios for constant + Σ weights·ln(Cx + d)."""
    xp, n = namespace(C), len(lower)
    table = xp.concatenate([xp.column_stack([C, d]), xp.eye(1, n + 1, n)])
    convex, concave = _first(weights < 0, count), _first(weights > 0, count)
    sizes = xp.append(xp.abs(weights), 0.0)
    shares, likeness = _shares(table[convex], table[concave], lower)
    is_concave = sizes[convex, None] <= sizes[concave]
    partners = _matched(xp.where(is_concave, likeness, 0.0))
    concave, rho = concave[partners], xp.where(is_concave, shares, 0.0)[xp.arange(count), partners, None]

    rounding, reach = EPS * (n + count + 8), xp.append(xp.maximum(-lower, upper), 1.0)

    def affine(rows: Array, magnitudes: Array) -> Affine:
        return Affine(rows[:, :-1], rows[:, -1:], rounding * (magnitudes * reach).sum(axis=1, keepdims=True))

    U, V, A, B = table[convex], table[concave], sizes[concave, None], sizes[convex, None]
    u, v = affine(U, xp.abs(U)), affine(V, xp.abs(V))
    a = affine(U - rho * V, xp.abs(U) + rho * xp.abs(V))
    rho = xp.where(a.least(lower, upper) >= -2 * a.errors, rho, 0.0)
    a = affine(U - rho * V, xp.abs(U) + rho * xp.abs(V))

    ends = [xp.stack([f.least(lower, upper) - 4 * f.errors, 2 * f.errors / rounding]) for f in (u, v)]
    logs = [xp.abs(xp.log(each)).max(axis=0) + 1 for each in ends]
    constant -= 4 * rounding * (xp.abs(constant) + (B * logs[0] + A * logs[1]).sum())
    has_all = ((weights < 0).sum() <= count) & ((weights > 0).sum() <= count)
    return Ratios(a, v, rho, A, B, constant, xp.stack([convex, concave]), has_all & xp.isfinite(constant))


def _first(is_wanted: Array, count: int) -> Array:
    """The first indices that are wanted, and then −1."""
    xp = namespace(is_wanted)
    indices = (xp.cumsum(is_wanted) <= xp.arange(count)[:, None]).sum(axis=1)
    return xp.where(indices < len(is_wanted), indices, -1)


def _shares(U: Array, V: Array, lower: Array) -> tuple[Array, Array]:
    """For each two rows, the largest ρ that leaves u − ρ·v no negative term, and how much of it cancels.

    The terms are those in x − lower. Nothing rests on this choice but the strength of the bound.
    """
    xp = namespace(U)
    u, v = (
        xp.column_stack([rows[:, :-1], rows[:, -1] + (rows[:, :-1] * lower).sum(axis=1)]) for rows in (U, V)
    )
    u, v = u[:, None], v[None]
    rho = xp.maximum(xp.where(v > 0, u / v, xp.inf).min(axis=2, keepdims=True), 0.0)
    sizes = xp.abs(u) + rho * xp.abs(v)
    return rho[..., 0], ((sizes - xp.abs(u - rho * v)) / (sizes + TINY)).sum(axis=2)


def _matched(likeness: Array) -> Array:
    """A column for each row, with the likest pairs first."""
    xp = namespace(likeness)
    indices = xp.arange(len(likeness))

    def match(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, partners = state
        row, column = divmod(xp.argmax(left), len(left))
        is_taken = (indices[:, None] == row) | (indices == column)
        return xp.where(is_taken, -1.0, left), xp.where(indices == row, column, partners)

    return iterate(xp, len(likeness), match, (xp.where(likeness > 0, likeness, 0.0), indices))[1]
