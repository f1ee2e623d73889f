"""MILPs with *wide* rows, whose entries differ by many orders of magnitude, as with a big M.

On those HiGHS can cut off feasible points, and no duals would reveal it. So it gets a relaxation without
them. Where its point then breaks such a row, the integers that make the row wide are fixed by branching.
"""

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.tolerances import ACCEPTED, LP_FEASIBILITY
from jaxmp.lp.milp.model import Model, solve
from jaxmp.lp.milp.program import Aim, Mixed
from jaxmp.lp.region import Empty, Region
from jaxmp.lp.rows import WIDE, Rows, with_small_ms, without

_WIDEST = 2.0**22  # the largest ratio of two entries of a row that HiGHS gets
_LOOSENING = 0.05  # of what a point may miss a row by: the second search gets that much more room


def search(model: Model, cost: np.ndarray, aim: Aim, budget: Budget) -> Mixed:
    """As `MixedProgram.search`. With wide rows, a second search tries to refute the first one's bound.

    HiGHS errs on about one such model in 2,000, but on other ones if its tolerance and the limits differ.
    """
    first, rows = _branch(model, cost, aim, budget), model.rows
    if first.bound == -np.inf or not rows.are_wide().any():
        return first
    room = _LOOSENING * model.allowed * rows.sizes()[1]
    looser = model._replace(rows=rows._replace(lower=rows.lower - room, upper=rows.upper + room))
    try:
        second = _branch(looser, cost, aim._replace(tolerance=LP_FEASIBILITY), budget)
        if second.x is not None and cost @ second.x < first.bound - aim.margin:
            x, least = _with_integers_of(second.x, model, cost, budget)  # it may owe its value to the room
            if least + ACCEPTED * np.abs(cost) @ np.abs(second.x) < first.bound - aim.margin:
                return Mixed(x, second.bound)
    except Stop:
        return first._replace(bound=-np.inf)
    return first._replace(bound=min(first.bound, second.bound)) if budget.is_spent() else first


def _with_integers_of(x: np.ndarray, model: Model, cost: np.ndarray, budget: Budget) -> Mixed:
    """The LP that is left when the integers are those of x. Duals prove its bound, to within `ACCEPTED`."""
    box, nothing = np.where(model.is_whole, x, model.box), np.zeros(0)
    rows = _narrowed(model.rows, box, model.is_whole)
    region = Region(np.zeros((0, len(x))), nothing, nothing, box[0], box[1], budget)
    try:
        return Mixed(*region.with_rows(rows.matrix(len(x)), rows.lower, rows.upper).minimize(cost)[:2])
    except Empty:
        return Mixed(None, np.inf)


def _branch(model: Model, cost: np.ndarray, aim: Aim, budget: Budget) -> Mixed:
    """Without a limit, it may stop at the first point that keeps the wide rows."""
    is_wide = model.rows.are_wide()
    ordinary, wide = model.rows.select(~is_wide), model.rows.select(is_wide)
    best, bound, has_limit = None, np.inf, aim.limit < np.inf
    parts = [(model.box, -np.inf)]  # each with the bound that it inherits
    while parts:
        box, inherited = parts.pop()
        rows = ordinary.then(_narrowed(wide, box, model.is_whole)) if is_wide.any() else ordinary
        x, least = solve(rows, box, model.is_whole, cost, aim, budget)
        least = min(max(least, inherited), aim.limit)
        if x is not None:
            found, x = x, np.clip(np.where(model.is_whole, np.round(x), x), *box)
            j = _culprit(wide, model.allowed[is_wide], x, box, model.is_whole) if least < aim.limit else None
            if j is None and least < aim.limit:
                j = _most_rounded(model, x, found, box)
            if j is not None:
                parts += [(part, least) for part in _around(box, j, x[j])]
                least = np.inf
            elif best is None or cost @ x < cost @ best:
                best, aim = x, aim._replace(limit=min(aim.limit, max(least, cost @ x)))
        bound = min(bound, least)
        if budget.is_spent() or (best is not None and not has_limit):
            break
    return Mixed(best, min([bound, *(inherited for _, inherited in parts)]))


def _narrowed(given: Rows, box: np.ndarray, is_whole: np.ndarray) -> Rows:
    """Upper limits alone, which every whole point of the box keeps if it keeps these rows."""
    rows = given.then(given._replace(values=-given.values, upper=-given.lower))
    rows = rows._replace(lower=np.full(len(rows.lower), -np.inf)).select(rows.upper < np.inf)
    rows = without(rows, (box[0] == box[1])[rows.columns], box)
    rows = with_small_ms(rows, box, is_whole)
    rows = without(rows, _WIDEST * np.abs(rows.values) < rows.sizes()[1][rows.rows], box)
    return rows.select(rows.upper < np.inf)


def _culprit(
    wide: Rows, shares: np.ndarray, x: np.ndarray, box: np.ndarray, is_whole: np.ndarray
) -> int | None:
    """An integer to branch on, if x breaks a row in which the large or the small entries are of integers."""
    terms, free = wide.values * x[wide.columns], wide.only((box[0] < box[1])[wide.columns])
    excess = np.maximum(wide.sums(terms) - wide.upper, wide.lower - wide.sums(terms))
    least, largest = free.sizes()
    allowed = shares * wide.sums(np.abs(terms)) + LP_FEASIBILITY * least
    digits = np.where(is_whole, np.log1p(box[1] - box[0]), np.inf)
    for i in np.flatnonzero((excess > allowed) & (largest > WIDE * least)):
        _, columns, values, *_ = free.only(free.rows == i)
        columns = columns[np.argsort(-np.abs(values))]
        count = np.count_nonzero(values**2 > least[i] * largest[i])
        fewer = min(columns[:count], columns[count:], key=lambda group: digits[group].sum())
        if digits[fewer].sum() < np.inf:
            return int(fewer[0])
    return None


def _most_rounded(model: Model, x: np.ndarray, found: np.ndarray, box: np.ndarray) -> int | None:
    """An integer to branch on, if HiGHS's point keeps a row only by being not quite whole."""
    rows = model.rows
    terms, moves = rows.values * x[rows.columns], np.abs(rows.values * (x - found)[rows.columns])
    excess = np.maximum(rows.sums(terms) - rows.upper, rows.lower - rows.sums(terms))
    is_rigid = rows.sums(~model.is_whole[rows.columns]) == 0  # no continuous variable can mend it
    is_broken = is_rigid & (excess > model.allowed * rows.sums(np.abs(terms)))
    moves *= is_broken[rows.rows] & (box[0] < box[1])[rows.columns]
    return int(rows.columns[np.argmax(moves)]) if moves.any() else None


def _around(box: np.ndarray, j: int, value: float) -> list[np.ndarray]:
    """The parts of the box under, over and at that value of one integer."""
    parts = []
    for lower, upper in (box[0, j], value - 1), (value + 1, box[1, j]), (value, value):
        if lower <= upper:
            parts.append(box.copy())
            parts[-1][:, j] = lower, upper
    return parts
