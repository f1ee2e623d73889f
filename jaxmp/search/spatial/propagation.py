"""Screening a round's nodes by propagation, in one kernel call. Only those that survive go on to an LP."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.factorable.propagation import Propagator, box_of, is_worth_a_pass, reaches_of
from jaxmp.search.bounder import Bounder
from jaxmp.search.kernel_calls import Kernel, Repeat
from jaxmp.search.node import Node, Report
from jaxmp.search.spatial.context import Context, as_box, ends_of

_SECONDS_PER_ENTRY = 1e-7  # in NumPy, for the passes over one node
_CACHED_ENTRIES = 50_000  # nodes are taken together in NumPy for as long as their entries fit in the cache


@dataclasses.dataclass(frozen=True)
class Propagation(Bounder[Kernel]):
    """Its report is a smaller box, or that nothing under the cut-off is left."""

    name = "propagation"
    passes: int = 3
    passes_at_the_root: int = 30
    most_alone: int = 2  # nodes in a round. A tree that never has more does not pay for starting JAX
    group: int = 8  # nodes vmapped together on a CPU

    def start(self, search: Context, root: Node) -> Kernel:
        entries = len(search.propagator.sources) + len(search.propagator.steps)
        seconds, together = _SECONDS_PER_ENTRY * entries, max(1, _CACHED_ENTRIES // entries)
        return search.kernels.new(one_pass, search.propagator, self.group, seconds, together)

    def bound(self, search: Context, state: Kernel, nodes: Sequence[Node]) -> Iterable[Report]:
        inner = self.passes + search.form.definitions.depth - 1  # a pass goes through one level of nesting
        passes = [
            max(self.passes_at_the_root, 2 * inner) if node.bound == -np.inf else inner for node in nodes
        ]
        if len(nodes) <= self.most_alone:
            boxes = map(search.narrowed, map(ends_of, nodes), passes)
        else:
            settings = np.array([(search.ceiling, count) for count in passes])
            reaches, _ = search.kernels.run(state, [reaches_of(node.box.x) for node in nodes], settings)
            boxes = map(box_of, reaches)
        return (search.closed() if box is None else Report(box=as_box(box)) for box in boxes)


def one_pass(propagator: Propagator, reaches: Array, settings: Array) -> Repeat:
    """The kernel. `settings` has the ceiling, and the number of passes that are left."""
    after = propagator.after_a_pass(reaches, settings[..., :1])
    settings = settings - namespace(settings).asarray([0.0, 1.0])
    return Repeat((after, settings), is_worth_a_pass(reaches, after) & (settings[..., 1] > 0))
