"""What the controller asks of a method."""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np

from jaxmp.formulation.form import Form
from jaxmp.search.dispatch import Request
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent

T = TypeVar("T")
# Work that pauses at each kernel call, so that a driver can merge the calls of many instances. It also
# pauses now and then with no request, so that a long search does not hold up the others.
Steps = Generator[Request | None, Any, T]


class Strategy:
    """Bounds rectangles. A strategy only ever raises `node.bound`, and offers its points to the incumbent."""

    batch_size = 8  # rectangles split per round, unless the user says otherwise

    def __init__(self, form: Form, incumbent: Incumbent, batch_size: int | None) -> None:
        self.form, self.incumbent, self.effort = form, incumbent, form.region.effort
        self.batch_size = batch_size or self.batch_size

    def root(self) -> Node:
        raise NotImplementedError

    def screen(self, nodes: list[Node]) -> Steps[None]:
        """Bound and shrink all the nodes in the kernels. Sets `needs_lp`, or else where to split."""
        raise NotImplementedError

    def relax(self, node: Node) -> None:
        """Bound a node by HiGHS. Sets where to split, or `stuck`."""
        raise NotImplementedError

    def polish(self) -> None:
        """Search locally from this round's most promising point."""

    def finish(self) -> None:
        """Refine the incumbent once the search has ended."""

    def narrow(self, node: Node, bound: float, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Take on a reduction's result; returns whether the node is still open."""
        node.bound, node.lower, node.upper = max(node.bound, float(bound)), lower, upper
        return node.bound < self.incumbent.cutoff
