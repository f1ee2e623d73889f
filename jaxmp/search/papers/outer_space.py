"""method="outer-space": the algorithm of Jiao et al. (2020). It divides α = Dx + g in place of t."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.form.form import Box, Ends
from jaxmp.lp.extent import is_bounded_above, variable_ends
from jaxmp.lp.region import Region
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.methods import Method
from jaxmp.search.node import Node, Report
from jaxmp.search.padding import pad, padded
from jaxmp.search.papers.bisection import GROUP, Bisection, Refusal
from jaxmp.search.papers.direct import Cofactors, relax_directly


def outer_space(D: Array, g: np.ndarray, f: Cofactors, refusal: Refusal) -> Method:
    """For the objective `f`, in scaled variables. The subproblem's squares only serve to evaluate points."""
    return Method((_Line(f), _LineLp(D, g)), functools.partial(_root, D, g, refusal), refines=False)


def _root(D: Array, g: np.ndarray, refusal: Refusal, search: Search, _: Sequence[Bounder]) -> Node:
    """The range of each α over the polyhedron, and a lower end for each variable."""
    region = search.subproblem.region
    origin = variable_ends(region, -1)
    if origin is None or not is_bounded_above(region):
        raise refusal()
    alpha = (np.array([region.end(D, g, i, side) for i in range(len(g))]) for side in (-1, 1))
    return Node(Box(Ends(origin, region.upper), Ends(*alpha)))


@dataclasses.dataclass(frozen=True)
class _Line(Bounder[Kernel]):
    """Puts a line under the objective on each rectangle."""

    name = "closed form"
    f: Cofactors

    def start(self, search: Search, root: Node) -> Kernel:
        (C, e, linear, constant, _), (p, n) = self.f, map(padded, self.f.C.shape)
        f = Cofactors(
            pad(dense(C), (p, n)), pad(e, (p,)), pad(linear, (n,)), constant, pad(root.box.x.lower, (n,))
        )
        return search.kernels.new(relax_directly, f, GROUP)

    def bound(self, search: Search, state: Kernel, nodes: Sequence[Node]) -> Iterable[Report]:
        p, n = map(padded, self.f.C.shape)
        outputs = (np.zeros((len(nodes), *shape)) for shape in ((n,), (p,), ()))
        _, *lines = search.kernels.run(state, [pad(np.array(node.box.t), (2, p)) for node in nodes], *outputs)
        return (Report(evidence=line) for line in zip(*lines, strict=True))


@dataclasses.dataclass(frozen=True)
class _LineLp(Bisection[tuple[Region, np.ndarray]]):
    """Minimises that line, with α held in the rectangle."""

    name = "outer-space"
    D: Array
    g: np.ndarray

    def start(self, search: Search, root: Node) -> tuple[Region, np.ndarray]:
        """One LP serves all nodes. Its last columns are (α − g)/units, for rows of size 1."""
        units, zeros = matrices.power_of_two(matrices.row_maxima(self.D)), 0 * self.g
        links = matrices.hstack(
            [matrices.scaled(self.D, rows=1 / units), -sp.eye_array(len(units), format="csr")]
        )
        return search.subproblem.region.with_columns(*root.box.t).with_rows(links, zeros, zeros), units

    def bound_one(self, search: Search, state: tuple[Region, np.ndarray], node: Node) -> Report:
        region, (lifted, units), g = search.subproblem.region, state, self.g
        (on_x, on_alpha, level), n = node.last.evidence, len(region.lower)
        on_x, on_alpha, (lower, upper) = on_x[:n], on_alpha[: len(g)], (np.array(node.box.t) - g) / units
        lifted.set_bounds(
            np.append(region.lower, np.nextafter(lower, -np.inf)),
            np.append(region.upper, np.nextafter(upper, np.inf)),
        )
        z, bound, _ = lifted.least(np.append(on_x, on_alpha * units))
        if np.isfinite(bound):
            bound = accurate.sum_below(np.append(on_alpha * g, [level, bound]))
        return self.concluded(search, node, None if z is None else z[:n], bound, "t", 1.0)
