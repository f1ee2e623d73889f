"""The form as a smooth program in the x and t that a box leaves free, for the local solver."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.entries import Entries, matches
from jaxmp.form.factorable.form import Factorable, Role

_FIXED = 1e-10  # a narrower range is one point


class Linearised(NamedTuple):
    v: np.ndarray
    gradient: np.ndarray
    values: np.ndarray  # of the rows
    jacobian: Entries


class Smooth:
    """Minimise the cost over u, within `box` (2, ·), with the rows' values within `limits` (2, ·).

    Rows that hold no free column are left out.
    """

    def __init__(self, form: Factorable, box: np.ndarray, v: np.ndarray) -> None:
        """The other columns stay as in v."""
        self._form, self._v = form, v
        self.free = np.flatnonzero((box[1] - box[0] > _FIXED)[: form.inputs])
        places, self.box = np.full(len(v), -1), box[:, self.free]
        places[self.free] = np.arange(len(self.free))
        # Each column depends on some free ones: an input on itself, and an output on its arguments.
        outputs, arguments = _joined(2, [(each.outputs, each.arguments) for each in form.operations])
        columns, variables = np.append(outputs, self.free), places[np.append(arguments, self.free)]
        A = form.matrix.select(form.roles != Role.IMPLIED)
        entries, slots = matches(A.columns, np.where(variables < 0, -1, columns))
        is_used = np.bincount(A.rows[entries], minlength=A.shape[0]) > 0
        is_used[0] = True
        self.rows = np.flatnonzero(form.roles != Role.IMPLIED)[is_used][1:]
        self.limits, self._A = np.array([form.row_lower, form.row_upper])[:, self.rows], A.select(is_used)
        rows, shape = (np.cumsum(is_used) - 1)[A.rows[entries]], (len(self.rows) + 1, len(self.free))
        self._chain, self._slots = Entries(rows, variables[slots], A.values[entries], shape), slots
        self._first_row = int(np.searchsorted(rows, 1))
        outputs, left, right = _joined(
            3, [(each.outputs, *each.arguments[np.array(each.bends)]) for each in form.operations]
        )
        self._bent = np.flatnonzero((places[left] >= 0) & (places[right] >= 0))
        self._bends = places[left[self._bent]], places[right[self._bent]], outputs[self._bent]

    def at(self, u: np.ndarray) -> Linearised:
        form, inputs, chain, first = self._form, self._v.copy(), self._chain, self._first_row
        inputs[self.free] = u
        v = form.completed(inputs)
        slopes = np.concatenate([*(each.slopes(v) for each in form.operations), np.ones(len(u))], axis=None)
        values = chain.values * slopes[self._slots]
        jacobian = Entries(
            chain.rows[first:] - 1, chain.columns[first:], values[first:], (len(self.rows), len(u))
        )
        return Linearised(
            v, 1.0 * np.bincount(chain.columns[:first], values[:first], len(u)), (self._A @ v)[1:], jacobian
        )

    def hessian(self, v: np.ndarray, weight: float, y: np.ndarray) -> Entries:
        """Of weight·cost + y·rows."""
        prices, (left, right, outputs) = np.append(weight, y) @ self._A, self._bends
        curvatures = np.concatenate(
            [np.zeros(0), *(each.curvatures(v) for each in self._form.operations)], axis=None
        )
        return Entries(left, right, prices[outputs] * curvatures[self._bent], (len(self.free),) * 2)


def _joined(count: int, groups: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """So many flat lists of columns, from arrays that are broadcast within each group."""
    alike = [np.broadcast_arrays(*group) for group in groups]
    return [np.concatenate([np.zeros(0, int), *(each[i].ravel() for each in alike)]) for i in range(count)]
