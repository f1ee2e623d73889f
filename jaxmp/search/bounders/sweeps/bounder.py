"""The host side of the sweeps: it sends rectangles to their kernel, and reads the reports."""

import numpy as np

from jaxmp.search.bounders.sweeps.kernel import Swept, swept_layout
from jaxmp.search.bounders.sweeps.plan import Plan
from jaxmp.search.frontier import Node
from jaxmp.search.strategy import Rounds
from jaxmp.search.subproblem import Subproblem

_MOST_SWEEPS = 12  # per round, so that a better incumbent is not kept waiting
_ROUND_WORK = 6e9  # multiply-adds per round: a fraction of a second, so that time limits hold
_NUMPY_SECONDS, _NUMPY_SECONDS_PER_WORK = 5e-3, 1e-10  # for the two or so sweeps that a rectangle takes
_MOST_ROWS = 1000  # the preconditioner is dense in them
_LEAST_STEPS = 6  # fewer would save little beside the rest of a sweep
_SHORTFALL = 0.05  # of a gap: bounds this near the relaxation's value need no longer ascents
_LEAST_EVIDENCE = 8  # open rectangles in a round, to change the ascents' length. A short search has fewer


def suits_sweeps(subproblem: Subproblem) -> bool:
    matrix = subproblem.image.matrix
    return bool(subproblem.concave.any()) and isinstance(matrix, np.ndarray) and len(matrix) <= _MOST_ROWS


class Sweeps:
    """Bounds and shrinks many rectangles in one kernel call, with no LP."""

    def __init__(self, subproblem: Subproblem, plan: Plan, rounds: Rounds) -> None:
        self._subproblem, self._rounds, self._start, self._work = subproblem, rounds, plan.start, plan.work
        seconds = _NUMPY_SECONDS + plan.work * _NUMPY_SECONDS_PER_WORK
        self._kernel = rounds.kernel(plan.stages, plan.data, 1, seconds, plan.numpy_width)
        self._layout = swept_layout(len(plan.data.image.offset))
        self._steps = self._most_steps = plan.most_steps
        self._has_all_chords = (
            np.isfinite(subproblem.upper - subproblem.lower).all() and subproblem.lower.all()
        )

    def accepts(self, node: Node) -> bool:
        """Whether every concave term has a chord."""
        if self._has_all_chords:
            return True
        has_chord = np.isfinite(node.upper - node.lower) & (self._subproblem.image.square | (node.lower > 0))
        return bool(has_chord[self._subproblem.concave].all())

    def sweep(self, nodes: list[Node], cutoff: float) -> list[Swept]:
        """Update each node's bound, ends, point and warm start, and return the kernel's report on each."""
        p, budget, count = len(self._subproblem.d), self._subproblem.region.budget, len(nodes)
        affordable = min(_ROUND_WORK / (self._work * count), 1 + (budget.node_limit - budget.nodes) / count)
        allowed = max(1, int(min(_MOST_SWEEPS, affordable)))
        packed = np.ones((count, self._layout.width))
        sent = self._layout.unpack(packed)
        sent.lower[:, :p], sent.upper[:, :p] = [node.lower for node in nodes], [node.upper for node in nodes]
        sent.bound[:], sent.cutoff[:], sent.spare_sweeps[:] = -np.inf, cutoff, allowed
        sent.steps[:] = self._steps
        warm_starts = [self._start if node.carried is None else node.carried for node in nodes]
        packed, ascents = self._rounds.run(self._kernel, packed, warm_starts)

        fields = self._layout.unpack(packed)
        reports = list(map(Swept, *(field[:, :p] if field.ndim > 1 else field.tolist() for field in fields)))
        repeats = int(sum(allowed - 1 - report.spare_sweeps for report in reports))
        budget.nodes += repeats
        budget.screened += repeats
        for node, report, warm_start in zip(nodes, reports, ascents, strict=True):
            node.bound = max(node.bound, report.bound)
            if node.bound < cutoff:
                node.lower, node.upper, node.point = np.array([report.lower, report.upper, report.point])
                node.carried = warm_start.copy() if np.isfinite(report.relaxed) else None
        self._adjust_steps([report for report in reports if report.bound < cutoff], cutoff)
        return reports

    def _adjust_steps(self, reports: list[Swept], cutoff: float) -> None:
        """A step fewer if most ascents got near enough to their relaxation's value, and else a step more."""
        if len(reports) >= _LEAST_EVIDENCE:
            are_near = [
                abs(each.relaxed - each.bound) < _SHORTFALL * (cutoff - each.bound) for each in reports
            ]
            change = -1 if 2 * sum(are_near) > len(reports) else 1
            self._steps = min(max(self._steps + change, _LEAST_STEPS), self._most_steps)
