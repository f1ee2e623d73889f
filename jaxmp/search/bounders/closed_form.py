"""The bound and the reduction that need no multipliers: each nonlinear row alone, over the rectangle."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.layout import Layout
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced, tighten_closed_form
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.node import Node, Report
from jaxmp.search.padding import pad_terms, padded


@dataclasses.dataclass(frozen=True)
class ClosedForm(Bounder[None]):
    """For a node that no earlier bounder has reported on. The sweeps include it."""

    name = "closed form"

    def bound_one(self, search: Search, state: None, node: Node) -> Report | None:
        if node.last.box is not None:  # a kernel has reduced it in this round
            return None
        rectangle = tighten_closed_form(search.subproblem.form.within(node.box.x), *node.box.t, search.cutoff)
        return Report(rectangle.bound, node.with_rectangle(rectangle))


@dataclasses.dataclass(frozen=True)
class CompiledClosedForm(Bounder[Kernel]):
    """The same for all the nodes of a round in one kernel call."""

    name = "closed form"
    group: int = 8  # rectangles vmapped together on a CPU; it is too little work for one at a time

    def start(self, search: Search, root: Node) -> Kernel:
        return search.kernels.new(
            closed_form, pad_terms(search.subproblem.form.within(root.box.x)), self.group
        )

    def bound(self, search: Search, state: Kernel, nodes: Sequence[Node]) -> Iterable[Report]:
        layout = _layout(padded(p := len(search.subproblem.d)))
        cutoff, lower, upper = layout.unpack(packed := np.ones((len(nodes), layout.width)))
        cutoff[:] = search.cutoff
        lower[:, :p], upper[:, :p] = zip(*(node.box.t for node in nodes), strict=True)
        (packed,) = search.kernels.run(state, packed)
        for node, bound, lower, upper in zip(nodes, *layout.unpack(packed), strict=True):
            yield Report(bound, node.with_rectangle(Reduced(bound, lower[:p].copy(), upper[:p].copy())))


def closed_form(form: Form, packed: Array) -> tuple[Array]:
    """The kernel, for a packed `Reduced` whose `bound` comes in as the cut-off."""
    layout = _layout(len(form.offset))
    cutoff, lower, upper = layout.unpack(packed)
    return (layout.pack(tighten_closed_form(form, lower, upper, cutoff)),)


def _layout(p: int) -> Layout[Reduced]:
    return Layout(Reduced(bound=(), lower=(p,), upper=(p,)))
