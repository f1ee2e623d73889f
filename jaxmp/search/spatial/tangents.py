"""Where the tangents of a node lie. A table (SLOTS, N) has the points of each output in its column."""

import numpy as np

from jaxmp.form.factorable.form import Factorable
from jaxmp.form.factorable.operation import Touched
from jaxmp.form.factorable.perspective import Perspective
from jaxmp.form.factorable.unary import SLOTS, Unary

_SHARES = np.array([-1, -0.3, 0, 0.3, 1])[:, None]  # of the way from the centre to each end, at first
_OPEN_DISTANCE = 100.0  # times the centre's size, in place of the way to an infinite end


class Tangents:
    """For the outputs that have tangents, in the order of their planes."""

    def __init__(self, form: Factorable) -> None:
        pushes, self._width = form.pushes(), len(form.steps)
        touched = (each.touched(*pushes) for each in form.operations if isinstance(each, Unary | Perspective))
        self.operations: list[Touched] = [each for each in touched if len(each.outputs)]

    def around(self, v: np.ndarray, box: np.ndarray, spread: float = 1.0) -> np.ndarray:
        """The first table, for a point that may be good."""
        table = np.zeros((SLOTS, self._width if self.operations else 0))
        for operation in self.operations:
            (lower, upper), centre = operation.edges(box), operation.points(v, box)
            far = spread * _OPEN_DISTANCE * (1 + np.abs(centre))
            below, above = (np.where(np.isinf(way), far, way) for way in (centre - lower, upper - centre))
            below = np.where(
                operation.atom.is_defined(centre - below), below, centre * (1 - 1 / _OPEN_DISTANCE)
            )
            table[:, operation.outputs] = centre + _SHARES * np.where(_SHARES < 0, below, above)
        return table

    def errors(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        """By how much a tangent at v would cut each output off."""
        errors = np.zeros(self._width)
        for operation in self.operations:
            exact = operation.heights(v, box)
            errors[operation.outputs] = np.fmax(operation.atom.bend * (exact - v[operation.outputs]), 0)
        return errors

    def moved(
        self, table: np.ndarray, v: np.ndarray, box: np.ndarray, wanted: np.ndarray, near: np.ndarray
    ) -> np.ndarray:
        """With a tangent at v for the wanted outputs, in place of that farthest from the LP's point `near`.

        Its two neighbours stay, so that the bound cannot fall, and so does the last toward an open end.
        """
        table = table.copy()
        for operation in self.operations:
            ends = operation.edges(box)
            outputs = operation.outputs
            chosen = wanted[operation.outputs]
            points = np.sort(table[:, outputs], axis=0)
            offsets = table[:, outputs] - operation.points(near, box)
            below, above = np.where(offsets <= 0, offsets, -np.inf), np.where(offsets > 0, offsets, np.inf)
            distances, columns = np.abs(offsets), np.arange(len(outputs))
            is_last = ((table[:, outputs] == points[[0, -1], None]) & np.isinf(ends)[:, None]).any(axis=0)
            distances[is_last] = 0
            distances[below.argmax(axis=0), columns] *= np.isinf(below.max(axis=0))
            distances[above.argmin(axis=0), columns] *= np.isinf(above.min(axis=0))
            table[distances.argmax(axis=0)[chosen], outputs[chosen]] = operation.points(v, box)[chosen]
        return table
