"""The quadratic sections of an MPS file. Each lists entries of a matrix Q, by a convention of its own.

| Section           | Lists        | Adds     |
| QUADOBJ, QSECTION | one triangle | ½ xᵀQx   |
| QMATRIX           | all of Q     | ½ xᵀQx   |
| QCMATRIX          | all of Q     | xᵀQx     |
"""

import math
from typing import NamedTuple

from jaxmp.interfaces.files.model import BadLine, Expression, Variable

HEADINGS = ("QUADOBJ", "QSECTION", "QMATRIX", "QCMATRIX")

# A computed Q is symmetric only up to rounding. A larger difference suggests that a triangle is missing.
_ROUNDING = 1e-12


class _Entry(NamedTuple):
    first: Variable
    second: Variable
    value: float
    line: int


class QuadraticSection:
    """Adds the entries under one heading to `expression`, which is complete after `close`."""

    def __init__(self, heading: str, expression: Expression) -> None:
        self._heading, self._expression = heading, expression
        self._entries: dict[tuple[int, int], _Entry] = {}

    def add(self, first: Variable, second: Variable, value: float, line: int) -> None:
        i, j = first.index, second.index
        if self._heading == "QCMATRIX":  # SCIP writes a diagonal entry as two halves, so repeats are summed
            self._expression.add_product(i, j, value)
            return
        if (i, j) in self._entries:
            raise ValueError(f"the entry of {first.name:.60} and {second.name:.60} is given twice")
        if (j, i) in self._entries and self._heading != "QMATRIX":
            raise ValueError(
                f"{self._heading} takes one triangle, but {first.name:.60} and {second.name:.60} appear in "
                "both orders; if the whole matrix is listed, call the section QMATRIX"
            )
        self._entries[i, j] = _Entry(first, second, value, line)

    def close(self) -> None:
        for (i, j), entry in self._entries.items():
            if self._heading != "QMATRIX":
                self._expression.add_hessian(i, j, entry.value)
            elif i <= j or (j, i) not in self._entries:
                self._expression.add_hessian(i, j, self._symmetric_part(entry))

    def _symmetric_part(self, entry: _Entry) -> float:
        i, j = entry.first.index, entry.second.index
        mirrored = self._value(j, i)
        diagonal = math.sqrt(abs(self._value(i, i))) * math.sqrt(abs(self._value(j, j)))
        if abs(mirrored - entry.value) > _ROUNDING * max(abs(entry.value), diagonal):
            raise BadLine(
                entry.line,
                f"QMATRIX must be symmetric, but its entries for {entry.first.name:.60} and "
                f"{entry.second.name:.60} differ; if only one triangle is listed, call the section QUADOBJ",
            )
        return entry.value + (mirrored - entry.value) / 2

    def _value(self, i: int, j: int) -> float:
        return self._entries[i, j].value if (i, j) in self._entries else 0.0
