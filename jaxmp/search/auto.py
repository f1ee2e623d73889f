"""method="auto": sweeps in the kernels, and HiGHS only for what they cannot settle."""

import numpy as np

from jaxmp.base.tolerances import FAR
from jaxmp.form.reduction import tighten_closed_form
from jaxmp.search.bounders.lifted.bounder import Lifting, suits_lifting
from jaxmp.search.bounders.lp import LpBounds
from jaxmp.search.bounders.milp.bounder import is_for_milp
from jaxmp.search.bounders.polygon import Polygon, suits_polygon
from jaxmp.search.bounders.shor.bounder import Shor, suits_shor
from jaxmp.search.bounders.sweeps import plan as sweep_plans
from jaxmp.search.bounders.sweeps.bounder import Sweeps, suits_sweeps
from jaxmp.search.bounders.sweeps.kernel import Swept
from jaxmp.search.frontier import Node, Split
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.root import bound_variables
from jaxmp.search.strategy import Rounds, Strategy
from jaxmp.search.subproblem import Subproblem

# A problem this small is usually done after a few LPs, in far less time than compiling a kernel takes.
_TINY_VARIABLES, _TINY_NODES = 6, 60
# Splits after which a quadratic gets a rival. In a box the Shor bound is about exact; under rows it is not.
_SPLITS_IN_A_BOX, _SPLITS_UNDER_ROWS = 3, 300
_PATIENCE = 3  # stalled sweeps before a node goes to HiGHS
# The same, for a matrix with so many entries that an LP costs that many sweeps.
_LONG_PATIENCE, _DEAR_ENTRIES = 12, 150_000
_PROMISING = 0.02  # of a node's gap: an estimate this far under the cut-off is worth a local search
_CONVERGED = 0.3  # of a node's gap: a bound this near the relaxation's value would gain little from an LP
_WIDEST_BOX = 100 * FAR  # in a wider one, float32 multipliers bound nothing


class Auto(Strategy):
    """Gives each rectangle to the cheapest bound that suits it: `Polygon`, `Sweeps` or `LpBounds`."""

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent, rounds: Rounds) -> None:
        super().__init__(subproblem, incumbent, rounds)
        self._polisher = Polisher(subproblem, incumbent)
        self._lps = LpBounds(subproblem, incumbent, self._polisher)
        self._polygon: Polygon | None = None
        self._sweeps: Sweeps | None = None
        self._lifting: Lifting | None = None
        self._rival_from = self.budget.splits + (
            _SPLITS_UNDER_ROWS if len(subproblem.region.row_lower) else _SPLITS_IN_A_BOX
        )
        is_tiny = len(subproblem.region.lower) <= _TINY_VARIABLES
        self._is_planar = suits_polygon(subproblem) and not is_tiny
        will_sweep = suits_sweeps(subproblem) and not self._is_planar
        # The count of nodes from which on they are swept.
        self._sweeps_from = self.budget.nodes + _TINY_NODES * is_tiny if will_sweep else np.inf

    def root(self) -> Node:
        # Probes and planar cuts find the ends more cheaply than LPs do.
        node = self._lps.root(ends_by_lps=self.budget.nodes < self._sweeps_from and not self._is_planar)
        self._root_ends = node.lower, node.upper
        if self._is_planar and np.isfinite(node.upper).all():
            self._polygon = Polygon(self.subproblem, self._lps.image, self.incumbent, node)
        return node

    def screen(self, nodes: list[Node]) -> list[Node]:
        """Sweep the nodes that have chords. The others get the closed form, and then an LP."""
        cutoff = self.incumbent.cutoff
        is_time_to_sweep = self.budget.nodes - len(nodes) >= self._sweeps_from
        nodes = [node for node in nodes if node.bound < cutoff]
        if self._polygon is not None or not nodes:
            return nodes
        if is_time_to_sweep:
            self._start_sweeps()
        if self._lifting is not None:
            nodes = self._lifting.screen(nodes)
        swept = []
        for node in nodes:
            if self._sweeps is not None and self._sweeps.accepts(node):
                swept.append(node)
            else:
                node.narrow(*tighten_closed_form(self._lps.image, node.lower, node.upper, cutoff))
        if self._sweeps is None or not swept:
            return nodes
        reports = zip(swept, self._sweeps.sweep(swept, cutoff), strict=True)
        settled = {node for node, report in reports if node.bound >= cutoff or self._settles(node, report)}
        return [node for node in nodes if node not in settled]

    def relax(self, node: Node) -> None:
        if self._polygon is not None and not self._polygon.cut(node):
            self._polygon = None
        if self._polygon is None and node.bound < self.incumbent.cutoff:
            self._lps.relax(node)

    def rival(self) -> Strategy | None:
        """A quadratic with many concave directions is branched on x too, if its tree keeps growing."""
        is_due = self._sweeps is not None and self.budget.splits >= self._rival_from
        if not is_due or self.incumbent.x is None or not suits_shor(self.subproblem):
            return None
        return Shor(self.subproblem, self._lps.image, self.incumbent, self._polisher, self.rounds)

    def polish(self) -> None:
        self._polisher.follow_up()

    def finish(self) -> None:
        self._polisher.finish()

    def _start_sweeps(self) -> None:
        """This is tried once. The sweeps' multipliers bound nothing unless every variable is bounded."""
        self._sweeps_from, image = np.inf, self._lps.image
        if max(-image.x_lower.min(), image.x_upper.max()) > FAR:
            image = self._lps.image = bound_variables(self.subproblem, *self._root_ends, use_lps=True)
        if max(-image.x_lower.min(), image.x_upper.max()) <= _WIDEST_BOX:
            subproblem, polisher = self.subproblem, self._polisher
            plan = sweep_plans.with_chords(subproblem, image, self.incumbent.x, polisher.multipliers)
            self._sweeps = Sweeps(subproblem, plan, self.rounds)
            if suits_lifting(subproblem, image) and not suits_shor(subproblem):
                self._lifting = Lifting(subproblem, image, self.incumbent, polisher, self.rounds)

    def _settles(self, node: Node, report: Swept) -> bool:
        """Whether a swept node needs no LP: it is then split, or swept again whole.

        A split helps only if it is the chords that hold the bound down.
        """
        incumbent, polisher = self.incumbent, self._polisher
        gap = incumbent.cutoff - node.bound
        if report.value < incumbent.cutoff - _PROMISING * gap and polisher.is_due():
            polisher.propose(report.value, node.point)
        node.split = None
        node.stalls = 0 if report.shrinking else node.stalls + 1
        if incumbent.x is None or not np.isfinite(gap + report.relaxed):
            return False
        if self.subproblem.steps is not None and is_for_milp(
            gap, report.value - report.relaxed, report.error
        ):
            return False
        if report.error < incumbent.allowance:
            return polisher.has_proposal() and node.stalls == 0
        has_converged = abs(report.relaxed - node.bound) <= _CONVERGED * gap
        if not report.shrinking and has_converged and gap <= report.error:
            node.split = Split(int(report.coordinate), report.position)
            return True
        return node.stalls <= (_LONG_PATIENCE if self._lps.image.matrix.size > _DEAR_ENTRIES else _PATIENCE)
