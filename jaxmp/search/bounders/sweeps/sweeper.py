"""The host's side of a kernel that sweeps: it sends the nodes, and reads what comes back."""

from collections.abc import Sequence

import numpy as np

from jaxmp.form.form import Box, Ends
from jaxmp.search.bounder import Search
from jaxmp.search.bounders.sweeps.kernel import OVER_T, Swept, swept_layout
from jaxmp.search.bounders.sweeps.plan import Plan
from jaxmp.search.node import Node, Report

_ROUND_WORK = 6e9  # multiply-adds per round: a fraction of a second, so that time limits hold
_NUMPY_SECONDS, _NUMPY_SECONDS_PER_WORK = 5e-3, 1e-10  # for the two or so sweeps that a rectangle takes
_LEAST_STEPS = 6  # fewer would save little beside the rest of a sweep
_LEAST_EVIDENCE = 8  # open rectangles in a round, to change the ascents' length. A short search has fewer


class Sweeper:
    """For one plan, whose ends of x are `x`. It adapts the length of the ascents as it goes."""

    most_sweeps = 12  # per round, so that a better incumbent is not kept waiting

    def __init__(self, search: Search, plan: Plan, x: Ends) -> None:
        self._search, self._plan, self._x, self._steps = search, plan, x, plan.most_steps
        seconds = _NUMPY_SECONDS + plan.work * _NUMPY_SECONDS_PER_WORK
        self._kernel = search.kernels.new(plan.stages, plan.data, 1, seconds, plan.numpy_width)
        self._layout = swept_layout(len(plan.data.form.offset), plan.narrows_x * len(plan.data.form.cost))

    def sweep(
        self, nodes: Sequence[Node], warm_starts: Sequence[np.ndarray | None]
    ) -> list[tuple[Swept, Report]]:
        """A report's evidence is the node's ascents, which hold the multipliers and warm the next sweep."""
        search, cutoff, count = self._search, self._search.cutoff, len(nodes)
        p, left = len(nodes[0].box.t.lower), search.budget.node_limit - search.budget.nodes
        allowed = max(
            1, int(min(self.most_sweeps, _ROUND_WORK / (self._plan.work * count), 1 + left / count))
        )
        starts = [self._plan.start if each is None else each for each in warm_starts]
        packed, ascents = self._run(self._packed(nodes, allowed), starts)
        fields = self._layout.unpack(packed)
        fields = fields._replace(**{name: getattr(fields, name)[:, :p] for name in OVER_T})
        results = list(map(Swept, *(field if field.ndim > 1 else field.tolist() for field in fields)))
        self._adjust_steps([swept for swept in results if swept.bound < cutoff], cutoff)

        def report(swept: Swept, ascents: np.ndarray) -> Report:
            repeats = int(allowed - 1 - swept.spare_sweeps)
            if swept.bound >= cutoff:
                return Report(swept.bound, evidence=ascents, repeats=repeats)
            lower, upper, point = np.array([swept.lower, swept.upper, swept.point])
            kept = ascents.copy() if np.isfinite(swept.relaxed) else None
            x = Ends(*swept.x[:, : len(self._x.lower)].copy()) if self._plan.narrows_x else self._x
            return Report(swept.bound, Box(x, Ends(lower, upper)), kept, point, repeats=repeats)

        return list(zip(results, map(report, results, ascents), strict=True))

    def _packed(self, nodes: Sequence[Node], sweeps: int) -> np.ndarray:
        p, n = len(nodes[0].box.t.lower), len(self._x.lower)
        sent = self._layout.unpack(packed := np.ones((len(nodes), self._layout.width)))
        sent.lower[:, :p], sent.upper[:, :p] = zip(*(node.box.t for node in nodes), strict=True)
        if self._plan.narrows_x:
            sent.x[..., :n], sent.x[..., n:] = np.clip([node.box.x for node in nodes], *self._x), 0
        sent.bound[:] = -np.inf
        sent.cutoff[:] = self._search.cutoff
        sent.spare_sweeps[:] = sweeps
        sent.steps[:] = self._steps
        return packed

    def _run(self, packed: np.ndarray, starts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        return self._search.kernels.run(self._kernel, packed, starts)

    def _adjust_steps(self, results: list[Swept], cutoff: float) -> None:
        """A step fewer if most ascents got near enough to their relaxation's value, and else a step more."""
        if len(results) >= _LEAST_EVIDENCE:
            near = sum(
                abs(each.relaxed - each.bound) < self._plan.shortfall * (cutoff - each.bound)
                for each in results
            )
            change = -1 if 2 * near > len(results) else 1
            self._steps = min(max(self._steps + change, _LEAST_STEPS), self._plan.most_steps)
