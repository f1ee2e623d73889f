"""What the three published methods share: no local search, and bisection of the longest edge.

Each has two bounders. A kernel works out a relaxation, which its report passes to an LP as its evidence.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.reduction import Reduced
from jaxmp.search.bounder import Bounder, Search, State
from jaxmp.search.node import Node, Report, split_at
from jaxmp.search.root import root_rectangle
from jaxmp.search.subproblem import Subproblem

GROUP = 2  # rectangles vmapped together on a CPU: the papers split one at a time

Refusal = Callable[[], Exception]  # makes the error for a region that turns out to be unbounded


def factor_ranges(subproblem: Subproblem) -> Reduced:
    """The range of each factor over the polyhedron, by two LPs each."""
    has_rows = len(subproblem.region.row_lower) > 0
    return root_rectangle(subproblem, np.inf, np.full((2, len(subproblem.d)), has_rows))


def find_incumbent(search: Search, t: np.ndarray) -> None:
    """Search locally from t. Only a cut-off makes the root finite where the papers' assumptions fail."""
    search.polisher.descend(t)
    if search.incumbent.x is None:
        search.incumbent.offer(search.subproblem.region.point())


@dataclasses.dataclass(frozen=True)
class Bisection(Bounder[State]):
    """The LP of a published method. It remembers for how many generations none has been usable."""

    uses_highs = True
    most_failures: int = dataclasses.field(default=8, kw_only=True)  # before splitting is given up

    def concluded(
        self,
        search: Search,
        node: Node,
        x: np.ndarray | None,
        bound: float,
        part: Literal["x", "t"],
        units: Array,
    ) -> Report:
        """Offer a relaxation's point, and halve the edge that is longest in `units`."""
        subproblem, incumbent, (lower, upper) = search.subproblem, search.incumbent, getattr(node.box, part)
        if x is not None:
            incumbent.offer(x)
            if incumbent.x is None and not subproblem.constrained:
                incumbent.offer(subproblem.region.point())  # HiGHS's tolerance is looser than ours
        failures = 0 if bound > -np.inf else self.recall(node, 0)[0] + 1
        divisible = upper - lower > ROUNDING * np.maximum(np.maximum(-lower, upper), ROUNDING)
        lengths = np.where(divisible, units * (upper - lower), 0.0)
        if failures > self.most_failures or not lengths.any():
            return Report(bound)
        j = np.argmax(lengths)
        return Report(bound, memory=(failures,), split=split_at(part, j, (lower[j] + upper[j]) / 2))
