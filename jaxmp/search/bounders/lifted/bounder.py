"""Where the lifted bound pays: in a search that keeps splitting, on rectangles whose chords hide much."""

import numpy as np

from jaxmp.form.form import ImageProblem
from jaxmp.search.bounders.sweeps import plan as sweep_plans
from jaxmp.search.bounders.sweeps.bounder import Sweeps
from jaxmp.search.frontier import Node, Split
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.strategy import Rounds
from jaxmp.search.subproblem import Subproblem

_FIRST_SPLIT = 30  # a search that ends sooner has no use for a sweep that costs eight with chords
# What the chords can hide on a rectangle, over the lifted bound's gap. Under this, chords are about as good.
_LEAST_GAIN = 2.5
_TRIALS = 8  # rectangles on which it gains too little, before it has ever gained enough, that end its use
_LEAST_CONCAVE = 7  # coordinates. With fewer, it saves a quarter of the splits at best
_LEAST_BOXED = 0.5  # of the variables: it draws on the box of x, and implied bounds are far too wide for that


def suits_lifting(subproblem: Subproblem, image: ImageProblem) -> bool:
    given = subproblem.image
    boxed = np.mean((image.x_lower == given.x_lower) & (image.x_upper == given.x_upper))
    return not subproblem.constrained and subproblem.concave.sum() >= _LEAST_CONCAVE and boxed > _LEAST_BOXED


class Lifting:
    """Sweeps rectangles with the lifted bound, until that gains too little on them."""

    def __init__(
        self,
        subproblem: Subproblem,
        image: ImageProblem,
        incumbent: Incumbent,
        polisher: Polisher,
        rounds: Rounds,
    ) -> None:
        self._subproblem, self._image, self._rounds = subproblem, image, rounds
        self._incumbent, self._polisher = incumbent, polisher
        self._sweeps: Sweeps | None = None
        self._first_split = rounds.budget.splits + _FIRST_SPLIT
        self._trials_left: float = _TRIALS

    def screen(self, nodes: list[Node]) -> list[Node]:
        """Sweep the nodes that suit it, and set their splits. Returns those that are left for the chords."""
        if (
            self._trials_left <= 0
            or self._rounds.budget.splits < self._first_split
            or self._incumbent.x is None
        ):
            chosen = []
        else:
            chosen = [node for node in nodes if node.may_lift and self._is_finite(node)]
            chosen = chosen[: int(min(self._trials_left, len(chosen)))]
        for node in nodes:
            if node.is_lifted != (node in chosen):
                node.is_lifted, node.carried = not node.is_lifted, None
        if chosen:
            self._sweep(chosen)
        return [node for node in nodes if not node.is_lifted]

    def _is_finite(self, node: Node) -> bool:
        return bool((np.isfinite(node.upper - node.lower) & (self._image.square | (node.lower > 0))).all())

    def _sweep(self, nodes: list[Node]) -> None:
        if self._sweeps is None:
            self._sweeps = Sweeps(
                self._subproblem, sweep_plans.lifted(self._subproblem, self._image), self._rounds
            )
        cutoff = self._incumbent.cutoff
        for node, report in zip(nodes, self._sweeps.sweep(nodes, cutoff), strict=True):
            gap = cutoff - report.bound
            node.may_lift = report.error > _LEAST_GAIN * gap
            if gap > 0:
                self._trials_left = np.inf if node.may_lift else self._trials_left - 1
            is_split = node.may_lift and not report.shrinking
            node.split = Split(int(report.coordinate), report.position) if is_split else None
            if node.bound < cutoff and self._polisher.is_due():
                self._polisher.propose(report.value, node.point)
