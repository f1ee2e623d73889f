"""The open boxes as one array, and the step that bounds, reduces and splits a whole group of them.

This is array code, so the frontier can stay on a device. In NumPy a step writes into the array.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import fenced
from jaxmp.search.boxes.bound import planes_of, values_at
from jaxmp.search.boxes.ratios import Ratios

CPU_WIDTH = 32  # boxes in a compiled step, whose arrays then stay in the first cache
_LEVELS = 16  # a step leaves room for so many more like it, so a deep search narrows and does not overflow
_MOST_COMPARED = 64  # boxes that are packed by comparing all pairs. More take a binary search


class Frontier(NamedTuple):
    """The open boxes are the columns from `head` to `tail`. A box is its lower ends, upper ends and bound."""

    boxes: Array  # (2n + 1, capacity)
    head: Array
    tail: Array
    value: Array  # the least that is known
    x: Array  # (n,): the best corner that a step has found
    nodes: Array
    splits: Array

    def least_bound(self) -> Array:
        xp, places = namespace(self.boxes), namespace(self.boxes).arange(self.boxes.shape[1])
        return xp.where((places >= self.head) & (places < self.tail), self.boxes[-1], xp.inf).min()

    def room(self, width: int) -> Array:
        return self.boxes.shape[1] - 2 * width - self.tail

    def can_step(self, width: int) -> Array:
        """Where rounding keeps a box from closing, its parts soon fill the array."""
        return (self.head < self.tail) & (self.room(width) > 0)


def planted(lower: Array, upper: Array, value: Array, capacity: int) -> Frontier:
    xp = namespace(lower)
    root, zero = xp.concatenate([lower, upper, xp.full(1, -xp.inf)]), xp.zeros((), np.int32)
    return Frontier(xp.tile(root[:, None], capacity), zero, zero + 1, value, lower, zero, zero)


def step(ratios: Ratios, frontier: Frontier, width: int, gap: Array, most: Array, breadth: int) -> Frontier:
    """Bound up to `width` and `most` boxes, and close those within the `gap` of the best value.

    While the tail is under `breadth`, they are the oldest, which raises the least bound. Past it they are the
    newest, so that the search goes depth first.
    """
    xp, (boxes, head, tail, value, x, nodes, splits) = namespace(frontier.x), frontier
    count = xp.minimum(xp.minimum(tail - head, 1 + frontier.room(width) // _LEVELS), xp.minimum(most, width))
    width = int(count) if xp is np else width  # NumPy needs no fixed shapes
    n, lanes, is_oldest = len(x), xp.arange(width, dtype=np.int32), tail < breadth
    group = fenced(_columns(boxes, xp.where(is_oldest, head, tail - count), width))
    head, tail = xp.where(is_oldest, head + count, head), xp.where(is_oldest, tail, tail - count)

    lower, upper = group[:n], group[n:-1]
    planes = planes_of(ratios, lower, upper)
    bounds = xp.where(lanes < count, xp.fmax(planes.bound, group[-1]), xp.inf)
    corners = fenced(planes.corner(lower, upper))
    values = fenced(xp.where(lanes < count, values_at(ratios, corners), xp.inf))
    best = xp.argmin(values)
    value, x = xp.fmin(value, values[best]), xp.where(values[best] < value, corners[:, best], x)

    is_open = fenced(bounds < value - gap)
    lower, upper = fenced(planes.reduced(lower, upper, value - gap))
    edge, position = fenced(split_of(lower, upper, planes.strains))
    order, opened = _packed(is_open), is_open.sum(dtype=np.int32)
    lower, upper, bounds, edge, position = (
        _taken(each, order) for each in (lower, upper, bounds[None], edge, position)
    )
    is_cut = xp.arange(n)[:, None] == edge
    halves = (lower, xp.where(is_cut, position, upper)), (xp.where(is_cut, position, lower), upper)
    for i, half in enumerate(halves):
        boxes = _with_columns(boxes, tail + i * opened, xp.concatenate([*half, bounds]))
    return Frontier(boxes, head, tail + 2 * opened, value, x, nodes + count, splits + opened)


def split_of(lower: Array, upper: Array, strains: Array) -> tuple[Array, Array]:
    """The edge that loses most, and about where its factors reach their geometric means."""
    xp, losses = namespace(lower), (upper - lower) * strains
    edge, loss, low, high = xp.zeros(lower.shape[1]), losses[0], lower[0], upper[0]
    for k in range(1, len(lower)):
        new = k, losses[k], lower[k], upper[k]
        edge, loss, low, high = (
            xp.where(losses[k] > loss, *pair) for pair in zip(new, (edge, loss, low, high), strict=True)
        )
    return edge, xp.fmin(low + (high - low) / (1 + xp.sqrt(1 + xp.fmax(loss, 0))), high)


def _packed(is_open: Array) -> Array:
    """The places of the open boxes, and then any."""
    xp, width = namespace(is_open), len(is_open)
    lanes = xp.arange(width, dtype=np.int32)
    if width > _MOST_COMPARED:
        without_a_loop = {} if xp is np else {"method": "scan_unrolled"}
        places = xp.searchsorted(xp.cumsum(is_open, dtype=np.int32), lanes, side="right", **without_a_loop)
    else:
        counts = fenced((is_open[:, None] & (lanes[:, None] <= lanes)).sum(axis=0, dtype=np.int32))
        places = (counts[:, None] <= lanes).sum(axis=0, dtype=np.int32)
    return fenced(xp.minimum(places, width - 1))


def _taken(rows: Array, order: Array) -> Array:
    if isinstance(rows, np.ndarray):
        return rows.take(order, axis=-1)
    return rows.at[..., order].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _columns(boxes: Array, first: Array, count: int) -> Array:
    if isinstance(boxes, np.ndarray):
        return boxes[:, first : first + count]
    return jax.lax.dynamic_slice_in_dim(boxes, first, count, axis=1)


def _with_columns(boxes: Array, first: Array, columns: Array) -> Array:
    if isinstance(boxes, np.ndarray):
        boxes[:, first : first + columns.shape[1]] = columns
        return boxes
    return jax.lax.dynamic_update_slice_in_dim(boxes, columns, first, axis=1)
