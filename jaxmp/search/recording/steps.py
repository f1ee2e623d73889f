"""The records of a certificate, as bytes. Columns and numbers are those of the table."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.form.table import LARGE, SMALL, Operator, Table

MOST_PASSES = 64  # in one record
_NO_COLUMNS = np.zeros(0, int)


class Combination(NamedTuple):
    """Sets of multipliers, for sums, for products less their centres, and for terms a·φ(t) + b·t."""

    sums: np.ndarray
    y: np.ndarray  # (sets, sums)
    products: np.ndarray = _NO_COLUMNS
    corners: Array = ()  # (3, sets, products): the weights, and the two centres
    terms: np.ndarray = _NO_COLUMNS
    slopes: Array = ()  # (2, sets, terms): a and b

    def step(
        self,
        letter: bytes = b"c",
        wholes: Sequence[Array] = (),
        reals: Sequence[Array] = (),
        cuts: Array = (),
    ) -> bytes:
        """With the numbers that its letter adds, and `cuts` (rounds, 2, terms): new ends for the terms' t."""
        used = self.y.any(axis=0)
        counts = len(self.y), used.sum(), len(self.products), len(self.terms)
        return record(
            letter,
            [counts, self.sums[used], self.products, self.terms, *wholes, len(cuts)],
            [self.y[:, used], self.corners, self.slopes, *reals, cuts],
        )


class Triples(NamedTuple):
    """Each is c₀·ab + c₁·bc + c₂·ca, for three columns less their centres. The arrays are (3, triples)."""

    corners: np.ndarray = np.zeros((3, 0), int)
    coefficients: np.ndarray = np.zeros((3, 0))
    centres: np.ndarray = np.zeros((3, 0))


class Unfolding(NamedTuple):
    """What a quadratic step adds to its combination."""

    products: np.ndarray
    weights: np.ndarray
    triples: Triples
    point: np.ndarray = np.zeros(0)  # an x at which the quadratic is about least; the origin if it is empty

    def step(self, combination: Combination) -> bytes:
        (corners, *numbers), x = self.triples, 1 + np.arange(len(self.point))
        wholes = (len(self.products), corners.shape[1], len(x)), self.products, corners, x
        return combination.step(b"q", wholes, (self.weights, *numbers, self.point))


def record(
    letter: bytes, wholes: Sequence[Array] = (), reals: Sequence[Array] = (), *, is_exact: bool = False
) -> bytes:
    """Unless it `is_exact`, its numbers are only proposals, and those out of range are moved into it."""
    first, second = (np.concatenate([_NO_COLUMNS, *each], axis=None) for each in (wholes, reals))
    if not is_exact:
        second = np.where(np.abs(second) >= SMALL, np.clip(second, -LARGE, LARGE), 0.0)
    head = struct.pack("<cII", letter, len(first), len(second))
    return head + first.astype("<u4").tobytes() + second.astype("<f8").tobytes()


def claim(bound: float, x: np.ndarray | None) -> bytes:
    return record(b"b", reals=[bound, () if x is None else x], is_exact=True)


def definitions(table: Table) -> bytes:
    columns = table.columns[1 + table.n :]
    kinds, lengths = [each.operator for each in columns], [len(each.operands) for each in columns]
    reals = [each.exponent if each.operator is Operator.POWER else each.weights for each in columns]
    return record(
        b"t",
        [(table.n, len(columns)), kinds, lengths, *(each.operands for each in columns)],
        reals,
        is_exact=True,
    )


def propagation(passes: int) -> bytes:
    return b"".join(record(b"p", [min(MOST_PASSES, passes - done)]) for done in range(0, passes, MOST_PASSES))


def division(column: int, position: float) -> bytes:
    return record(b"d", [column], [position])


def zero_product(column: int) -> bytes:
    return record(b"z", [column])


SIGNS, END = record(b"s"), record(b"e")
