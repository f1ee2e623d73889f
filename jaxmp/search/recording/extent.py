"""Proven ends for the columns of a root. A reduced cost of rounding size spoils any proof on an open one."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.bound import row_maximum, signed, with_cleaned
from jaxmp.form.factorable.form import whole_box
from jaxmp.lp.highs import State
from jaxmp.lp.node_program import NodeProgram
from jaxmp.search.recording.spatial import RecordedContext

_PASSES = 30  # of propagation, besides those through the levels of nesting
_MOST_ROUNDS = 6  # of LPs and propagation, each of which may give the next new planes
_MOST_LPS = 400  # in one round
_MOST_ENTRIES = 4_000_000  # of all their rows, which make one step
_SPREADS = (1.0, 1e2)  # of the tangents toward open ends
_ROOM = 100.0  # allowed gaps over the cut-off. Right under it, the LPs of a convex problem have no point
_SAFETY = 2.0  # for the distance that the checker will find


class _Direction(NamedTuple):
    cost: np.ndarray
    duals: np.ndarray


def finite_root(search: RecordedContext, box: np.ndarray) -> np.ndarray | None:
    """The box with as many finite ends as propagation and LPs can prove; None if it is empty."""
    passes = _PASSES + 2 * search.form.definitions.depth
    found = search.narrowed(box, passes)
    for spread in np.resize(_SPREADS, _MOST_ROUNDS):
        if found is None or np.isfinite(found).all():
            break
        closed = _closed(search, found, spread)
        if closed is not None and np.isinf(closed).sum() == np.isinf(found).sum() and spread == _SPREADS[-1]:
            break
        found = None if closed is None else search.narrowed(closed, passes)
    return found


def probed(search: RecordedContext, box: np.ndarray, wanted: np.ndarray, slack: float) -> np.ndarray | None:
    """With the ends that are `wanted` (2, columns) from LPs, each solved again if it misses by `slack`."""
    box, rows = box.copy(), _rows(search, box, 1.0, search.ceiling)
    for side, j in np.argwhere(wanted):
        sign = 1.0 - 2 * side
        value = search.solve(rows, None, sign * (np.arange(box.shape[1]) == j), slack).proof.value
        box[side, j] = sign * max(sign * box[side, j], value)
    box = whole_box(box, search.form.steps)
    return None if (box[0] > box[1]).any() or box[0].max() == np.inf or box[1].min() == -np.inf else box


def _rows(search: RecordedContext, box: np.ndarray, spread: float, ceiling: float) -> Polyhedron:
    x = search.incumbent.x
    tangents = search.tangents.around(
        np.zeros(box.shape[1]) if x is None else search.form.lifted(x), box, spread
    )
    return search.relaxation.rows(box, tangents, ceiling)


def _closed(search: RecordedContext, box: np.ndarray, spread: float) -> np.ndarray | None:
    """Each LP bounds some ends, but for tiny multiples of the others. Together they bound the farthest."""
    rows, chart = (
        _rows(search, box, spread, search.ceiling + _ROOM * search.incumbent.allowance),
        search.chart,
    )
    directions, anchors = _directions(search, rows, box), np.where(np.isinf(box), np.clip(0, *box), box)
    if not directions:
        return box
    y = signed(np.array([each.duals for each in directions]), rows.row_lower, rows.row_upper)
    slopes = np.array([each @ rows.A for each in y])
    errors = ROUNDING * np.array([np.abs(each) @ abs(rows.A) for each in y])
    terms = np.minimum(*(slopes * end - errors * np.abs(end) for end in anchors))
    room = row_maximum(y, rows.row_lower, rows.row_upper, ROUNDING) - (terms - ROUNDING * np.abs(terms)).sum(
        axis=1
    )

    # In the user's units, as the checker has them: what a step beyond each open end gains, and may lose.
    gains = np.where(np.isinf(box)[:, None], np.array([-slopes, slopes]) - errors, 0.0) / chart.units
    losses = np.maximum(-gains, 0).max(axis=0)
    net = gains - _SAFETY * (losses.sum(axis=1, keepdims=True) - losses)
    distances = np.where(net > 0, _SAFETY * np.maximum(room, 0)[:, None] / net, np.inf)
    is_kept = np.ones(len(y), bool)
    while is_kept.any():
        nearest = distances[:, is_kept].min(axis=1)
        is_sound = is_kept & ~((gains < 0) & np.isinf(nearest)[:, None]).any(axis=(0, 2))
        if (is_sound == is_kept).all():
            break
        is_kept = is_sound
    if not is_kept.any():
        return box
    search.recorder.note(search.relaxation.combination(rows, y[is_kept], False).step(b"o"))
    is_charged = (gains[:, is_kept] < 0).any(axis=1)
    farthest = _SAFETY * nearest[is_charged].max(initial=0) + ROUNDING * chart.units.max()
    room = room[is_kept] + _SAFETY * farthest * losses[is_kept].sum(axis=1)
    is_gained = gains[:, is_kept] > 0
    reach = np.where(is_gained, _SAFETY * np.maximum(room, 0)[:, None] / gains[:, is_kept], np.inf).min(
        axis=1
    )
    reach = np.where(is_charged, np.minimum(reach, farthest), reach) / chart.units + 1
    return whole_box(np.where(np.isinf(box), anchors + [[-1], [1]] * reach, box), search.form.steps)


def _directions(search: RecordedContext, rows: Polyhedron, box: np.ndarray) -> list[_Direction]:
    """The columns that are open on one side share an LP, unless it is unbounded. A free one gets two."""
    is_open, program = np.isinf(box), NodeProgram(rows, search.budget)
    ends, is_free = np.argwhere(is_open), is_open.all(axis=0)
    waiting = [each[None] for each in ends[is_free[ends[:, 1]]][::-1]] + [ends[~is_free[ends[:, 1]]]]
    found: list[_Direction] = []
    for _ in range(_MOST_LPS):
        if not waiting or len(found) * (len(rows.A.values) + box.size) > _MOST_ENTRIES:
            break
        group, cost = waiting.pop(), np.zeros(box.shape[1])
        cost[group[:, 1]] = 1.0 - 2 * group[:, 0]
        state, _, duals = program.solve_rows(rows, cost, 1.0) if len(group) else (State.UNBOUNDED, None, None)
        if state is State.SOLVED:
            found.append(_Direction(cost, with_cleaned(duals)[1]))
        elif state is State.INFEASIBLE:
            break
        elif len(group) > 1:
            waiting += np.array_split(group, 2)[::-1]
    return found
