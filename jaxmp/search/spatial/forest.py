"""The search of a factorable form: a tree for each part that shares no column with the others."""

import collections
from collections.abc import Callable, Iterator

import numpy as np

from jaxmp.base.accurate import sum_below
from jaxmp.form.factorable.form import Factorable
from jaxmp.form.factorable.parts import part_of, parts_of
from jaxmp.search.incumbent import Allowance, Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.node import Node
from jaxmp.search.spatial.context import Context, as_box
from jaxmp.search.spatial.cuts import Cuts
from jaxmp.search.spatial.enumeration import Enumeration
from jaxmp.search.spatial.multipliers import Multipliers
from jaxmp.search.spatial.planes import Planes
from jaxmp.search.spatial.probing import Probing
from jaxmp.search.spatial.propagation import Propagation
from jaxmp.search.tree import Round, Tree

SPATIAL = (Propagation(), Multipliers(), Planes(), Cuts(), Probing(), Enumeration())

_TURN = 30  # rounds of one part's tree, before the others get theirs
_SHARE_OF_A_PART = 0.25  # of the gap that its own value would allow, since other parts' values may cancel it
_PATIENCE = 300  # rounds without any bound, after which an open region is given up


class Forest:
    """`rounds` runs it. Between them, `bound` holds for the whole, and the incumbent has its best point."""

    def __init__(self, form: Factorable, incumbent: Incumbent, kernels: Kernels, memory_limit: float) -> None:
        self._form, self._incumbent = form, incumbent
        self._kernels, self._memory_limit = kernels, memory_limit
        self.bound = -np.inf

    def rounds(self, tol: float, floor: float) -> Iterator[Round]:
        """A part is first allowed a gap by its own value. If those add up to too much, all share alike."""
        parts, whole = parts_of(self._form), self._incumbent
        if len(parts) == 1:
            yield from self._grow(self._form, whole, self._memory_limit, self._note)
            return
        yield from self._in_turns(
            parts, lambda value, x: _SHARE_OF_A_PART * tol * max(abs(value), floor / len(parts))
        )
        if whole.x is not None and -np.inf < self.bound < whole.cutoff:
            share = whole.allowance / (len(parts) + 1)
            yield from self._in_turns(parts, lambda value, x: share)

    def _in_turns(self, parts: list[np.ndarray], allowance: Allowance) -> Iterator[Round]:
        """A part's tree is made at its first turn, and dropped when it ends."""
        form, whole = self._form, self._incumbent
        x = np.full(form.n, np.nan) if whole.x is None else whole.x.copy()
        bounds = np.full(len(parts), -np.inf)

        def grow(index: int) -> Iterator[Round]:
            """That part's tree, which passes its points and bounds on to the whole."""
            variables, part = part_of(form, parts[index])
            incumbent = Incumbent(part, allowance, accepted=whole.accepted)
            if whole.x is not None:
                incumbent.offer(x[variables])

            def note(bound: float) -> None:
                bounds[index] = bound
                if incumbent.x is not None and not np.array_equal(x[variables], incumbent.x):
                    x[variables] = incumbent.x
                    if not np.isnan(x).any():
                        whole.offer(x.copy())
                if bound == np.inf:
                    self._note(bound)
                elif bounds.min() > -np.inf:
                    self._note(sum_below(np.append(bounds, form.constant)))

            return self._grow(part, incumbent, self._memory_limit / len(parts), note)

        waiting: collections.deque[int | Iterator[Round]] = collections.deque(range(len(parts)))
        while waiting and self.bound < whole.cutoff:
            rounds = grow(next_part) if isinstance(next_part := waiting.popleft(), int) else next_part
            for count, ended in enumerate(rounds, 1):
                yield ended
                if count == _TURN:
                    waiting.append(rounds)
                    break

    def _grow(
        self, form: Factorable, incumbent: Incumbent, memory: float, note: Callable[[float], None]
    ) -> Iterator[Round]:
        """One tree. It tells `note` its bound after each round."""
        search = Context(form, incumbent, self._kernels)
        bounders = [bounder for bounder in SPATIAL if bounder.suits(search)]
        tree = Tree(
            search, bounders, [Node(as_box(form.box))], self._kernels.batch_size, memory, plunges=True
        )
        patience = _PATIENCE
        while not tree.is_finished() and patience:
            try:
                ended = tree.step()
            finally:  # a limit may end it
                note(tree.bound)
            patience -= tree.bound == -np.inf
            yield ended

    def _note(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
