"""Arithmetic on float64 data without rounding: fractions, and 60 digits for logarithms and roots."""

import decimal
import math
from fractions import Fraction
from typing import Any

import numpy as np

# Far more than the 16 digits of the data, so that their errors never reach a verdict.
_DIGITS = decimal.Context(prec=60)

# A fraction, or else a float that is infinite or NaN.
Number = Fraction | float


def rational(values: Any) -> np.ndarray:
    """The same finite numbers, as an array of fractions."""
    array = np.asarray(values)
    return np.array([Fraction(value) for value in array.ravel().tolist()], dtype=object).reshape(array.shape)


def number(value: Any) -> Number:
    return Fraction(float(value)) if math.isfinite(value) else float(value)


def affine(matrix: np.ndarray, offsets: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """matrix·x + offsets, and for each row the size of its terms: the sum of their absolute values."""
    values = rational(np.broadcast_to(offsets, len(matrix)))
    sizes = np.abs(values)
    for row, column in np.argwhere(matrix).tolist():
        term = Fraction(matrix[row, column]) * x[column]
        values[row] += term
        sizes[row] += abs(term)
    return values, sizes


def ln(value: Fraction) -> Fraction:
    return Fraction(_DIGITS.ln(_decimal(value)))


def exp(value: Fraction) -> Fraction:
    return Fraction(_DIGITS.exp(_decimal(value)))


def power(base: Fraction, exponent: Number) -> Fraction:
    """A positive base to any power. It is exact for a whole exponent."""
    return base ** int(exponent) if exponent == int(exponent) else exp(Fraction(exponent) * ln(base))


def round_down(value: Fraction) -> float:
    """The greatest float that does not exceed the value."""
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def round_up(value: Fraction) -> float:
    return -round_down(-value)


def solve_linear(augmented: list[list[Fraction]]) -> list[Fraction] | None:
    """Gaussian elimination, in place, on the rows of [A b]. None if A is singular."""
    size = len(augmented)
    for k in range(size):
        pivot = next((i for i in range(k, size) if augmented[i][k]), None)
        if pivot is None:
            return None
        augmented[k], augmented[pivot] = augmented[pivot], augmented[k]
        for i, row in enumerate(augmented):
            if i != k and row[k]:
                multiple = row[k] / augmented[k][k]
                for j in range(k + 1, size + 1):
                    row[j] -= multiple * augmented[k][j]
    return [row[-1] / row[k] for k, row in enumerate(augmented)]


def _decimal(value: Fraction) -> decimal.Decimal:
    return _DIGITS.divide(value.numerator, value.denominator)
