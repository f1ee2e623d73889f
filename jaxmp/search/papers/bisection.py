"""What the three published methods share: no local search, and bisection of the longest edge."""

from collections.abc import Callable

import numpy as np

from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.reduction import Reduced
from jaxmp.search.frontier import Node, Split
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.root import root_rectangle
from jaxmp.search.strategy import Strategy

GROUP = 2  # rectangles vmapped together on a CPU: the papers split one at a time
_MOST_FAILURES = 8  # generations without a usable relaxation, before splitting them is given up

# Makes the error for a region that turns out to be unbounded.
Refusal = Callable[[], Exception]


class Bisection(Strategy):
    """The steps that the published methods have in common. Each adds `root`, `screen` and `relax`."""

    def factor_ranges(self) -> Reduced:
        """The range of each factor over the polyhedron, by two LPs each."""
        subproblem = self.subproblem
        has_rows = len(subproblem.region.row_lower) > 0
        return root_rectangle(subproblem, np.inf, np.full((2, len(subproblem.d)), has_rows))

    def find_incumbent(self, t: np.ndarray) -> None:
        """Search locally from t. Only a cut-off makes the root finite where the papers' assumptions fail."""
        Polisher(self.subproblem, self.incumbent).descend(t)
        if self.incumbent.x is None:
            self.incumbent.offer(self.subproblem.region.point())

    def conclude(self, node: Node, x: np.ndarray | None, bound: float, units: np.ndarray | float) -> None:
        """Take a relaxation's point and bound, and halve the edge that is longest in `units`."""
        if x is not None:
            self.incumbent.offer(x)
            if self.incumbent.x is None and not self.subproblem.constrained:
                self.incumbent.offer(self.subproblem.region.point())  # HiGHS's tolerance is looser than ours
        if bound > node.bound:
            node.bound = float(bound)
        node.failures = 0 if bound > -np.inf else node.failures + 1
        node.carried = None
        lower, upper = node.lower, node.upper
        divisible = upper - lower > ROUNDING * np.maximum(np.maximum(-lower, upper), ROUNDING)
        lengths = np.where(divisible, units * (upper - lower), 0.0)
        node.stuck = node.failures > _MOST_FAILURES or not lengths.any()
        if not node.stuck:
            j = int(np.argmax(lengths))
            node.split = Split(j, float(lower[j] + upper[j]) / 2)
