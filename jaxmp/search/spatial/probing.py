"""Bound tightening at the root: each argument is pushed to its ends by LPs, under the cut-off."""

import dataclasses

import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.form.factorable.form import whole_box
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Next, Node, Report
from jaxmp.search.spatial.context import Context, as_box, ends_of
from jaxmp.search.spatial.planes import Memory, Planes

_SLACK = 1e-2  # of a unit: an end whose proof falls short by a small share of this is good enough


@dataclasses.dataclass
class Passes:
    columns: np.ndarray
    count: int = 0
    entries: int = 0  # of all the LPs so far


@dataclasses.dataclass(frozen=True)
class Probing(Bounder[Passes]):
    """The root is bounded again for as long as a pass narrows it well."""

    name = "probing"
    uses_highs = True
    most_passes: int = 12
    most_entries: int = 3_000_000  # which take about a second
    progress: float = 0.1  # the mean share of their ranges that a pass must take from the arguments
    reached: float = 0.01  # of a range: an end that some LP's point has come so near is not probed

    def start(self, search: Context, root: Node) -> Passes:
        form, is_wanted = search.form, np.zeros(len(search.cost), bool)
        is_binary = (form.steps > 0) & (form.box[1] - form.box[0] <= form.steps)
        for operation in form.operations:
            is_wanted[operation.arguments[:, search.nonconvex[operation.outputs]]] = True
        return Passes(np.flatnonzero(is_wanted & ~is_binary))

    def bound_one(self, search: Context, state: Passes, node: Node) -> Report | None:
        """A pass that gains little leaves the split that was chosen before it."""
        if (
            node.depth
            or state.count >= self.most_passes
            or state.entries > self.most_entries
            or not state.columns.size
        ):
            return None
        state.count += 1
        before, box = ends_of(node), self._probed(search, state, node)
        if box is None or (box := search.narrowed(box, 1)) is None:
            return search.closed()
        old, new = (np.diff(each[:, state.columns], axis=0)[0] for each in (before, box))
        taken = np.where(old < np.inf, 1 - new / old, new < np.inf)[old > LP_FEASIBILITY]
        has_closed_an_end = (np.isinf(before) != np.isinf(box))[:, state.columns].any()
        is_worth_repeating = has_closed_an_end or taken.sum() > self.progress * len(taken)
        return Report(
            box=as_box(box), next=Next.REPEAT if is_worth_repeating else Next.SPLIT, split=node.last.split
        )

    def _probed(self, search: Context, state: Passes, node: Node) -> np.ndarray | None:
        """Each probe takes the end that is nearest to the last LP's point, and so needs few iterations."""
        box, memory, columns = ends_of(node), Memory(*Planes().recall(node)), state.columns
        rows = search.relaxation.rows(box.copy(), memory.tangents, search.ceiling)
        basis = memory.basis
        v = node.last.evidence.v
        ends, widths = box[:, columns], np.minimum(np.diff(box[:, columns], axis=0)[0], 1 / LP_FEASIBILITY)
        is_due, distances = np.tile(widths > LP_FEASIBILITY, (2, 1)), np.zeros(ends.shape)
        while state.entries <= self.most_entries:
            if v is not None:
                distances = np.fmin(np.abs(ends - v[columns]) / widths, 1)
                is_due &= distances > self.reached
            if not is_due.any():
                break
            side, i = np.unravel_index(np.argmin(np.where(is_due, distances, np.inf)), is_due.shape)
            is_due[side, i], sign, cost = False, 1 - 2 * side, np.zeros(box.shape[1])
            cost[columns[i]] = sign
            solved, basis = search.solve(rows, basis, cost, _SLACK * max(widths[i], 1)), None
            state.entries += len(rows.A.values)
            if solved.proof.value == np.inf:
                return None
            box[side, columns[i]], v = sign * max(sign * ends[side, i], solved.proof.value), solved.v
        box = whole_box(box, search.form.steps)
        return None if (box[0] > box[1]).any() else box
