"""Rows as lists of their entries, and what a box on x allows to be taken out of them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import accurate

# A row is *wide* if its largest entry is over this many times its least. HiGHS needs other settings then.
WIDE = 1e4


class Rows(NamedTuple):
    """lower ≤ Ax ≤ upper, with the nonzero entries of A listed."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, terms, len(self.lower))

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's least and largest magnitude, or 1 if it has no entry."""
        least, largest = np.full(len(self.lower), np.inf), np.zeros(len(self.lower))
        np.minimum.at(least, self.rows, np.abs(self.values))
        np.maximum.at(largest, self.rows, np.abs(self.values))
        return np.where(largest > 0, least, 1.0), np.where(largest > 0, largest, 1.0)

    def are_wide(self) -> np.ndarray:
        least, largest = self.sizes()
        return largest > WIDE * least

    def only(self, entries: np.ndarray) -> "Rows":
        return self._replace(
            rows=self.rows[entries], columns=self.columns[entries], values=self.values[entries]
        )

    def select(self, chosen: np.ndarray) -> "Rows":
        part = self.only(chosen[self.rows])
        return Rows((np.cumsum(chosen) - 1)[part.rows], *part[1:3], self.lower[chosen], self.upper[chosen])

    def then(self, more: "Rows") -> "Rows":
        more = more._replace(rows=more.rows + len(self.lower))
        return Rows(*map(np.concatenate, zip(self, more, strict=True)))

    def matrix(self, n: int) -> sp.csr_array:
        return sp.csr_array((self.values, (self.rows, self.columns)), (len(self.lower), n))


def without(rows: Rows, dropped: np.ndarray, box: np.ndarray) -> Rows:
    """The upper limits make room for the least that the dropped entries can add."""
    return rows.only(~dropped)._replace(upper=_room(rows.only(dropped), box))


def with_small_ms(rows: Rows, box: np.ndarray, is_integer: np.ndarray) -> Rows:
    """The same integer points of the box keep these upper limits, with each big M as small as it can be.

    An integer's entry need not exceed the most by which its row can fail, since one step then ends that.
    """
    excess = _room(rows._replace(values=-rows.values, upper=-rows.upper), box)
    is_cut = is_integer[rows.columns] & (np.abs(rows.values) > excess[rows.rows]) & (excess > 0)[rows.rows]
    values = np.where(is_cut, np.sign(rows.values) * excess[rows.rows], rows.values)
    # The row stays what it was where these integers are at their worst ends.
    upper = _room(rows.only(is_cut), box[::-1])
    upper = _room(rows._replace(values=-values, upper=upper).only(is_cut), box)
    return rows._replace(values=values, upper=np.where(excess <= 0, np.inf, upper))


def _room(rows: Rows, box: np.ndarray) -> np.ndarray:
    """Each upper limit less its row's least value on the box, rounded up, however much they cancel."""
    ends, places = box.ravel(), rows.columns + box.shape[1] * (rows.values < 0)
    is_open = np.isinf(rows.upper) | (rows.sums(np.isinf(ends[places])) > 0)
    terms = rows._replace(columns=places).matrix(len(ends))
    ends, upper = np.where(np.isinf(ends), 0.0, ends), np.where(is_open, 0.0, rows.upper)
    room, rest = accurate.two_sum(*accurate.affine_parts(terms, -ends, upper))
    room = np.where(rest > 0, np.nextafter(room, np.inf), room)
    return np.where(is_open, np.where(rows.upper == -np.inf, -np.inf, np.inf), room)
