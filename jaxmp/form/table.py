"""The columns of a certificate, in the user's units, and where a factorable form stands among them."""

import enum
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

ONE = 0  # the column of the constant. x follows it
SMALL, LARGE = 1e-50, 1e50  # the sizes that a certificate's numbers may have, besides 0

Linear = dict[int, float | Fraction]  # exact weights, by column


class Uncertifiable(Exception):
    """Its text says why."""


class Operator(enum.IntEnum):
    """Certificates hold these numbers."""

    VARIABLE = 0
    SUM = 1
    PRODUCT = 2
    QUOTIENT = 3
    POWER = 4
    EXP = 5
    LOG = 6
    ENTROPY = 7
    ABS = 8


_OPERATIONS: dict[Operator, Callable[[float, float, float], float]] = {
    Operator.PRODUCT: lambda u, v, _: u * v,
    Operator.QUOTIENT: lambda u, v, _: u / v,
    Operator.POWER: lambda u, _, p: np.power(max(u, 0) if p % 1 else u, p),
    Operator.EXP: lambda u, *_: np.exp(u),
    Operator.LOG: lambda u, *_: np.log(max(u, 0)),
    Operator.ENTROPY: lambda u, *_: u * np.log(u) if u > 0 else 0.0,
    Operator.ABS: lambda u, *_: abs(u),
}


class Column(NamedTuple):
    """An operand of a sum comes again if one float cannot hold its weight."""

    operator: Operator
    operands: np.ndarray
    weights: np.ndarray = np.zeros(0)
    exponent: float = 1.0
    is_integer: bool = False


class Table:
    """Equal operations are made once. Their operands are variables or sums."""

    def __init__(self, is_integer: np.ndarray) -> None:
        self.n, nothing = len(is_integer), np.zeros(0, int)
        self.columns = [
            Column(Operator.VARIABLE, nothing, is_integer=each) for each in [True, *is_integer.tolist()]
        ]
        self._known: dict[object, int] = {}

    def sum_of(self, operands: np.ndarray, weights: np.ndarray) -> int:
        """A new column."""
        operands, weights = operands[weights != 0], weights[weights != 0]
        if not ((np.abs(weights) >= SMALL) & (np.abs(weights) <= LARGE)).all():
            raise Uncertifiable(f"the size of a coefficient is not between {SMALL:g} and {LARGE:g}")
        is_integer = not (weights % 1).any() and all(self.columns[j].is_integer for j in operands.tolist())
        self.columns.append(Column(Operator.SUM, operands, weights, is_integer=is_integer))
        return len(self.columns) - 1

    def sum(self, linear: Linear) -> int:
        entries = [(j, part) for j, weight in linear.items() for part in _as_floats(weight)]
        operands, weights = np.array(entries).reshape(-1, 2).T
        return self.sum_of(operands.astype(int), weights)

    def linear(self, column: int) -> Linear:
        """Of a sum."""
        _, operands, weights, *_ = self.columns[column]
        return combined(
            [({j: weight}, 1.0) for j, weight in zip(operands.tolist(), weights.tolist(), strict=True)]
        )

    def operand(self, linear: Linear) -> int:
        if list(linear.values()) == [1] and ONE < (j := max(linear)) <= self.n:
            return j
        if (key := frozenset(linear.items())) not in self._known:
            self._known[key] = self.sum(linear)
        return self._known[key]

    def operation(self, operator: Operator, *operands: int, exponent: float = 1.0) -> int:
        if operator is Operator.PRODUCT and operands[0] == operands[1]:
            return self.operation(Operator.POWER, operands[0], exponent=2.0)
        operands = tuple(sorted(operands)) if operator is Operator.PRODUCT else operands
        if (key := (operator, operands, exponent)) not in self._known:
            is_integer = operator is Operator.PRODUCT or exponent == 2
            is_integer &= all(self.columns[j].is_integer for j in operands)
            self._known[key] = len(self.columns)
            self.columns.append(
                Column(operator, np.array(operands), exponent=exponent, is_integer=is_integer)
            )
        return self._known[key]

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of all the columns, roughly. One under `SMALL` is 0, and an operand is kept within its domain."""
        values = np.pad(np.append(1.0, x), (0, len(self.columns) - 1 - self.n))
        for j, (operator, operands, weights, p, _) in enumerate(self.columns):
            if operator is Operator.SUM:
                values[j] = weights @ values[operands]
            elif operator is not Operator.VARIABLE:
                values[j] = _OPERATIONS[operator](values[operands[0]], values[operands[-1]], p)
            values[j] *= not abs(values[j]) < SMALL
        return values

    def monomial(self, i: int, j: int) -> int:
        """For two variables, either of which may be the constant."""
        return max(i, j) if ONE in (i, j) else self.operation(Operator.PRODUCT, i, j)


class Chart(NamedTuple):
    """From a form to the table. A column there is its unit times the form's, but for a logarithm's offset."""

    columns: np.ndarray
    units: np.ndarray  # powers of two, except for the output of a power
    sums: np.ndarray  # the column of each row
    factors: np.ndarray  # which is that multiple of its sum's terms


def combined(parts: list[tuple[Linear, float | Fraction]]) -> Linear:
    """The sum of each times its weight."""
    total: Linear = {}
    for linear, weight in parts:
        for j, own in linear.items():
            term = exact_product(weight, own)
            total[j] = Fraction(total[j]) + Fraction(term) if j in total else term
    return {j: weight for j, weight in total.items() if weight}


def exact_product(a: float | Fraction, b: float | Fraction) -> float | Fraction:
    return b if a == 1 else a if b == 1 else Fraction(a) * Fraction(b)


def _as_floats(weight: float | Fraction) -> list[float]:
    """Whose exact sum it is."""
    if not (SMALL <= weight <= LARGE or -LARGE <= weight <= -SMALL):
        raise Uncertifiable(f"the size of a coefficient is not between {SMALL:g} and {LARGE:g}")
    leading = float(weight)
    return [leading] if leading == weight else [leading, *_as_floats(Fraction(weight) - Fraction(leading))]
