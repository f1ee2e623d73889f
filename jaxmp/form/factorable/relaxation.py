"""The linear relaxation of a box: the form's rows, the operations' planes, and cuts. And what duals prove."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.polyhedron import Polyhedron, rounding_of
from jaxmp.base.tolerances import EPS, FAR, ROUNDING
from jaxmp.form.bound import dual_bound, signed
from jaxmp.form.factorable.form import Factorable

_OTHER_ROUNDINGS = 4  # of a reduced cost, in EPS, besides its sum's
_OVERSHOOT = 1 + 1e-9  # covers the rounding of a reduction's own quotient and sum


class Proof(NamedTuple):
    """cost·v ≥ value on the box. It rises by at least `slopes` per unit, away from the end that is best."""

    value: float
    slopes: np.ndarray

    def reduced(self, box: np.ndarray, ceiling: float) -> np.ndarray:
        """The box without the slabs in which the cost is over the ceiling."""
        reach = _OVERSHOOT * (ceiling - self.value) / np.abs(self.slopes)
        lower, upper = box
        least, most = upper - reach - EPS * np.abs(upper), lower + reach + EPS * np.abs(lower)
        return np.array(
            [
                np.where(self.slopes < 0, np.fmax(lower, least), lower),
                np.where(self.slopes > 0, np.fmin(upper, most), upper),
            ]
        )


class Relaxation:
    """Its rows keep their places and their columns from box to box, so that one basis serves the next."""

    def __init__(self, form: Factorable) -> None:
        """Lay out the planes, with no cuts yet."""
        self._form, pushes = form, form.pushes()
        self._planes = [operation.planes(*pushes, form.steps) for operation in form.operations]
        self.plane_columns = np.concatenate([np.zeros((0, 3), int), *(each.columns for each in self._planes)])
        self._is_entry = self.plane_columns.ravel() >= 0
        self.plane_rows = slice(len(form.roles), len(form.roles) + len(self.plane_columns))
        # A binary's own ends keep its planes exact, and spare the LP a change of matrix when it is fixed.
        self._is_binary = (form.steps > 0) & (form.box[1] - form.box[0] == form.steps)
        self.set_cuts(Entries.joined([], (0, len(form.steps))), np.zeros(0))

    def set_cuts(self, cuts: Entries, limits: np.ndarray) -> None:
        """cuts·v ≥ limits must hold at every feasible point."""
        form, count = self._form, len(self.plane_columns)
        self.cuts, self.cut_limits = cuts, limits
        places = np.repeat(np.arange(count), 3)[self._is_entry], self.plane_columns.ravel()[self._is_entry]
        planes = Entries(*places, 0.0, (count, len(form.steps)))
        self._pattern = Entries.stacked([form.matrix, planes, cuts], len(form.steps))
        self._row_upper = np.append(form.row_upper, np.full(count + len(limits), np.inf))
        self._rounding = rounding_of(self._pattern)
        self._shares = EPS * (self._pattern.by_column(None) + _OTHER_ROUNDINGS) / self._rounding

    def rows(self, box: np.ndarray, tangents: np.ndarray, ceiling: float = np.inf) -> Polyhedron:
        """It holds every feasible point of the box whose cost is at most the ceiling."""
        form = self._form
        ends = np.where(self._is_binary, form.box, box)
        planes = [each.at(ends, tangents) for each in self._planes]
        values = np.concatenate([np.zeros((0, 3)), *(values for values, _ in planes)], axis=None)[
            self._is_entry
        ]
        A = self._pattern.with_values(np.concatenate([form.matrix.values, values, self.cuts.values]))
        row_lower = np.concatenate([form.row_lower, *(limits for _, limits in planes), self.cut_limits])
        row_upper = self._row_upper if ceiling == np.inf else np.append(ceiling, self._row_upper[1:])
        return Polyhedron(A, row_lower, row_upper, box[0], box[1])

    def proof(self, rows: Polyhedron, cost: np.ndarray, duals: np.ndarray, far: float = FAR) -> Proof:
        """The one bound, for any duals. With no cost, a positive value proves that the rows have no point."""
        y, A = signed(duals, rows.row_lower, rows.row_upper), rows.A
        terms = A.values * y[A.rows]
        reduced, size = cost + A.by_column(terms), np.abs(cost) + A.by_column(np.abs(terms))
        # A reduced cost has only its own column's rounding. The longer sum after it is over its value.
        error, reach = self._shares * size + np.abs(reduced), np.maximum(-rows.lower, rows.upper)
        if reach.max() <= far:
            value = dual_bound(rows, cost, y, error, self._rounding)
        else:  # on an open column, a share ROUNDING of the terms is to be negligible, and no more
            size = np.where(
                reach == np.inf, np.maximum(min(1, ROUNDING / self._rounding) * size, error), error
            )
            value, error = dual_bound(rows, cost, y, size, self._rounding, far), size
        slopes = np.sign(reduced) * np.maximum(np.abs(reduced) - 2 * max(ROUNDING, self._rounding) * error, 0)
        return Proof(float(value) if value == value else -np.inf, slopes)
