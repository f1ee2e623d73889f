"""Rounds of odd-cycle cuts at the root. Those that bind in the end stay in every node's LP."""

import dataclasses

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.cycles import unit_products, violated_cycles
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Next, Node, Report
from jaxmp.search.spatial.context import Context, Solved, ends_of
from jaxmp.search.spatial.planes import Memory, Planes

_SLACK = 1e-6  # a cut with more is dropped


@dataclasses.dataclass
class Graph:
    products: Bilinear | None  # None once the cuts are made


@dataclasses.dataclass(frozen=True)
class Cuts(Bounder[Graph]):
    """It reports once, and the root is then bounded again."""

    name = "cuts"
    uses_highs = True
    most_rounds: int = 60
    patience: int = 3  # rounds in a row that may gain little
    progress: float = 0.01  # of what all the rounds have gained

    def start(self, search: Context, root: Node) -> Graph:
        return Graph(unit_products(search.form))

    def bound_one(self, search: Context, state: Graph, node: Node) -> Report | None:
        """Rounds go on until no cut is violated, or the bound stalls."""
        products, solved, state.products = state.products, node.last.evidence, None
        if products is None or solved.v is None:
            return None
        box, memory, values = ends_of(node), Memory(*Planes().recall(node)), [solved.value]
        cuts, limits = violated_cycles(products, solved.v)
        if not len(limits):
            return None
        solved = search.solve(search.relaxation.rows(box, memory.tangents), memory.basis)
        while solved.v is not None and solved.proof.value <= search.ceiling:
            solved = self._with_cuts(search, solved, box, memory.tangents, cuts, limits)
            values.append(solved.value)
            if not len(limits) or solved.v is None:
                break
            recent = values[-1] - values[-self.patience - 1] if len(values) > self.patience else np.inf
            cuts, limits = violated_cycles(products, solved.v)
            if len(values) > self.most_rounds or recent <= self.progress * (values[-1] - values[0]):
                # A last round only drops some.
                cuts, limits = cuts.select(np.zeros(len(limits), bool)), limits[:0]
        return Report(search.bound_for(solved.proof.value), evidence=solved, next=Next.REPEAT, forgets=True)

    def _with_cuts(
        self,
        search: Context,
        solved: Solved,
        box: np.ndarray,
        tangents: np.ndarray,
        cuts: Entries,
        limits: np.ndarray,
    ) -> Solved:
        """The LP with these cuts, and without those that have slack."""
        relaxation = search.relaxation
        assert solved.v is not None
        kept = relaxation.cuts @ solved.v - relaxation.cut_limits <= _SLACK
        basis = search.program.change_last_rows(kept, len(limits))
        rows = Entries.stacked([relaxation.cuts.select(kept), cuts], box.shape[1])
        relaxation.set_cuts(rows, np.append(relaxation.cut_limits[kept], limits))
        return search.solve(relaxation.rows(box, tangents), basis)
