"""Narrowing boxes through all the rows and operations. It is array code, for one box or for a stack of them.

A box is held as its *reaches* (−lower, upper), so that every deduction lowers one of them. A row is
Σ |aⱼ|·(−reach) ≤ limit over the reaches that make it least, and caps the opposite reach of each column.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import is_known_zero
from jaxmp.base.tolerances import EPS, INFINITE, TINY
from jaxmp.form.factorable.form import Factorable, Role
from jaxmp.form.factorable.operation import Operation

_PROGRESS = 0.9  # of its width: a pass that leaves every column more than this has done too little to repeat
_NARROWEST = 1e-7  # a narrower range is not worth another pass
LEAST_REACH = TINY ** (1 / 3)  # no end comes nearer to 0 without being 0, so that no product underflows
_FARTHEST = INFINITE / 100
_OTHER_ROUNDINGS = 6  # in EPS, besides a sum's: of the data, a product, a quotient and a difference


class Groups(NamedTuple):
    """Runs of entries along the last axis. None is empty."""

    owners: np.ndarray
    starts: np.ndarray

    def sums(self, terms: Array) -> Array:
        if isinstance(terms, np.ndarray):
            return np.add.reduceat(terms, self.starts, axis=-1)
        return jax.ops.segment_sum(terms.T, self.owners, len(self.starts), indices_are_sorted=True).T

    def minima(self, terms: Array) -> Array:
        """NaN is passed over."""
        if isinstance(terms, np.ndarray):
            return np.fmin.reduceat(terms, self.starts, axis=-1)
        terms = jax.numpy.where(terms == terms, terms, np.inf)
        return jax.ops.segment_min(terms.T, self.owners, len(self.starts), indices_are_sorted=True).T


class Targets(NamedTuple):
    """Which reach each of some deductions is about."""

    order: np.ndarray  # sorts the reaches, followed by the deductions, by their targets
    groups: Groups

    def lowered(self, reaches: Array, *deductions: Array) -> Array:
        xp = namespace(reaches)
        return self.groups.minima(
            xp.take(xp.concatenate([reaches, *deductions], axis=-1), self.order, axis=-1)
        )


class Propagator(NamedTuple):
    """The form, as the passes need it."""

    sources: np.ndarray  # for each entry of a one-sided row, the reach that makes it least
    weights: np.ndarray
    rows: Groups
    limits: np.ndarray
    is_objective: np.ndarray
    rounding: np.ndarray
    by_rows: Targets
    operations: tuple[Operation, ...]
    by_operations: Targets
    steps: np.ndarray  # for each reach

    def after_a_pass(self, reaches: Array, ceiling: Array) -> Array:
        """Without points that the rows or operations rule out, or whose cost is over the `ceiling` (…, 1)."""
        xp, count = namespace(reaches), len(self.steps) // 2
        new = self._tidied(self.by_rows.lowered(reaches, self._from_rows(reaches, ceiling)))
        lower, upper, deductions = -new[..., :count], new[..., count:], []
        for operation in self.operations:
            least, most = operation.implied(lower, upper)
            deductions += [*(-end for end in least), *most]
        new = self._tidied(self.by_operations.lowered(new, *deductions))
        # An end that runs away proves nothing more, and HiGHS would refuse it.
        return xp.minimum(reaches, xp.maximum(new, -_FARTHEST))

    def _from_rows(self, reaches: Array, ceiling: Array) -> Array:
        xp, rows = namespace(reaches), self.rows
        ends = xp.take(reaches, self.sources, axis=-1)
        limits = xp.where(self.is_objective, ceiling, self.limits)
        has_open = not is_known_zero(is_open := xp.isinf(ends))
        ends = xp.where(is_open, 0.0, ends) if has_open else ends
        terms = self.weights * ends
        room = limits + rows.sums(terms) + self.rounding * (rows.sums(abs(terms)) + abs(limits))
        caps = xp.take(room, rows.owners, axis=-1) / self.weights - ends
        if not has_open:
            return caps
        return xp.where(xp.take(rows.sums(1.0 * is_open), rows.owners, axis=-1) > is_open, xp.inf, caps)

    def _tidied(self, reaches: Array) -> Array:
        xp = namespace(reaches)
        if not is_known_zero(self.steps):
            reaches = xp.where(self.steps > 0, xp.floor(reaches / self.steps) * self.steps, reaches)
        return xp.where(abs(reaches) < LEAST_REACH, LEAST_REACH * (reaches > 0), reaches)


def propagator_of(form: Factorable) -> Propagator:
    """Each finite limit gives a one-sided row, and so does the objective."""
    A, count = form.matrix, len(form.steps)
    limits = np.append(form.row_upper, -form.row_lower)
    is_objective = np.pad(form.roles == Role.OBJECTIVE, (0, A.shape[0]))
    rows, columns = np.append(A.rows, A.rows + A.shape[0]), np.tile(A.columns, 2)
    kept = ((limits < np.inf) | is_objective)[rows]
    values, columns = np.append(A.values, -A.values)[kept], columns[kept]
    used, starts, owners, lengths = np.unique(
        rows[kept], return_index=True, return_inverse=True, return_counts=True
    )
    places = [np.append(each.outputs, each.arguments) for each in form.operations]
    return Propagator(
        sources=columns + count * (values < 0),
        weights=np.abs(values),
        rows=Groups(owners, starts),
        limits=limits[used],
        is_objective=is_objective[used],
        rounding=EPS * (lengths + _OTHER_ROUNDINGS),
        by_rows=_targets(count, columns + count * (values > 0)),
        operations=form.operations,
        by_operations=_targets(count, *(np.append(each, each + count) for each in places)),
        steps=np.tile(form.steps, 2),
    )


def _targets(count: int, *places: np.ndarray) -> Targets:
    targets = np.concatenate([np.arange(2 * count), *places])
    order = np.argsort(targets, kind="stable")
    return Targets(order, Groups(targets[order], np.searchsorted(targets[order], np.arange(2 * count))))


def widths_of(reaches: Array) -> Array:
    count = reaches.shape[-1] // 2
    return reaches[..., :count] + reaches[..., count:]


def is_worth_a_pass(before: Array, after: Array) -> Array:
    """Whether the last one has narrowed some column well, or closed an end, and left something."""
    xp, widths = namespace(after), widths_of(after)
    has_shrunk = xp.any(widths + _NARROWEST < _PROGRESS * widths_of(before), axis=-1)
    return (has_shrunk | xp.any(xp.isinf(before) != xp.isinf(after), axis=-1)) & ~xp.any(widths < 0, axis=-1)


def reaches_of(box: Array) -> np.ndarray:
    return np.concatenate([-box[0], box[1]])


def box_of(reaches: np.ndarray) -> np.ndarray | None:
    """None if it is empty."""
    return None if (widths_of(reaches) < 0).any() else reaches.reshape(2, -1) * [[-1.0], [1.0]] + 0.0


def narrowed(propagator: Propagator, box: np.ndarray, ceiling: float, passes: int) -> np.ndarray | None:
    """One box after up to so many passes, on the host."""
    reaches = reaches_of(box)
    for _ in range(passes):
        if not is_worth_a_pass(reaches, reaches := propagator.after_a_pass(reaches, ceiling)):
            break
    return box_of(reaches)
