"""What the controller asks of a method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernel, KernelCall, RunKernel, Stages
from jaxmp.search.subproblem import Subproblem

DEFAULT_BATCH_SIZE = 8  # on a CPU, larger rounds gain little and bound nodes that a better point would close
_CLOSED_FORM = 3e-4  # seconds that NumPy takes for a closed-form bound and reduction


class Rounds(NamedTuple):
    """How many rectangles a round splits, and who runs the kernels on their halves."""

    batch_size: int
    run_kernel: RunKernel
    budget: Budget

    def kernel(
        self,
        function: Stages,
        data: object,
        width: int = 1,
        seconds: float = _CLOSED_FORM,
        numpy_width: int = 1,
    ) -> Kernel:
        """A kernel with room for one round's rectangles."""
        return Kernel(function, data, 2 * self.batch_size, width, seconds, numpy_width)

    def run(self, kernel: Kernel, *rows: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, ...]:
        self.budget.kernel_work += len(rows[0]) * kernel.seconds
        return self.run_kernel(KernelCall(kernel, rows, self.budget.time_limit - self.budget.elapsed()))


class Strategy:
    """A way to bound rectangles. It only ever raises `node.bound`, and offers its points to the incumbent."""

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent, rounds: Rounds) -> None:
        self.subproblem, self.incumbent, self.rounds = subproblem, incumbent, rounds
        self.budget = subproblem.region.budget

    def root(self) -> Node:
        """A rectangle around every point that is better than the incumbent."""
        raise NotImplementedError

    def screen(self, nodes: list[Node]) -> list[Node]:
        """Bound and shrink all nodes at once. Returns those that need an LP, and sets the others' split."""
        raise NotImplementedError

    def relax(self, node: Node) -> None:
        """Bound a node by HiGHS. Sets its split, or `stuck`."""
        raise NotImplementedError

    def rival(self) -> "Strategy | None":
        """Another strategy that should now search the whole problem too. This is asked after each round."""
        return None

    def polish(self) -> None:
        """Search locally from this round's most promising point."""

    def finish(self) -> None:
        """Refine the incumbent once the search has ended."""


MakeStrategy = Callable[[Subproblem, Incumbent, Rounds], Strategy]
