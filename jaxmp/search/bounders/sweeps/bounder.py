"""Which nodes are swept, and which of those still need an LP."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmp.form.form import Box
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.milp.bounder import is_for_milp
from jaxmp.search.bounders.sweeps.kernel import Swept
from jaxmp.search.bounders.sweeps.plan import can_sweep, with_chords
from jaxmp.search.bounders.sweeps.sweeper import Sweeper
from jaxmp.search.node import Next, Node, Report, split_at
from jaxmp.search.root import finite_box_of
from jaxmp.search.subproblem import Subproblem


@dataclasses.dataclass
class Sweeping:
    root: Box
    first_node: float  # the count of nodes at which to set the kernel up. That is tried once
    sweeper: Sweeper | None = None


@dataclasses.dataclass(frozen=True)
class Sweeps(Bounder[Sweeping]):
    """It remembers a node's ascents, and how many sweeps in a row have not shrunk it."""

    name = "sweeps"
    # A problem this small is usually done after a few LPs, in far less time than compiling a kernel takes.
    tiny_variables: int = 6
    tiny_nodes: int = 60
    most_faces: int = 32  # coordinates whose faces get ascents; a node's warm start grows with them
    # A sweep that leaves more than this share of the chords' error is not worth repeating.
    stall: float = 0.94
    patience: int = 3  # stalled sweeps before a node goes to HiGHS
    long_patience: int = 12  # the same with `dear_entries` in the matrix, where an LP costs that many sweeps
    dear_entries: int = 150_000
    promising: float = 0.02  # of a node's gap: an estimate this far under the cut-off is worth a local search
    # Of a node's gap: a bound this near the relaxation's value would gain little from an LP.
    converged: float = 0.3

    def suits(self, subproblem: Subproblem) -> bool:
        return can_sweep(subproblem)

    def finds_ends(self, subproblem: Subproblem) -> bool:
        return not self._delay(subproblem)

    def start(self, search: Search, root: Node) -> Sweeping:
        return Sweeping(root.box, search.budget.nodes + self._delay(search.subproblem))

    def bound(self, search: Search, state: Sweeping, nodes: Sequence[Node]) -> Iterable[Report | None]:
        """A node is swept if each concave term has a chord on it."""
        subproblem, reports = search.subproblem, dict[int, Report]()
        if search.budget.nodes - len(nodes) >= state.first_node:
            state.first_node, state.sweeper = np.inf, self._sweeper(search, state.root)
        if state.sweeper is not None:
            has_chords = subproblem.form.atom.has_chord(
                *np.array([node.box.t for node in nodes]).swapaxes(0, 1)
            )
            places = np.flatnonzero(has_chords[:, subproblem.concave].all(axis=1)).tolist()
            chosen = [nodes[i] for i in places]
            results = (
                state.sweeper.sweep(chosen, [self.recall(node, None)[0] for node in chosen]) if chosen else []
            )
            reports = {
                i: self._decided(search, nodes[i], *each) for i, each in zip(places, results, strict=True)
            }
        return map(reports.get, range(len(nodes)))

    def _delay(self, subproblem: Subproblem) -> int:
        return self.tiny_nodes * (len(subproblem.form.cost) <= self.tiny_variables)

    def _sweeper(self, search: Search, root: Box) -> Sweeper | None:
        subproblem, x, multipliers = search.subproblem, search.incumbent.x, search.polisher.multipliers
        if (box := finite_box_of(subproblem, root)) is None:
            return None
        plan = with_chords(
            subproblem, subproblem.form.within(box.x), x, multipliers, self.most_faces, self.stall
        )
        return Sweeper(search, plan, box.x)

    def _decided(self, search: Search, node: Node, swept: Swept, report: Report) -> Report:
        """With what comes next. A split helps only if it is the chords that hold the bound down."""
        bound = max(node.bound, report.bound)
        if (gap := search.cutoff - bound) <= 0:
            return report
        if swept.value < search.cutoff - self.promising * gap and search.polisher.is_due():
            search.polisher.propose(swept.value, report.point)
        stalls = 0 if swept.shrinking else self.recall(node, None, 0)[1] + 1
        step = self._next(search, node, swept, bound, stalls)
        split = split_at("t", swept.coordinate, swept.position) if step is Next.SPLIT else None
        return report._replace(
            memory=(report.evidence, stalls * (step is Next.REPEAT)), next=step, split=split
        )

    def _next(self, search: Search, node: Node, swept: Swept, bound: float, stalls: int) -> Next:
        subproblem, incumbent, gap = search.subproblem, search.incumbent, search.cutoff - bound
        if incumbent.x is None or not np.isfinite(gap + swept.relaxed):
            return Next.PASS
        if subproblem.steps is not None and is_for_milp(gap, swept.value - swept.relaxed, swept.error):
            return Next.PASS
        if swept.error < incumbent.allowance:
            return Next.REPEAT if search.polisher.has_proposal() and not stalls else Next.PASS
        shortfall = abs(swept.relaxed - bound)
        if Lifted.name in node.memory:  # the node's bound may be the lifted one, which chords cannot reach
            shortfall = min(shortfall, abs(swept.relaxed - swept.bound))
        if not swept.shrinking and shortfall <= self.converged * gap and gap - shortfall <= swept.error:
            return Next.SPLIT
        patience = self.long_patience if subproblem.form.matrix.size > self.dear_entries else self.patience
        return Next.REPEAT if stalls <= patience else Next.PASS
