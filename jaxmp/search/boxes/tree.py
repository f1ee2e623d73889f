"""The search of boxes on the host. Its frontier stays on the device, and a round is one kernel call."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, dense, namespace
from jaxmp.base.budget import Tally
from jaxmp.base.compiling.one_kernel import one_kernel
from jaxmp.base.flow import repeat
from jaxmp.base.tolerances import PRUNING_SHARE, TINY
from jaxmp.form.atoms.log import Log
from jaxmp.search import padding
from jaxmp.search.bounder import Search
from jaxmp.search.boxes import frontier
from jaxmp.search.boxes.frontier import CPU_WIDTH, Frontier
from jaxmp.search.boxes.ratios import MOST_FACTORS, Ratios, count_for, ratios_of
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.subproblem import Subproblem
from jaxmp.search.tree import Round

NAME = "boxes"
_NUMPY_WIDTH, _NUMPY_SECONDS = 1024, 2e-6  # of a step, and for a box
_COPIES = 4  # of the frontier that exist during a call
_GAP_SHARE = 0.98 * PRUNING_SHARE  # since the kernel's value of a point is a little too low
_LEAST_CAPACITY = 2**10
_SHARE_OF_A_STEP = 64  # of the capacity, at most


class _Sizes(NamedTuple):
    """In boxes."""

    width: int
    capacity: int
    round: int


_ON_A_CPU, _ON_AN_ACCELERATOR = _Sizes(CPU_WIDTH, 2**15, 2**17), _Sizes(2**16, 2**22, 2**23)
_FIRST_ROUND = 2**10  # boxes. Rounds then grow fourfold, so that a descent comes early


@dataclasses.dataclass(frozen=True)
class Boxes:
    """Once it is due it goes before a method's own tree, which has work again only if rounding stops it."""

    # With few factors rectangles are quicker, unless they nearly cancel. In so few variables boxes are safe.
    tiny: int = 6
    patience: int = 16  # splits of rectangles

    def first_split(self, subproblem: Subproblem) -> float:
        """After how many it is due; ∞ but for a product over a box alone."""
        form, weights = subproblem.form, subproblem.form.on_z[0]
        is_plain = isinstance(form.atom, Log) and subproblem.steps is None and not subproblem.constrained
        if (
            not is_plain
            or len(form.row_lower)
            or form.cost.any()
            or not weights.max(initial=0) > 0 > weights.min(initial=0)
        ):
            return np.inf
        if count_for(weights, subproblem.n):
            return 0
        return self.patience if subproblem.n <= self.tiny and len(weights) <= MOST_FACTORS else np.inf

    def ratios(self, subproblem: Subproblem) -> Ratios | None:
        form, n = subproblem.form, subproblem.n
        count = count_for(form.on_z[0], n) or padding.padded(len(form.offset))
        lower, upper = (padding.pad(end, (padding.padded(n),)) for end in (form.x_lower, form.x_upper))
        C = padding.pad(dense(subproblem.C), (len(form.offset), len(lower)))
        found = ratios_of(C, form.offset, form.on_z[0], form.constants[0], lower, upper, count)
        return found if found.is_usable else None

    def tree(self, search: Search, memory_limit: float) -> "BoxTree | None":
        ratios = self.ratios(search.subproblem)
        return None if ratios is None else BoxTree(search, ratios, memory_limit)


class BoxTree:
    """It is driven as a `Tree` is."""

    def __init__(self, search: Search, ratios: Ratios, memory_limit: float) -> None:
        """The frontier takes up to `memory_limit` bytes, but holds at least a thousand boxes."""
        self._search, n = search, ratios.a.slopes.shape[1]
        self._sizes = sizes = _ON_A_CPU if search.kernels.is_on_cpu() else _ON_AN_ACCELERATOR
        capacity = sizes.capacity
        while capacity > _LEAST_CAPACITY and _COPIES * 8 * (2 * n + 1) * capacity > memory_limit:
            capacity //= 2
        lanes = np.zeros(max(CPU_WIDTH, min(sizes.width, capacity // _SHARE_OF_A_STEP)), bool)
        data = ratios._replace(factors=None, is_usable=None), lanes
        self._kernel = Kernel(advance, data, 1, 1, _NUMPY_SECONDS * sizes.round, is_resident=True)
        form = search.subproblem.form
        lower, upper = (padding.pad(end, (n,)) for end in (form.x_lower, form.x_upper))
        self._frontier = frontier.planted(lower, upper, np.float64(np.inf), capacity)
        self._round, self._can_step, self.bound = _FIRST_ROUND, True, -np.inf

    def is_finished(self) -> bool:
        return not self._can_step or self.bound >= self._search.cutoff

    def step(self) -> Round:
        """Bound a round's boxes, and offer the best corner."""
        search, budget, incumbent = self._search, self._search.budget, self._search.incumbent
        budget.start_round(1)
        budget.enter("kernel")
        start, most = budget.working_seconds(), min(self._round, budget.node_limit - budget.nodes + 1)
        gap = _GAP_SHARE * incumbent.allowance
        known = min(
            self._frontier.value, incumbent.value, search.cutoff + PRUNING_SHARE * incumbent.allowance
        )
        state = self._frontier._replace(value=np.float64(known), nodes=np.int32(0), splits=np.int32(0))
        rows = [*state, np.array([gap, most])]
        self._kernel.seconds = _NUMPY_SECONDS * most
        boxes, *rest = (row[0] for row in search.kernels.run(self._kernel, *([row] for row in rows)))
        self._frontier = state = Frontier(boxes, *rest[:-1])
        budget.nodes, budget.screened = (
            budget.nodes + int(state.nodes) - 1,
            budget.screened + int(state.nodes),
        )
        budget.splits += int(state.splits)
        seconds = budget.working_seconds() - start
        budget.count(NAME, Tally(state.nodes, seconds, state.nodes - state.splits))
        affordable = int(state.nodes) * (budget.time_limit - budget.elapsed()) / (seconds + TINY)
        self._round = int(max(1, min(4 * self._round, self._sizes.round, affordable)))

        least, self._can_step = rest[-1]
        self.bound = max(self.bound, min(least, state.value - gap))
        if state.value < known:
            incumbent.offer(x := state.x[: search.subproblem.n])
            search.polisher.propose(float(state.value), search.subproblem.coordinates(x))
        return Round()


def advance(data: tuple[Ratios, Array], *rows: Array) -> tuple[Array, ...]:
    """A frontier after some more boxes. The last row has the gap and their number.

    In its place come the least bound, and whether a further step is possible.
    """
    (ratios, lanes), state, xp = data, Frontier(*rows[:-1]), namespace(rows[0])
    width = min(_NUMPY_WIDTH, state.boxes.shape[1] // _SHARE_OF_A_STEP * 2) if xp is np else len(lanes)
    boxes = xp.roll(state.boxes, -state.head, axis=1)  # which makes room to go on with the oldest
    state = state._replace(boxes=boxes, head=0 * state.head, tail=state.tail - state.head)
    steps = functools.partial(_steps, width)
    state = (one_kernel(steps) if xp is not np and width == CPU_WIDTH else steps)(ratios, state, *rows[-1])
    return *state, xp.stack([state.least_bound(), 1.0 * state.can_step(width)])


def _steps(width: int, ratios: Ratios, state: Frontier, gap: Array, most: Array) -> Frontier:
    most, breadth = most.astype(np.int32), state.boxes.shape[1] // 2
    return repeat(
        namespace(state.x),
        lambda state: state.can_step(width) & (state.nodes < most),
        lambda state: frontier.step(ratios, state, width, gap, most - state.nodes, breadth),
        state,
    )
