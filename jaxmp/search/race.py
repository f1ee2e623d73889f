"""One search by a method. Its tree may be joined by a rival's or a search of boxes, which divide x.

They share the incumbent. Each is complete, so the better bound counts.
"""

import dataclasses
import math
from typing import Any

from jaxmp.base.budget import Budget
from jaxmp.search.bounder import Search
from jaxmp.search.bounders.shor.bounder import Shor
from jaxmp.search.boxes.tree import BoxTree
from jaxmp.search.methods import Method
from jaxmp.search.node import Node
from jaxmp.search.root import finite_box_of
from jaxmp.search.tree import Round, Tree

_LEADERS_SHARE = 8  # times the other's work
_PROGRESS = 0.5  # of its gap. A leader gets its larger share only while it keeps reaching that
_LEAST_PATIENCE = 3.0  # estimated seconds without progress, or as many as it took to get there
_LP_SECONDS, _NODE_SECONDS = 2e-3, 1e-3  # estimates; the second covers repeated sweeps


@dataclasses.dataclass
class _Contender:
    tree: Tree
    work: float = 0.0  # estimated seconds, so that no choice depends on the clock
    charged: float = 0.0  # the same, with the leader's discounted
    mark: float = -math.inf  # its bound when it last made progress
    work_at_mark: float = 0.0


class Race:
    """The trees take turns by their work, with a round of local search after each."""

    def __init__(self, search: Search, method: Method, known_bound: float, memory_limit: float) -> None:
        self._search, self._method, self._memory_limit = search, method, memory_limit
        bounders = [bounder for bounder in method.bounders if bounder.suits(search.subproblem)]
        self._root = method.root(search, bounders)
        self._known_bound = known_bound
        self._first_split = search.budget.splits
        root = self._root._replace(bound=max(self._root.bound, known_bound))
        self._contenders = [
            _Contender(Tree(search, bounders, [root], search.kernels.batch_size, memory_limit))
        ]
        self._rival = method.rival if method.rival and method.rival.suits(search.subproblem) else None
        self._ahead: BoxTree | None = None
        self._boxes_from = math.inf if method.boxes is None else method.boxes.first_split(search.subproblem)
        self._has_begun = False

    @property
    def bound(self) -> float:
        return max(self._known_bound, self.leader.bound)

    @property
    def leader(self) -> Any:
        trees: list[Any] = [*(contender.tree for contender in self._contenders), *filter(None, [self._ahead])]
        return max(trees, key=lambda tree: tree.bound)

    def is_finished(self) -> bool:
        """The rival cannot tell when it is stuck, so it does not outlast the method's own tree."""
        is_decided = self.bound >= self._search.cutoff or self._search.incumbent.hit_target()
        return self._has_begun and (is_decided or self._contenders[0].tree.is_finished())

    def step(self) -> Round:
        """Run one round. A rival's nodes are not shown."""
        search, budget = self._search, self._search.budget
        if self._method.boxes and budget.splits - self._first_split >= self._boxes_from:
            self._ahead, self._boxes_from = self._method.boxes.tree(search, self._memory_limit), math.inf
        if self._ahead and not self._ahead.is_finished():
            self._step(self._ahead)
            self._first_split = budget.splits
            return Round()
        running = (contender for contender in self._contenders if not contender.tree.is_finished())
        contender, before = min(running, key=lambda each: each.charged), _work(budget)
        is_leader, ended = contender.tree.bound >= self.bound, self._step(contender.tree)
        self._charge(contender, _work(budget) - before, is_leader)
        if (
            self._rival
            and not self.is_finished()
            and self._rival.is_due(search, budget.splits - self._first_split)
        ):
            self._start_rival(self._rival)
        return ended if contender is self._contenders[0] else Round()

    def finish(self) -> None:
        self._search.budget.enter("polish")
        if self._method.refines:
            self._search.polisher.finish()
        self._search.budget.enter("setup")

    def _step(self, tree: Tree | BoxTree) -> Round:
        ended, budget, self._has_begun = tree.step(), self._search.budget, True
        budget.enter("polish")
        if not budget.is_spent():  # or it would stop the search before this round's bound is noted
            self._search.polisher.follow_up()
        budget.enter("other")
        return ended

    def _start_rival(self, rival: Shor) -> None:
        search, self._rival = self._search, None
        if (box := finite_box_of(search.subproblem, self._root.box)) is not None:
            tree = Tree(search, [rival], [Node(box)], search.kernels.batch_size, self._memory_limit)
            self._contenders.append(_Contender(tree))
            self._contenders[0].charged = 0.0

    def _charge(self, contender: _Contender, work: float, is_leader: bool) -> None:
        cutoff = self._search.cutoff
        contender.work += work
        if cutoff - contender.tree.bound < _PROGRESS * (cutoff - contender.mark):
            contender.mark, contender.work_at_mark = contender.tree.bound, contender.work
        is_moving = contender.work - contender.work_at_mark < max(_LEAST_PATIENCE, contender.work_at_mark)
        contender.charged += work / _LEADERS_SHARE if is_leader and is_moving else work


def _work(budget: Budget) -> float:
    return budget.kernel_work + _LP_SECONDS * budget.lp_solves + _NODE_SECONDS * budget.nodes
