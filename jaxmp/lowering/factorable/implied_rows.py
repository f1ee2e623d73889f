"""Linear rows multiplied by variables (Sherali and Adams), where the model has the products already.

An equality is multiplied by the variable itself, and an inequality by its distance from each bound.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate
from jaxmp.base.entries import Entries, matches
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.tolerances import FAR
from jaxmp.lowering.factorable.monomials import Monomials

_NEW_SHARE = 0.25  # of an equality's products, which may be new to the model
_MOST_PAIRS = 2_000_000  # of an entry and a product, that are looked through
_ENTRIES_PER_PRODUCT = 12  # that the new rows may have in all: as many as McCormick's planes have


class Implied(NamedTuple):
    """lower ≤ monomials + linear·x ≤ upper. Entries of `linear` come with their rounding errors, as more."""

    monomials: Monomials
    linear: Entries
    lower: np.ndarray
    upper: np.ndarray


def implied_rows(
    region: Polyhedron, rounding: np.ndarray, known: Monomials, is_binary: np.ndarray
) -> Implied:
    """For a region whose matrix is `Entries`, with rows that are equalities or have only an upper limit.

    Each new row inherits the room for its own row's `rounding`.
    """
    A, n = region.A, len(is_binary)
    rows, variables = pairs_to_multiply(region, known.only(known.right < n), is_binary)
    is_equality = (region.row_lower == region.row_upper)[rows]
    # sign·(a·x − b)(v − end) ≤ 0
    ends = np.append(
        np.where(is_equality, 0.0, region.lower[variables]),
        np.where(is_equality, np.inf, region.upper[variables]),
    )
    kept = np.abs(ends) <= FAR
    signs, ends = np.repeat([1.0, -1.0], len(rows))[kept], ends[kept]
    rows, variables, is_equality = (np.tile(each, 2)[kept] for each in (rows, variables, is_equality))
    new, places = matches(rows, A.rows)
    columns, slopes, limits = A.columns[places], signs[new] * A.values[places], signs * region.row_upper[rows]
    monomials = Monomials(
        new, np.minimum(columns, variables[new]), np.maximum(columns, variables[new]), slopes
    )
    parts = [(new, columns, each) for each in accurate.two_product(-slopes, ends[new])]
    linear = Entries.joined([*parts, (np.arange(len(rows)), variables, -limits)], (len(rows), n))
    spans = np.maximum(region.upper[variables] - ends, ends - region.lower[variables])
    room = rounding[rows] * np.minimum(spans, FAR)
    return Implied(monomials, linear, np.where(is_equality, -room, -np.inf), room - limits * ends)


def pairs_to_multiply(
    region: Polyhedron, known: Monomials, is_binary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the variables to multiply: equalities first, and then the shortest rows."""
    A, n, binaries = region.A, len(is_binary), np.flatnonzero(is_binary)
    keys = np.unique(
        np.concatenate([known.left * n + known.right, known.right * n + known.left, binaries * (n + 1)])
    )
    (first, second), lengths = np.divmod(keys, n), A.by_row(None)
    work = A.by_row(np.bincount(first, minlength=n)[A.columns])
    order = np.argsort(work, kind="stable")
    is_usable = (lengths > 1) & np.isfinite(region.row_upper)
    is_usable[order[np.cumsum(work[order]) > _MOST_PAIRS]] = False
    A = A.only(is_usable[A.rows])
    i, j = matches(A.columns, first)
    pairs, counts = np.unique(A.rows[i] * n + second[j], return_counts=True)
    rows, variables = np.divmod(pairs, n)
    is_equality = (region.row_lower == region.row_upper)[rows]
    fits = np.flatnonzero(lengths[rows] - counts <= is_equality * _NEW_SHARE * lengths[rows])
    fits = fits[np.lexsort((lengths[rows[fits]], ~is_equality[fits]))]
    entries = np.where(is_equality, 1, 4)[fits] * lengths[rows[fits]]
    fits = fits[np.cumsum(entries) <= _ENTRIES_PER_PRODUCT * len(keys) / 2]
    return rows[fits], variables[fits]
