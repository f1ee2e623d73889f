"""A search seen along two of the coordinates that it branches on, in the user's units."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.base.budget import Budget
from jaxmp.base.flow import times
from jaxmp.base.tolerances import TINY
from jaxmp.interfaces.plotting.outline import outline
from jaxmp.interfaces.plotting.trace import Leaves
from jaxmp.lp.region import Region
from jaxmp.pipeline.state import SolveState
from jaxmp.search.subproblem import Subproblem

_GRID = 120  # points along each side, for the level curves
_CONTEXT = 1.5  # how far the view may reach beyond the rectangles, in multiples of their extent
_SPECK, _FLAT = 1e-6, 1e-9  # of the coordinates' size: rectangles, and a view, too narrow to set the scale
_MARGIN = 0.03  # of the view, left empty on each side
_OVERHANG = 0.05  # of the view: the polygon is cut this far outside it, so that its cut edges are not seen


class Plane(NamedTuple):
    labels: list[str]
    view: np.ndarray  # (2, 2): the lower and the upper corner
    polygon: np.ndarray  # (corners, 2): the polyhedron's shadow, as far as it is in view
    rectangles: np.ndarray  # (count, 2, 2)
    best: np.ndarray | None
    heights: np.ndarray | None  # the objective on a grid over the view, less its value at `best`


class _Axes(NamedTuple):
    """A node's coordinates are matrix·x + offset. The user knows them as shift + unit·coordinate."""

    matrix: Array
    offset: np.ndarray
    unit: np.ndarray
    shift: np.ndarray
    labels: list[str]


def plane(leaves: Leaves, pair: tuple[int, int] | None) -> Plane | None:
    """None if the search has fewer than two coordinates and no `pair` was asked for."""
    subproblem, axes = leaves.subproblem, _axes(leaves.state, leaves.subproblem)
    count = len(axes.labels)
    if pair is not None and max(pair) >= count:
        raise ValueError(
            f"coordinates must be under {count}, the number that this search has, but are {pair}"
        )
    if count < 2:
        return None
    chosen = np.array(pair or _most_divided(leaves))
    unit, shift = axes.unit[chosen], axes.shift[chosen]
    M, offset = unit[:, None] * dense(axes.matrix[chosen]), shift + unit * axes.offset[chosen]
    rectangles = shift + unit * np.stack([leaves.lower[:, chosen], leaves.upper[:, chosen]], axis=1)

    # The instance's own clock may have run out, and these LPs are no part of its work.
    rows = subproblem.region
    region = Region(rows.A, rows.row_lower, rows.row_upper, rows.lower, rows.upper, Budget())
    x = _best_point(leaves.state, subproblem)
    best = None if x is None else M @ x + offset
    ranges = np.array([[region.end(M, offset, j, side) for j in range(2)] for side in (-1, 1)])
    view = _view(ranges, np.vstack([*rectangles, M @ (region.point() if x is None else x) + offset]))
    heights = None if x is None else _heights(subproblem, x, M, view - best)
    labels = [axes.labels[j] for j in chosen]
    polygon = outline(region, M, offset, view + _OVERHANG * (view - view[::-1]))
    return Plane(labels, view, polygon, np.clip(rectangles, *view), best, heights)


def _axes(state: SolveState, subproblem: Subproblem) -> _Axes:
    """What the method branches on: the variables, the factors Dx + g, or the coordinates."""
    problem, scaling, n = state.problem, state.attempts[-1].scaling, len(subproblem.region.lower)
    method = state.options.method
    projective = n > len(scaling.unit)
    if method == "branch-reduce":
        identity, zeros = matrices.unit_rows(np.arange(n), n), np.zeros(n)
        if projective:
            return _Axes(identity, zeros, zeros + 1, zeros, [f"projective variable {i}" for i in range(n)])
        names = problem.variables or [f"x[{i}]" for i in range(n)]
        return _Axes(identity, zeros, scaling.unit, scaling.shift, list(names))
    if method == "outer-space":
        D, g = scaling.affine(*problem.objective.affine_parts()[1])
        return _Axes(D, g, np.ones(len(g)), np.zeros(len(g)), [f"(Dx + g)[{j}]" for j in range(len(g))])
    labels = [
        f"{'concave' if is_concave else 'convex'} direction {j}"
        for j, is_concave in enumerate(subproblem.concave)
    ]
    first = 0
    for block in subproblem.blocks:
        for j, (constraint, row) in enumerate(() if block.origins is None else block.origins, first):
            name = f"factor {row}" + f" of constraint {constraint}" * int(constraint >= 0)
            labels[j] = "τ" if row < 0 else name + " × τ" * projective
        first += len(block.d)
    return _Axes(subproblem.C, subproblem.d, subproblem.units, 0 * subproblem.d, labels)


def _most_divided(leaves: Leaves) -> list[int]:
    counts = [len(np.unique(column)) for column in np.vstack([leaves.lower, leaves.upper]).T]
    return sorted(np.argsort(-np.array(counts), kind="stable")[:2])


def _best_point(state: SolveState, subproblem: Subproblem) -> np.ndarray | None:
    """The incumbent in the subproblem's variables. In a projective one, the last row fixes the scale."""
    x, region = state.attempts[-1].findings.best.x, subproblem.region
    if x is None or len(x) == len(region.lower):
        return x
    y = np.append(x, 1)
    return y * region.row_upper[-1] / (region.A @ y)[-1]


def _view(ranges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The polygon's `ranges`, unless they are infinite or would make a speck of the rectangles."""
    finite = np.where(np.isfinite(points), points, points[-1])
    low, high = finite.min(axis=0), finite.max(axis=0)
    size = np.maximum(np.abs([low, high]).max(axis=0), TINY)
    whole = np.where(np.isfinite(ranges[1] - ranges[0]), ranges[1] - ranges[0], np.maximum(size, 1))
    reach = np.where(high - low > _SPECK * size, _CONTEXT * (high - low), whole)
    low, high = np.clip(ranges[0], low - reach, low), np.clip(ranges[1], high, high + reach)
    margin = np.where(high - low > _FLAT * size, _MARGIN * (high - low), np.maximum(size, 1) / 2)
    return np.array([low - margin, high + margin])


def _heights(subproblem: Subproblem, x: np.ndarray, M: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The objective where x moves as little as it can to reach each point of the grid."""
    form, moves = subproblem.form, np.linalg.pinv(M)
    grid = np.stack(np.meshgrid(*np.linspace(steps[0], steps[1], _GRID).T), axis=-1)
    t = subproblem.coordinates(x)
    rises = form.atom.value(t + grid @ (subproblem.C @ moves).T) - form.atom.value(t)
    return times(form.on_z[0], rises).sum(axis=-1) + grid @ (form.cost @ moves)
