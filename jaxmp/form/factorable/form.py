"""Linear rows over v = (x, t, z), where each z is an operation on entries of x and t.

Each t is affine in x and in earlier z, or is the greatest of several such functions.

    minimise     constant + (row 0)·v
    subject to   row_lower ≤ matrix·v ≤ row_upper
                 v[outputs] = value(v[arguments])        for each operation
                 v within the box, and a multiple of its step where it has one

Each entry of the matrix may be off by one rounding. Every proof allows for that.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.entries import Entries, matches
from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.factorable.operation import Operation


class Role(enum.IntEnum):
    """Of a row."""

    OBJECTIVE = 0
    STATED = 1
    DEFINITION = 2  # of a t
    IMPLIED = 3  # by the others and the operations. It only tightens the relaxation


class Definitions(NamedTuple):
    """t[j] is the greatest of the entries of Cv + d from starts[j] on. The form's rows say so too."""

    C: Entries
    d: np.ndarray
    starts: np.ndarray
    depth: int = 1  # of t within t

    def at(self, v: np.ndarray) -> np.ndarray:
        t = self.C @ v + self.d
        return t if len(t) == len(self.starts) else np.maximum.reduceat(t, self.starts)

    def within(self, places: np.ndarray, is_kept: np.ndarray) -> "Definitions":
        """For some of the t, with new places for the columns."""
        lengths = np.diff(self.starts, append=len(self.d))
        rows = np.repeat(is_kept, lengths)
        C, lengths = self.C.select(rows), lengths[is_kept]
        C = Entries(C.rows, places[C.columns], C.values, (C.shape[0], int(places.max()) + 1))
        return Definitions(C, self.d[rows], np.cumsum(lengths) - lengths, self.depth)


class Factorable(NamedTuple):
    """For N columns, of which the first n are x. The matrix is listed row by row."""

    matrix: Entries
    row_lower: np.ndarray
    row_upper: np.ndarray
    roles: np.ndarray
    box: np.ndarray  # (2, N)
    steps: np.ndarray  # (N,): a power of two, or 0 for a continuous column
    n: int
    definitions: Definitions
    operations: tuple[Operation, ...]
    constant: float = 0.0
    margin: float = 0.0  # by which the true objective may be off, and off a multiple of its stride
    stride: float = 0.0  # if not 0, the objective less the constant is a multiple of this
    blur: float = 0.0  # the most that a row has been loosened for diagonalising, beside its largest entry
    idle: np.ndarray | None = None  # (2, rows): lower and upper limits that no optimum presses against

    @property
    def inputs(self) -> int:
        """The number of columns that are no outputs."""
        return self.n + len(self.definitions.starts)

    @property
    def cost(self) -> np.ndarray:
        return (1.0 * (self.roles == Role.OBJECTIVE)) @ self.matrix

    @property
    def _is_checked(self) -> np.ndarray:
        return (self.roles == Role.STATED.value) | (self.roles == Role.DEFINITION.value)

    def pushes(self, has_implied: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Which columns some row or the objective would have lower, and which higher."""
        A, counts = self.matrix, has_implied | (self.roles != Role.IMPLIED)
        limits = counts & np.array(
            [self.row_lower > -np.inf, (self.row_upper < np.inf) | (self.roles == Role.OBJECTIVE)]
        )
        is_floored, is_capped = (limits if self.idle is None else limits & ~self.idle)[:, A.rows]
        is_positive = A.values > 0
        is_low = np.where(is_positive, is_capped, is_floored)
        is_high = np.where(is_positive, is_floored, is_capped)
        return A.by_column(is_low) > 0, A.by_column(is_high) > 0

    def nonconvex(self) -> np.ndarray:
        """Which outputs it takes branching to enforce."""
        marks, pushes = np.zeros(len(self.steps), bool), self.pushes(has_implied=False)
        for operation in self.operations:
            marks[operation.outputs] = ~operation.is_convex(*pushes)
        return marks

    def roots(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an output and a variable in it, for the nested outputs that have at most so many."""
        C, _, starts, depth = self.definitions
        if depth == 1:
            return np.zeros(0, int), np.zeros(0, int)
        edges: list[tuple[Array, Array]] = [
            (self.n + np.searchsorted(starts, C.rows, "right") - 1, C.columns)
        ]
        edges += [
            (np.tile(each.outputs, len(each.arguments)), each.arguments.ravel()) for each in self.operations
        ]
        heads, tails = map(np.concatenate, zip(*edges, strict=True))
        keys = own = np.arange(self.n) * (self.n + 1)
        for _ in range(2 * depth + 1):
            i, j = matches(tails, keys // self.n)
            keys = np.unique(np.append(own, heads[i] * self.n + keys[j] % self.n))
            columns = keys // self.n
            keys = keys[
                np.arange(len(keys)) - np.searchsorted(columns, columns) <= most
            ]  # one more marks too many
        columns, variables = np.divmod(keys, self.n)
        kept = (columns >= self.inputs) & (np.bincount(columns)[columns] <= most)
        kept &= ~np.isin(keys, heads[tails < self.n] * self.n + tails[tails < self.n])
        return columns[kept], variables[kept]

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """All the columns at x. A t is kept within its domain, and then its own row shows the excess."""
        v, t = np.concatenate([x, np.zeros(len(self.steps) - len(x))]), slice(self.n, self.inputs)
        for _ in range(self.definitions.depth):
            v[t] = np.minimum(np.maximum(self.definitions.at(v), self.box[0, t]), self.box[1, t])
            v = self.completed(v)
        return v

    def completed(self, inputs: np.ndarray) -> np.ndarray:
        """All the columns at those x and t, which may be followed by other outputs."""
        v = np.empty(len(self.steps))
        v[: len(inputs)] = inputs
        for operation in self.operations:
            v[operation.outputs] = operation.value(v)
        return v

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Whole where it must be, and clipped. An entry within rounding of a bound or of 0 is put there."""
        steps, (lower, upper) = self.steps[: self.n], self.box[:, : self.n]
        x = np.where(steps > 0, np.rint(x / steps) * steps, np.where(np.abs(x) <= ROUNDING, 0.0, x))
        return np.where(x <= lower + ROUNDING, lower, np.where(x >= upper - ROUNDING, upper, x))

    def violation(self, v: np.ndarray) -> float:
        """The largest excess over a stated row, as a share of its terms. What rounding x explains is none."""
        A, blur = self.matrix, np.full(len(v), ROUNDING)
        for operation in self.operations:
            blur[operation.outputs] *= np.fmin(np.abs(operation.slopes(v)).sum(axis=0), 1)
        terms = A.values * v[A.columns]
        values, sizes = A.by_row(terms), A.by_row(np.abs(terms))
        excess = np.fmax(values - self.row_upper, self.row_lower - values)
        excess -= np.minimum(A.by_row(np.abs(A.values) * blur[A.columns]), ROUNDING)
        return _largest(np.where(excess <= 0, 0.0, excess / sizes)[self._is_checked])

    def excess(self, v: np.ndarray) -> float:
        """The largest excess over a stated row."""
        values = self.matrix @ v
        excess = np.fmax(values - self.row_upper, self.row_lower - values)[self._is_checked]
        return _largest(excess)

    def assessed(self, x: np.ndarray, accepted: float) -> tuple[np.ndarray, float]:
        """x rounded, and its value, which is ∞ unless it is feasible."""
        v = self.lifted(x := self.rounded(x))
        is_feasible = np.isfinite(x).all() and self.violation(v) <= accepted
        value = self.constant + (self.matrix @ v)[0] if is_feasible else np.inf
        return x, value if value > -np.inf else np.inf


def _largest(values: np.ndarray) -> float:
    return np.inf if math.isnan(largest := float(values.max(initial=0))) else largest


def whole_box(box: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The box with the ends of the integer columns rounded inward."""
    ends = np.array([np.ceil(box[0] / steps), np.floor(box[1] / steps)]) * steps
    return np.where(steps > 0, ends, box)
