"""method="branch-reduce": the algorithm of Wang, Liu and Zheng (2011). It divides x."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import EPS
from jaxmp.form.form import Box, Ends
from jaxmp.form.reduction import tighten_closed_form
from jaxmp.lp.extent import is_bounded_above, variable_ends
from jaxmp.lp.region import Empty, Region
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.methods import Method
from jaxmp.search.node import Node, Report
from jaxmp.search.padding import pad, padded
from jaxmp.search.papers.bisection import GROUP, Bisection, Refusal, factor_ranges, find_incumbent
from jaxmp.search.papers.linearisation import Factors, screen_box


def branch_reduce(units: np.ndarray, refusal: Refusal) -> Method:
    """`units` are the sizes of the scaled variables in the user's own."""
    return Method((_Lines(), _LinesLp(units)), functools.partial(_root, refusal), refines=False)


def _root(refusal: Refusal, search: Search, _: Sequence[Bounder]) -> Node:
    """The box around the region or, if that is unbounded, around the points that beat a local optimum."""
    subproblem, region = search.subproblem, search.subproblem.region
    (bound, least, most), x = factor_ranges(subproblem), _enclosing_ends(region)
    if x is None:
        find_incumbent(search, least)
        bound, least, most = tighten_closed_form(subproblem.form, least, most, search.cutoff)
        try:
            inside = region.with_rows(subproblem.C, least - subproblem.d, most - subproblem.d)
            if bound < search.cutoff and (x := _enclosing_ends(inside)) is None:
                raise refusal()
        except Empty:
            bound = search.cutoff
    return Node(Box(x or Ends(*np.zeros((2, len(region.lower)))), Ends(least, most)), float(bound))


def _enclosing_ends(region: Region) -> Ends | None:
    lower = variable_ends(region, -1)
    upper = variable_ends(region, 1) if lower is not None and is_bounded_above(region) else None
    return None if upper is None else Ends(lower, upper)


class _Lines(Bounder[Kernel]):
    """Reduces each box, and puts a line under each function on it."""

    name = "closed form"

    def start(self, search: Search, root: Node) -> Kernel:
        form, C = search.subproblem.form, dense(search.subproblem.C)
        p, n = map(padded, C.shape)
        d, least, most = (pad(array, (p,), 1) for array in (form.offset, *root.box.t))
        factors = Factors(pad(C, (p, n)), d, least, most, pad(form.on_z, (len(form.on_z), p)), form.constants)
        return search.kernels.new(screen_box, factors, GROUP)

    def bound(self, search: Search, state: Kernel, nodes: Sequence[Node]) -> Iterable[Report]:
        n, shape = len(search.subproblem.form.cost), (len(nodes), len(search.subproblem.constants))
        boxes = [pad(np.array(node.box.x), (2, padded(n))) for node in nodes]
        cutoffs = np.full(len(nodes), search.cutoff)
        results = search.kernels.run(state, boxes, cutoffs, np.zeros((*shape, padded(n))), np.zeros(shape))
        for node, x, bound, slopes, levels in zip(nodes, *results, strict=True):
            yield Report(bound, Box(Ends(*x[:, :n].copy()), node.box.t), (slopes[:, :n], levels))


@dataclasses.dataclass(frozen=True)
class _LinesLp(Bisection[Region]):
    """The LP of those lines."""

    name = "branch-reduce"
    units: np.ndarray

    def start(self, search: Search, root: Node) -> Region:
        return search.subproblem.region.with_bounds(*root.box.x)

    def bound_one(self, search: Search, state: Region, node: Node) -> Report:
        (slopes, levels), (lower, upper), region = node.last.evidence, node.box.x, state
        region.set_bounds(lower, upper)
        if (limited := 1 + np.flatnonzero(np.isfinite(levels[1:]))).size:
            region = region.with_rows(slopes[limited], np.full(len(limited), -np.inf), -levels[limited])
        x, least, _ = region.least(slopes[0])
        bound = least + levels[0] - EPS * abs(levels[0]) if np.isfinite(least) else least
        search.incumbent.offer((lower + upper) / 2)
        units = self.units if len(self.units) == len(lower) else 1.0  # projective variables have none
        return self.concluded(search, node, x, bound, "x", units)
