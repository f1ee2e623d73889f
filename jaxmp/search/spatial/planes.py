"""Bounding a node by the LP of its planes. It also reduces the box, finds points and chooses a split."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.factorable.form import whole_box
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Node, Report
from jaxmp.search.spatial.branching import FRACTIONAL, Branch, Branching
from jaxmp.search.spatial.complementarity import broken_pair
from jaxmp.search.spatial.context import Context, Solved, as_box, ends_of
from jaxmp.search.spatial.errors import Errors, errors_at
from jaxmp.search.spatial.heuristics import NEARLY_FEASIBLE, Heuristics


class Memory(NamedTuple):
    """What a node leaves to its children."""

    basis: Any = None
    tangents: Any = None
    branch: Branch | None = None
    failures: int = 0  # generations without a usable LP


class Learned(NamedTuple):
    branching: Branching
    heuristics: Heuristics


@dataclasses.dataclass(frozen=True)
class Planes(Bounder[Learned]):
    """Its evidence is the last `Solved`."""

    name = "planes"
    uses_highs = True
    refinements: int = 1  # LPs that move the tangents, at a node that can be split instead
    refinements_at_the_root: int = 12
    most_refinements: int = 40  # where nothing else can raise the bound
    share_of_gap: float = 0.3  # tangents that hide more of the way to the cut-off are moved at once
    negligible: float = 0.01  # of the allowed gap
    most_failures: int = 4
    widenings: tuple[float, ...] = (1e2, 1e4)  # of the tangents toward open ends, while the LP is unbounded

    def start(self, search: Context, root: Node) -> Learned:
        return Learned(Branching(search), Heuristics(search))

    def bound_one(self, search: Context, state: Learned, node: Node) -> Report:
        """The box is reduced last, since the trials of branching need the LP as it was solved."""
        box, memory = ends_of(node), Memory(*self.recall(node))
        solved, tangents = self._first(search, node, box, memory)
        if memory.branch is not None and node.depth and (solved.v is not None or solved.proof.value > 0):
            state.branching.learn(memory.branch, box, max(solved.value, solved.proof.value))
        if solved.v is None:
            return self._without_a_point(search, state, solved, box, memory._replace(tangents=tangents))
        if (bound := search.bound_for(solved.proof.value)) >= search.cutoff:
            return Report(bound, evidence=solved)
        solved, errors, tangents, basis = self._refined(search, state, node, solved, tangents)
        if (bound := max(bound, search.bound_for(solved.proof.value))) >= search.cutoff or solved.v is None:
            return Report(bound, evidence=solved)

        branch = state.branching.of_integer(solved, box)
        pair = None if branch else broken_pair(search.form, box, solved.v)
        branch = branch or (None if pair else state.branching.of_argument(solved, box, errors.of_boxes))
        state.heuristics.look_near(solved, box, tangents, basis, is_root=not node.depth)
        failures = 0 if branch or pair else memory.failures + 1
        if 0 < failures <= self.most_failures:  # rounding may hide less in a smaller box
            branch = state.branching.without_a_point(box, needs_open=False)
        box = whole_box(solved.proof.reduced(box, search.ceiling), search.form.steps)
        if (box[0] > box[1]).any():
            return Report(max(bound, search.cutoff), evidence=solved)
        memory = Memory(basis, tangents, branch, failures)
        return Report(bound, as_box(box), solved, memory=memory, split=pair or (branch and branch.split))

    def _first(
        self, search: Context, node: Node, box: np.ndarray, memory: Memory
    ) -> tuple[Solved, np.ndarray]:
        tangents, x = memory.tangents, search.incumbent.x
        if tangents is None:
            tangents = search.tangents.around(
                np.zeros(box.shape[1]) if x is None else search.form.lifted(x), box
            )
        solved = search.solve(search.relaxation.rows(box, tangents), memory.basis)
        for spread in self.widenings if search.tangents.operations else ():
            if solved.is_unbounded:
                tangents = search.tangents.around(np.zeros(box.shape[1]), box, spread)
                solved = search.solve(search.relaxation.rows(box, tangents))
        return solved, tangents

    def _refined(
        self, search: Context, state: Learned, node: Node, solved: Solved, tangents: np.ndarray
    ) -> tuple[Solved, Errors, np.ndarray, Any]:
        """Move the tangents to the LP's point while they limit the bound. The children get one move more.

        Where only they do, tangents at the local optimum may close the node at once.
        """
        box, has_optimum = ends_of(node), False
        for count in range(self.most_refinements + 1):
            v, basis, errors = solved.v, search.program.basis(), errors_at(search, solved, box)
            assert v is not None
            is_whole = not (search.fractions(v) > FRACTIONAL).any()
            if is_whole and errors.excess <= NEARLY_FEASIBLE:
                state.heuristics.take(
                    v, not (errors.is_loose.any() or errors.of_boxes.sum() > ROUNDING * search.unit)
                )
            if not errors.is_loose.any():
                break
            tangents = search.tangents.moved(tangents, v, box, errors.is_loose, v)
            hidden = errors.of_tangents.sum()
            gap = min(search.ceiling - solved.value, abs(solved.value) + hidden)
            if is_whole and hidden >= errors.of_boxes.sum():
                optimum = None if has_optimum else state.heuristics.first_optimum(v)
                if optimum is not None:
                    tangents = search.tangents.moved(tangents, optimum, box, np.ones(len(v), bool), v)
                has_optimum, is_due = True, hidden > 0
            elif node.depth:
                is_due = count < self.refinements and hidden > self.share_of_gap * gap
            else:
                is_due = count < self.refinements_at_the_root and hidden > self.negligible * gap
            most = self.most_refinements if solved.proof.value > -np.inf else self.refinements
            if not is_due or count >= most or solved.proof.value > search.ceiling:
                break
            better = search.solve(search.relaxation.rows(box, tangents), basis)
            if better.proof.value > search.ceiling or better.proof.value == np.inf:
                return better, errors, tangents, basis
            if better.v is None:
                break
            solved = better
        return solved, errors, tangents, basis

    def _without_a_point(
        self, search: Context, state: Learned, solved: Solved, box: np.ndarray, memory: Memory
    ) -> Report:
        """The LP is infeasible, unbounded, or has failed."""
        if solved.proof.value == np.inf:
            return search.closed()
        state.heuristics.look_anywhere(box)
        failures = memory.failures + (not solved.is_unbounded)
        branch = (
            state.branching.without_a_point(box, solved.is_unbounded)
            if failures <= self.most_failures
            else None
        )
        return Report(
            evidence=solved,
            memory=Memory(None, memory.tangents, None, failures),
            split=branch and branch.split,
        )
