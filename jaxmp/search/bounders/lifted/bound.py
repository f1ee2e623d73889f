"""The lifted Lagrangian bound, and the reduction that follows from it. Both hold for any multipliers.

Take λ > 0 and κ such that Λ − CᵀKC is positive semidefinite, and any point x̄ with image t̄. Then
Σ κⱼ (tⱼ − t̄ⱼ)² ≤ Σ λᵢ (xᵢ − x̄ᵢ)² for every x. Adding that to the Lagrangian of `form.bound` gives

    L = constant + w·d − max y·(row values) + Σᵢ min (rᵢ xᵢ − λᵢ (xᵢ − x̄ᵢ)²)
        + Σⱼ min (aⱼ φ(tⱼ) − wⱼ tⱼ + κⱼ (tⱼ − t̄ⱼ)²),      where r = linear + Cᵀw + Aᵀy.

So curvature moves from the terms to the variables, where it costs little, since most lie on a bound. Each
minimum over xᵢ is at an end. Those over tⱼ are taken on a grid, less what can hide between its points.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.definite import cholesky, largest_eigenvalue, solve_definite
from jaxmp.base.flow import fenced, iterate, stored, times, total
from jaxmp.base.polyhedron import rounding_of
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.form.atoms.square import Square
from jaxmp.form.bound import row_maximum, signed
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced, moved_inward

# The best κ lies where definiteness ends, so a rough one is scaled down to this share of the way there.
KAPPA_SHARE = 0.9995
_LEAST_EIGENVALUE = 0.97  # that is looked for. Those just over 1 are then mostly found to 1e-4
REDUCTIONS = 2  # by the same multipliers. Shorter edges raise the minima over t, so each helps the next
_CELLS = 24  # of an edge. What hides in one is 1/576 of what the edge's chord hides
_SAFETY = 8  # times the first-order rounding error of a product and a Cholesky factorisation
_SHORT_OF_LEVEL = 1 - 1e-9  # of the way to where a line meets the level, to be clear of rounding


class Multipliers(NamedTuple):
    """Sets of multipliers, on leading axes."""

    rows: Array  # (…, p + m): w, then y
    kappa: Array  # (…, p)
    lam: Array  # (…, n)
    centre: Array  # (…, p): the t̄ for which w is meant


class Lagrangians(NamedTuple):
    """L without the minima over t, and what the sets have come to. Each field has an axis for the sets."""

    rest: Array  # −∞ for a set that proves nothing
    w: Array
    kappa: Array
    lam: Array
    reduced: Array  # r
    x_centre: Array
    centre: Array  # its image
    root: Array  # R, where RRᵀ is at least CΛ⁻¹Cᵀ
    small: Array  # S, which is at most I − RᵀKR


class Lines(NamedTuple):
    """A line under each gⱼ = aⱼ φ − wⱼ t + κⱼ (t − t̄ⱼ)² on each cell of a grid."""

    grid: Array  # (cells + 1, p)
    left: Array  # (sets, cells, p): the lines' values at the ends of their cells
    right: Array


def tighten(form: Form, rectangle: Reduced, lagrangians: Lagrangians, cutoff: Array) -> Reduced:
    """Bound and shrink the finite rectangle that they were made for. Nonlinear rows are ignored."""

    def reduce(_: Array, part: Reduced) -> Reduced:
        return _reduced(form, part, lagrangians, cutoff)

    return iterate(namespace(rectangle.lower), REDUCTIONS, reduce, rectangle)


def _reduced(form: Form, rectangle: Reduced, lagrangians: Lagrangians, cutoff: Array) -> Reduced:
    """For a part of the rectangle that they were made for."""
    xp, (bound, lower, upper) = namespace(rectangle.lower), rectangle
    grid, left, right = lines = lines_of(form, rectangle, lagrangians)
    values, level = values_and_levels(form, lagrangians, lines, cutoff)
    bound = xp.maximum(bound, xp.max(values))
    from_left, from_right = (
        xp.max(share_above(*line, level), axis=0) for line in ((left, right), (right, left))
    )
    widths, is_alive = grid[1:] - grid[:-1], from_left < 1
    new_lower = xp.min(xp.where(is_alive, moved_inward(grid[:-1], from_left * widths), xp.inf), axis=0)
    new_upper = xp.max(xp.where(is_alive, -moved_inward(-grid[1:], from_right * widths), -xp.inf), axis=0)
    empty = xp.any(new_lower > new_upper)
    return Reduced(
        xp.where(empty, xp.maximum(bound, cutoff), bound),
        xp.where(empty, lower, new_lower),
        xp.where(empty, upper, new_upper),
    )


def values_and_levels(
    form: Form, lagrangians: Lagrangians, lines: Lines, cutoff: Array
) -> tuple[Array, Array]:
    """Each set's L, and (sets, 1, p) the value of each g at which L would pass the cut-off."""
    xp, rest, rounding = namespace(lagrangians.rest), lagrangians.rest, rounding_of(form.matrix)
    minima = xp.min(xp.minimum(lines.left, lines.right), axis=1)
    values = rest + xp.sum(minima, axis=-1) - rounding * (xp.abs(rest) + xp.sum(xp.abs(minima), axis=-1))
    values = xp.where(xp.isfinite(values), values, -xp.inf)
    return values, (minima + (cutoff + rounding * xp.abs(cutoff) - values)[:, None])[:, None, :]


def share_above(near: Array, far: Array, level: Array) -> Array:
    """How much of each cell, from its near end, each set's line stays above the level. NaN gives none."""
    xp = namespace(near)
    share = _SHORT_OF_LEVEL * (near - level) / (near - far)
    partly = xp.where((far <= level) & (share > 0), share, 0.0)
    return xp.where(near > level, xp.where(far > level, 1.0, partly), 0.0)


def lagrangians_of(form: Form, lower: Array, upper: Array, multipliers: Multipliers) -> Lagrangians:
    """Those of several sets of multipliers, for t in this rectangle."""
    xp, p, rounding = namespace(lower), len(lower), rounding_of(form.matrix)
    w, y = multipliers.rows[:, :p], signed(multipliers.rows[:, p:], form.row_lower, form.row_upper)
    multipliers = multipliers._replace(rows=xp.concatenate([w, y], axis=-1))
    is_definite, kappa, w, x_centre, root, small = _centred(form, multipliers)

    C, reach = form.matrix[:p], xp.maximum(xp.abs(form.x_lower), xp.abs(form.x_upper))
    reduced = form.cost + y @ form.matrix[p:] + w @ C
    size = (xp.abs(w) @ xp.abs(C) + xp.abs(y) @ xp.abs(form.matrix[p:]) + xp.abs(form.cost)) @ reach
    charges = [multipliers.lam * (end - x_centre) ** 2 for end in (form.x_lower, form.x_upper)]
    over_x = xp.minimum(reduced * form.x_lower - charges[0], reduced * form.x_upper - charges[1])
    size += total(xp.abs(over_x)) + xp.abs(w) @ xp.abs(form.offset) + xp.abs(form.constants[0])
    slopes = xp.where(form.atom.are(Square), 2 * xp.abs(form.on_z[0]) * xp.maximum(-lower, upper), 0.0)
    size += form.blur(slopes)
    rest = total(over_x) + w @ form.offset + form.constants[0] - 3 * rounding * size
    rest -= row_maximum(y, form.row_lower, form.row_upper, rounding)

    centre = x_centre @ C.T + form.offset
    blur = rounding * (xp.abs(x_centre) @ xp.abs(C).T + xp.abs(form.offset))  # of that product
    distance = xp.maximum(xp.abs(upper - centre), xp.abs(lower - centre))
    rest -= xp.sum(xp.abs(kappa) * blur * (2 * distance + blur), axis=-1)
    rest = xp.where(is_definite & xp.isfinite(rest), rest, -xp.inf)
    return Lagrangians(rest, w, kappa, multipliers.lam, reduced, x_centre, centre, root, small)


def _centred(form: Form, multipliers: Multipliers) -> tuple[Array, ...]:
    """Whether Λ − CᵀKC is proved definite, the scaled κ, and the w and x̄ that are then best. Then R and S.

    If RRᵀ is at least CΛ⁻¹Cᵀ, it suffices that I − RᵀKR is definite, which is only p × p.
    """
    rows, kappa, lam, centre = multipliers
    xp, p = namespace(lam), len(form.offset)
    C, identity, rounding = form.matrix[:p], xp.eye(p), _SAFETY * p * rounding_of(form.matrix)
    freedom = xp.where(form.x_upper > form.x_lower, xp.where(lam > 0, 1 / lam, xp.nan), 0.0)
    gram = _grams(C, freedom)
    diagonal = gram.diagonal(0, 1, 2)
    root = cholesky(gram + identity * (rounding * diagonal + TINY)[:, None, :])
    margin = rounding * (1 + xp.sum(xp.abs(kappa) * diagonal, axis=-1))
    curvature = root.mT @ (kappa[:, :, None] * root)
    largest = largest_eigenvalue(curvature, _LEAST_EIGENVALUE)
    share = KAPPA_SHARE / xp.maximum(largest, 1)
    small = (1 - margin)[:, None, None] * identity - share[:, None, None] * curvature

    # x̄ minimises r·x + Σ λ (x − lower)(x − upper) − Σ κ (t − centre)².
    kappa = share[:, None] * kappa
    without = (form.x_lower + form.x_upper) / 2 - freedom * (form.cost + rows @ form.matrix) / 2
    miss = without @ C.T + form.offset - centre
    solved = solve_definite(small, _on_sets(kappa * miss, root))
    is_definite, pull = xp.all(xp.isfinite(solved), axis=-1), kappa * (miss + _on_sets(solved, root.mT))
    return is_definite, kappa, rows[:, :p] - 2 * pull, without + freedom * (pull @ C), root, small


def _grams(C: Array, weights: Array) -> Array:
    """C·diag(w)·Cᵀ for each row w, by way of the smaller of two arrays."""
    p, n = C.shape
    if p <= len(weights):
        rows, columns = np.tril_indices(p)
        places = np.empty((p, p), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return (weights @ stored((C[rows] * C[columns]).T))[:, places]
    return ((C * weights[:, None, :]).reshape(-1, n) @ C.T).reshape(-1, p, p)


def _on_sets(vectors: Array, matrices: Array) -> Array:
    """Each set's vector (R, p) times its matrix (R, p, p)."""
    return (vectors[:, None] @ matrices)[:, 0]


def lines_of(form: Form, rectangle: Reduced, lagrangians: Lagrangians) -> Lines:
    """The grid, and g at both ends of each cell, lowered by rounding and by the most that it can sag."""
    (_, lower, upper), w, kappa, centre = rectangle, lagrangians.w, lagrangians.kappa, lagrangians.centre
    xp, a, atom = namespace(lower), form.on_z[0], form.atom
    shares = np.linspace(0, 1, _CELLS + 1)[1:-1, None]
    inner = atom.moved(lower, shares * atom.distance(lower, upper))
    grid = fenced(xp.concatenate([lower[None], xp.clip(inner, lower, upper), upper[None]]))
    terms = fenced(times(a, atom.value(grid)))
    reach, distance = xp.max(xp.abs(grid), axis=0), xp.maximum(xp.abs(upper - centre), xp.abs(lower - centre))
    size = xp.max(xp.abs(terms), axis=0) + xp.abs(w) * reach + xp.abs(kappa) * distance**2
    values = terms - w[:, None] * grid + kappa[:, None] * (grid - centre[:, None]) ** 2

    # Half of the largest a·φ″ on each cell.
    bends = times(a / 2, atom.curvature(grid))
    bend, size = fenced((xp.maximum(bends[:-1], bends[1:]), size))
    sag = xp.maximum(bend + kappa[:, None], 0) * (grid[1:] - grid[:-1]) ** 2 / 4
    sag = sag * (1 + _SAFETY * EPS) + _SAFETY * rounding_of(form.matrix) * size[:, None]
    return Lines(grid, values[:, :-1] - sag, values[:, 1:] - sag)
