"""MILPs with *wide* rows, whose entries differ by many orders of magnitude, as with a big M.

On those HiGHS can cut off feasible points, and no duals would reveal it. So it gets a relaxation without
them. Where its point then breaks such a row, the integers that make the row wide are fixed by branching.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import EPS, LP_FEASIBILITY
from jaxmp.lp.mixed import Aim, Mixed, MixedProgram

# Ratios of a row's largest entry to its least. With presolve, HiGHS errs from 1e6 on.
_WIDE, _WIDEST = 1e4, 2.0**22
_WIDE_TOLERANCE = 1e-7  # HiGHS's, if any row is wide. With a tighter one it errs even on what is left of them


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
        return largest > _WIDE * least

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

    def rounding(self, terms: np.ndarray) -> np.ndarray:
        """Of the upper limits less the sums of these terms."""
        return EPS * (self.sums(terms != 0) + 1) * (self.sums(np.abs(terms)) + np.abs(self.upper))


class Model(NamedTuple):
    rows: Rows
    allowed: np.ndarray  # by how much of its terms a point may miss each row
    box: np.ndarray  # (2, columns)
    is_whole: np.ndarray

    def tolerance(self) -> float:
        """The one that HiGHS works to."""
        return _WIDE_TOLERANCE if self.rows.are_wide().any() else LP_FEASIBILITY


def search(model: Model, cost: np.ndarray, aim: Aim, budget: Budget) -> Mixed:
    """As `MixedProgram.search`. Without a limit, it may stop at the first point that keeps the wide rows."""
    is_wide, integers = model.rows.are_wide(), np.flatnonzero(model.is_whole)
    ordinary, wide = model.rows.select(~is_wide), model.rows.select(is_wide)
    best, bound, has_limit = None, np.inf, aim.limit < np.inf
    parts = [(model.box, -np.inf)]  # each with the bound that it inherits
    while parts:
        box, inherited = parts.pop()
        rows = ordinary.then(_narrowed(wide, box, model.is_whole)) if is_wide.any() else ordinary
        aim = aim._replace(may_presolve=not rows.are_wide().any())
        x, least = _program(rows, box, budget).search(cost, integers, aim)
        least = min(max(least, inherited), aim.limit)
        if x is not None:
            x = np.clip(np.where(model.is_whole, np.round(x), x), *box)
            j = _culprit(wide, model.allowed[is_wide], x, box, model.is_whole) if least < aim.limit else None
            if j is not None:
                parts += [(part, least) for part in _around(box, j, x[j])]
                least = np.inf
            elif best is None or cost @ x < cost @ best:
                best, aim = x, aim._replace(limit=min(aim.limit, max(least, cost @ x)))
        bound = min(bound, least)
        if budget.is_spent() or (best is not None and not has_limit):
            break
    return Mixed(best, min([bound, *(inherited for _, inherited in parts)]))


def _program(rows: Rows, box: np.ndarray, budget: Budget) -> MixedProgram:
    """No row is left small. A wide one gets entries on both sides of 1, unless its limit would get large."""
    least, largest = rows.sizes()
    centred = np.clip(np.abs(rows.upper) / _WIDE, np.sqrt(least * largest), largest)
    sizes = np.where(largest > _WIDE * least, centred, np.minimum(largest, 1.0))
    factors = 1 / matrices.power_of_two(sizes)
    matrix = sp.csr_array((rows.values * factors[rows.rows], rows[:2]), (len(factors), box.shape[1]))
    return MixedProgram(matrix, rows.lower * factors, rows.upper * factors, box[0], box[1], budget)


def _narrowed(wide: Rows, box: np.ndarray, is_whole: np.ndarray) -> Rows:
    """Upper limits alone, which every whole point of the box keeps if it keeps these rows."""
    rows = wide.then(wide._replace(values=-wide.values, upper=-wide.lower))
    rows = rows._replace(lower=np.full(len(rows.lower), -np.inf)).select(rows.upper < np.inf)
    rows = _tightened(_without(rows, (box[0] == box[1])[rows.columns], box), box, is_whole)
    rows = _without(rows, _WIDEST * np.abs(rows.values) < rows.sizes()[1][rows.rows], box)
    return rows.select(rows.upper < np.inf)


def _without(rows: Rows, dropped: np.ndarray, box: np.ndarray) -> Rows:
    """The limits make room for the least that the dropped entries can add."""
    terms = np.where(dropped, (rows.values * box[:, rows.columns]).min(axis=0), 0.0)
    margins = np.where(rows.sums(terms != 0) > 0, rows.rounding(terms), 0.0)
    return rows.only(~dropped)._replace(upper=rows.upper - rows.sums(terms) + margins)


def _tightened(rows: Rows, box: np.ndarray, is_whole: np.ndarray) -> Rows:
    """An integer's entry need not be larger than the most by which its row can fail: one step ends that."""
    ends = np.where(rows.values > 0, box[1, rows.columns], box[0, rows.columns])
    margins = rows.rounding(rows.values * ends)
    excess = rows.sums(rows.values * ends) - rows.upper + margins
    is_cut = is_whole[rows.columns] & (np.abs(rows.values) > excess[rows.rows]) & (excess > 0)[rows.rows]
    values = np.where(is_cut, np.sign(rows.values) * excess[rows.rows], rows.values)
    upper = rows.upper - rows.sums(np.where(is_cut, (rows.values - values) * ends, 0.0))
    upper = np.where(excess <= 0, np.inf, np.where(rows.sums(is_cut) > 0, upper + margins, upper))
    return rows._replace(values=values, upper=upper)


def _culprit(
    wide: Rows, shares: np.ndarray, x: np.ndarray, box: np.ndarray, is_whole: np.ndarray
) -> int | None:
    """An integer to branch on, if x breaks a row in which the large or the small entries are of integers."""
    terms, free = wide.values * x[wide.columns], wide.only((box[0] < box[1])[wide.columns])
    excess = np.maximum(wide.sums(terms) - wide.upper, wide.lower - wide.sums(terms))
    least, largest = free.sizes()
    allowed = shares * wide.sums(np.abs(terms)) + LP_FEASIBILITY * least
    digits = np.where(is_whole, np.log1p(box[1] - box[0]), np.inf)
    for i in np.flatnonzero((excess > allowed) & (largest > _WIDE * least)):
        _, columns, values, *_ = free.only(free.rows == i)
        columns = columns[np.argsort(-np.abs(values))]
        count = np.count_nonzero(values**2 > least[i] * largest[i])
        fewer = min(columns[:count], columns[count:], key=lambda group: digits[group].sum())
        if digits[fewer].sum() < np.inf:
            return int(fewer[0])
    return None


def _around(box: np.ndarray, j: int, value: float) -> list[np.ndarray]:
    """The parts of the box under, over and at that value of one integer."""
    parts = []
    for lower, upper in (box[0, j], value - 1), (value + 1, box[1, j]), (value, value):
        if lower <= upper:
            parts.append(box.copy())
            parts[-1][:, j] = lower, upper
    return parts
