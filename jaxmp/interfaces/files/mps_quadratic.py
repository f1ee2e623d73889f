"""The quadratic sections of an MPS file. Each lists entries of a matrix Q, by a convention of its own.

| Section           | Lists        | Adds     |
| QUADOBJ, QSECTION | one triangle | ½ xᵀQx   |
| QMATRIX           | all of Q     | ½ xᵀQx   |
| QCMATRIX          | all of Q     | xᵀQx     |
"""

import math
from typing import NamedTuple

from jaxmp.interfaces.files.model import BadLine, Expression, Variable

_ONE_TRIANGLE = ("QUADOBJ", "QSECTION")
_IF_ASYMMETRIC = {
    "QMATRIX": "if only one triangle is listed, call the section QUADOBJ",
    "QCMATRIX": "list a product in both orders, with half of its coefficient in each",
}
HEADINGS = (*_ONE_TRIANGLE, *_IF_ASYMMETRIC)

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
            self._entries[i, j] = _Entry(first, second, self._value(i, j) + value, line)
            return
        if (i, j) in self._entries:
            raise ValueError(f"the entry of {first.name:.60} and {second.name:.60} is given twice")
        if (j, i) in self._entries and self._heading in _ONE_TRIANGLE:
            raise ValueError(
                f"{self._heading} takes one triangle, but {first.name:.60} and {second.name:.60} appear in "
                "both orders; if the whole matrix is listed, call the section QMATRIX"
            )
        self._entries[i, j] = _Entry(first, second, value, line)

    def close(self) -> None:
        for (i, j), entry in self._entries.items():
            if self._heading in _ONE_TRIANGLE:
                self._expression.add_hessian(i, j, entry.value)
                continue
            self._check_symmetry(entry)
            if self._heading == "QMATRIX" and (i <= j or (j, i) not in self._entries):
                self._expression.add_hessian(i, j, entry.value + (self._value(j, i) - entry.value) / 2)

    def _check_symmetry(self, entry: _Entry) -> None:
        i, j = entry.first.index, entry.second.index
        mirrored = self._value(j, i)
        diagonal = math.sqrt(abs(self._value(i, i))) * math.sqrt(abs(self._value(j, j)))
        if abs(mirrored - entry.value) > _ROUNDING * max(abs(entry.value), diagonal):
            raise BadLine(
                entry.line,
                f"{self._heading} must be symmetric, but its entries for {entry.first.name:.60} and "
                f"{entry.second.name:.60} differ; {_IF_ASYMMETRIC[self._heading]}",
            )

    def _value(self, i: int, j: int) -> float:
        return self._entries[i, j].value if (i, j) in self._entries else 0.0
