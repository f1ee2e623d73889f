"""Products of powers of affine functions, and their arithmetic.

Zero has one form: a row has no entry for it, no factor has it as an exponent, and a product with that
coefficient has no factors. Nothing else becomes zero, however small it gets.
"""

import math
import sys
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

Row = dict[int, float]  # the nonzero coefficients by column: 0 for the constant, and 1 + j for x[j]


class Factor(NamedTuple):
    row: Row  # affine
    exponent: float
    may_be_negative: bool = True  # False once it has been under a root, a logarithm or the like


class Monomial(NamedTuple):
    """coefficient × the product of the factors, or the logarithm of that."""

    coefficient: float
    factors: tuple[Factor, ...] = ()
    is_logarithm: bool = False

    def times(self, other: "Monomial") -> "Monomial":
        if not (self.coefficient and other.coefficient):
            return Monomial(0.0)
        if not _is_in_range(coefficient := self.coefficient * other.coefficient):
            return self._with_size_as_factor().times(other._with_size_as_factor())
        return Monomial(coefficient, self.factors + other.factors)

    def power(self, exponent: float) -> "Monomial":
        """Raises `ZeroDivisionError` for a negative power of 0."""
        if not (self.coefficient and exponent):
            return Monomial(0.0**exponent)
        if not _is_in_range(coefficient := float(np.float64(self.coefficient) ** exponent)):
            return self._with_size_as_factor().power(exponent)
        return Monomial(
            coefficient, tuple(Factor(row, own * exponent, may) for row, own, may in self.factors)
        )

    def never_negative(self) -> "Monomial":
        return self._replace(factors=tuple(Factor(row, own, False) for row, own, _ in self.factors))

    def key(self) -> Hashable:
        """The same for terms that differ only in the order of their factors."""
        factors = sorted((key_of(row), exponent, may) for row, exponent, may in self.factors)
        return self.coefficient, tuple(factors), self.is_logarithm

    def _with_size_as_factor(self) -> "Monomial":
        """The solver multiplies factors by adding logarithms, which neither underflow nor overflow."""
        size = Factor({0: abs(self.coefficient)}, 1.0)
        return Monomial(math.copysign(1, self.coefficient), (*self.factors, size))


def key_of(row: Row) -> tuple[tuple[int, float], ...]:
    return tuple(sorted(row.items()))


def negated(row: Row) -> Row:
    return {j: -value for j, value in row.items()}


def _is_in_range(value: float) -> bool:
    """Whether float64 holds it with all its digits."""
    return sys.float_info.min <= abs(value) < math.inf
