"""MILPs with *wide* rows, whose entries differ by many orders of magnitude, as with a big M.

On those HiGHS can cut off feasible points, and no duals would reveal it. So it gets a relaxation without
them. Where its point then breaks such a row, the integers that make the row wide are fixed by branching.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.tolerances import ACCEPTED, LP_FEASIBILITY
from jaxmp.form.form import Box, Ends
from jaxmp.lp.milp.model import IntegerModel, solve
from jaxmp.lp.milp.program import Aim, Mixed
from jaxmp.lp.region import Empty, Region
from jaxmp.lp.rows import WIDE, Rows, with_small_ms, without
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Node, Report, Split
from jaxmp.search.tree import Tree

_WIDEST = 2.0**22  # the largest ratio of two entries of a row that HiGHS gets
_LOOSENING = 0.05  # of what a point may miss a row by: the second search gets that much more room


def search(model: IntegerModel, cost: np.ndarray, aim: Aim, budget: Budget) -> Mixed:
    """As `MixedProgram.search`. With wide rows, a second search tries to refute the first one's bound.

    HiGHS errs on about one such model in 2,000, but on other ones if its tolerance and the limits differ.
    """
    first, rows = _branch(model, cost, aim, budget), model.rows
    if first.bound == -np.inf or not model.is_wide.any():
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


def _with_integers_of(x: np.ndarray, model: IntegerModel, cost: np.ndarray, budget: Budget) -> Mixed:
    """The LP that is left when the integers are those of x. Duals prove its bound, to within `ACCEPTED`."""
    box, nothing = np.where(model.is_integer, x, model.box), np.zeros(0)
    rows = _narrowed(model.rows, box, model.is_integer)
    region = Region(np.zeros((0, len(x))), nothing, nothing, box[0], box[1], budget)
    try:
        return Mixed(*region.with_rows(rows.matrix(len(x)), rows.lower, rows.upper).minimize(cost)[:2])
    except Empty:
        return Mixed(None, np.inf)


def _branch(model: IntegerModel, cost: np.ndarray, aim: Aim, budget: Budget) -> Mixed:
    """Depth first. Without a limit, it may stop at the first point that keeps the wide rows."""
    fixing = _Fixing(model, cost, aim, budget, aim.limit)
    tree = Tree(
        fixing, [_WithoutWideRows()], [Node(Box(Ends(*model.box), Ends(*np.zeros((2, 0)))))], memory_limit=0
    )
    tree.step()
    while not (tree.is_finished() or fixing.is_over()):
        tree.step()
    return Mixed(fixing.best, tree.bound)


@dataclasses.dataclass
class _Fixing:
    """One such search. Its nodes are parts of one node's MILP, so they have a budget of their own."""

    model: IntegerModel
    cost: np.ndarray
    aim: Aim
    outer_budget: Budget
    cutoff: float
    best: np.ndarray | None = None
    budget: Budget = dataclasses.field(default_factory=Budget)
    scribe = None

    def is_over(self) -> bool:
        return self.outer_budget.is_spent() or (self.best is not None and self.aim.limit == np.inf)


class _WithoutWideRows(Bounder[None]):
    """HiGHS's bound on a box of the model's columns, where the wide rows are narrowed to that box."""

    name = "milp"

    def bound_one(self, search: Any, state: None, node: Node) -> Report | None:
        """The node is split if HiGHS's point breaks a row."""
        model, cost, box = search.model, search.cost, np.array(node.box.x)
        if search.budget.rounds > 1 and search.is_over():
            return None
        is_wide, aim = model.is_wide, search.aim._replace(limit=search.cutoff)
        rows, wide = model.rows.select(~is_wide), model.rows.select(is_wide)
        rows = rows.then(_narrowed(wide, box, model.is_integer)) if is_wide.any() else rows
        found, least = solve(rows, box, model.is_integer, cost, aim, search.outer_budget)
        least = min(max(least, node.bound), aim.limit)
        if found is None:
            return Report(least)
        x = np.clip(np.where(model.is_integer, np.round(found), found), *box)
        j = _culprit(wide, model.allowed[is_wide], x, box, model.is_integer) if least < aim.limit else None
        if j is None and least < aim.limit:
            j = _most_rounded(model, x, found, box)
        if j is not None:
            pieces = (x[j], x[j]), (x[j] + 1, box[1, j]), (box[0, j], x[j] - 1)
            return Report(least, split=Split("x", j, pieces))
        if search.best is None or cost @ x < cost @ search.best:
            search.best, search.cutoff = x, min(search.cutoff, max(least, cost @ x))
        return Report(least)


def _narrowed(given: Rows, box: np.ndarray, is_integer: np.ndarray) -> Rows:
    """Upper limits alone, which every integer point of the box keeps if it keeps these rows."""
    rows = given.then(given._replace(values=-given.values, upper=-given.lower))
    rows = rows._replace(lower=np.full(len(rows.lower), -np.inf)).select(rows.upper < np.inf)
    rows = without(rows, (box[0] == box[1])[rows.columns], box)
    rows = with_small_ms(rows, box, is_integer)
    rows = without(rows, _WIDEST * np.abs(rows.values) < rows.sizes()[1][rows.rows], box)
    return rows.select(rows.upper < np.inf)


def _culprit(
    wide: Rows, shares: np.ndarray, x: np.ndarray, box: np.ndarray, is_integer: np.ndarray
) -> int | None:
    """An integer to branch on, if x breaks a row in which the large or the small entries are of integers."""
    terms, free = wide.values * x[wide.columns], wide.only((box[0] < box[1])[wide.columns])
    excess = np.maximum(wide.sums(terms) - wide.upper, wide.lower - wide.sums(terms))
    least, largest = free.sizes()
    allowed = shares * wide.sums(np.abs(terms)) + LP_FEASIBILITY * least
    digits = np.where(is_integer, np.log1p(box[1] - box[0]), np.inf)
    for i in np.flatnonzero((excess > allowed) & (largest > WIDE * least)):
        _, columns, values, *_ = free.only(free.rows == i)
        columns = columns[np.argsort(-np.abs(values))]
        count = np.count_nonzero(values**2 > least[i] * largest[i])
        fewer = min(columns[:count], columns[count:], key=lambda group: digits[group].sum())
        if digits[fewer].sum() < np.inf:
            return int(fewer[0])
    return None


def _most_rounded(model: IntegerModel, x: np.ndarray, found: np.ndarray, box: np.ndarray) -> int | None:
    """An integer to branch on, if HiGHS's point keeps a row only by being not quite whole."""
    rows = model.rows
    terms, moves = rows.values * x[rows.columns], np.abs(rows.values * (x - found)[rows.columns])
    excess = np.maximum(rows.sums(terms) - rows.upper, rows.lower - rows.sums(terms))
    is_rigid = rows.sums(~model.is_integer[rows.columns]) == 0  # no continuous variable can mend it
    is_broken = is_rigid & (excess > model.allowed * rows.sums(np.abs(terms)))
    moves *= is_broken[rows.rows] & (box[0] < box[1])[rows.columns]
    return int(rows.columns[np.argmax(moves)]) if moves.any() else None
