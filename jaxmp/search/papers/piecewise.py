"""method="piecewise": the algorithm of Jiao, Wang and Shen (2022). See docs/papers.md."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmp.form.form import Box, Ends
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.methods import Method
from jaxmp.search.node import Node, Report
from jaxmp.search.padding import pad, pad_terms, padded
from jaxmp.search.papers.bisection import GROUP, Bisection, factor_ranges, find_incumbent
from jaxmp.search.papers.piecewise_program import PiecewiseRelaxation
from jaxmp.search.papers.two_pieces import Pieces, screen_two_pieces


def _root(search: Search, _: Sequence[Bounder]) -> Node:
    bound, lower, upper = factor_ranges(search.subproblem)
    if not (np.isfinite(upper).all() and lower.all()):
        find_incumbent(search, lower)
    return Node(Box(search.subproblem.box.x, Ends(lower, upper)), float(bound))


class _TwoPieces(Bounder[Kernel]):
    """Reduces each rectangle, and estimates each logarithm on it by two linear pieces."""

    name = "closed form"

    def start(self, search: Search, root: Node) -> Kernel:
        # A product has no linear term, so one compiled kernel serves any number of variables.
        on_x: dict[str, Any] = dict.fromkeys(("cost", "x_lower", "x_upper", "column_sums"), np.zeros(1))
        return search.kernels.new(
            screen_two_pieces, pad_terms(search.subproblem.form._replace(**on_x)), GROUP
        )

    def bound(self, search: Search, state: Kernel, nodes: Sequence[Node]) -> Iterable[Report]:
        p = len(search.subproblem.d)
        boxes = [pad(np.array(node.box.t), (2, padded(p)), 1) for node in nodes]
        pieces = np.zeros((len(nodes), len(Pieces._fields), padded(p)))
        results = search.kernels.run(state, boxes, np.full(len(nodes), search.cutoff), pieces)
        for node, t, bound, found in zip(nodes, *results, strict=True):
            yield Report(bound, Box(node.box.x, Ends(*t[:, :p].copy())), Pieces(*found[:, :p]))


class _PiecesLp(Bisection[PiecewiseRelaxation]):
    """With two pieces, a node is a small mixed-integer program."""

    name = "piecewise"

    def start(self, search: Search, root: Node) -> PiecewiseRelaxation:
        return PiecewiseRelaxation(search.subproblem.form, search.subproblem.region)

    def bound_one(self, search: Search, state: PiecewiseRelaxation, node: Node) -> Report:
        x, bound = state.solve(*node.box.t, node.last.evidence, search.incumbent.value)
        return self.concluded(search, node, x, bound, "t", search.subproblem.units)


PIECEWISE = Method((_TwoPieces(), _PiecesLp()), _root, refines=False)
