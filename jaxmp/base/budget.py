"""The clock, the counters and the limits of one instance."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.statuses import Reason

_OVERTIME = 0.25  # seconds: many times what the few LPs take that make a point fit to return


# The names of all the bounders. Results store their tallies in this order, so a new one goes last.
BOUNDERS = (
    *("first stage", "polygon", "lifted", "sweeps", "closed form", "lp", "milp", "shor", "ratios"),
    *("piecewise", "branch-reduce", "outer-space"),
    *("propagation", "multipliers", "planes", "cuts", "probing", "enumeration", "boxes"),
)


class Tally(NamedTuple):
    """What one bounder has done."""

    calls: Any  # nodes that it has reported on
    seconds: Any
    closures: Any  # nodes that its report has closed


TALLIES = len(BOUNDERS) * len(Tally._fields)


class Stop(Exception):
    """Ends the work on an instance early. What was found so far stays valid."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Budget:
    """The clock runs only while the instance is worked on, so waiting in a batch costs it nothing."""

    def __init__(self, time_limit: float = float("inf"), node_limit: float = float("inf")) -> None:
        self.time_limit, self.node_limit = time_limit, node_limit
        self.nodes = self.screened = self.lp_solves = self.rounds = self.splits = 0
        self.kernel_work = 0.0  # the seconds that NumPy is estimated to take for the kernel calls so far
        self.seconds = dict.fromkeys(("setup", "kernel", "lp", "polish", "compile", "other"), 0.0)
        self.tallies = np.zeros((len(BOUNDERS), len(Tally._fields)))
        self.interrupted = False  # by Ctrl-C, or from another thread, to end work that nobody waits for
        self._phase = "setup"
        self._since: float | None = None
        self._end_of_overtime = 0.0

    def resume(self) -> None:
        self._since = time.perf_counter()

    def pause(self) -> None:
        self.charge()
        self._since = None

    def enter(self, phase: str) -> None:
        """Charge the time from now on to `phase`."""
        self.charge()
        self._phase = phase

    def charge(self) -> None:
        """Bring `seconds` up to date."""
        if self._since is not None:
            now = time.perf_counter()
            self.seconds[self._phase] += now - self._since
            self._since = now

    def elapsed(self) -> float:
        running = 0.0 if self._since is None else time.perf_counter() - self._since
        return sum(self.seconds.values()) + running

    def working_seconds(self) -> float:
        return self.elapsed() - self.seconds["compile"]

    def count(self, bounder: str, tally: Tally) -> None:
        self.tallies[BOUNDERS.index(bounder)] += tally

    def is_spent(self) -> bool:
        return self.interrupted or self.elapsed() >= self.time_limit

    @contextlib.contextmanager
    def overtime(self) -> Iterator[None]:
        """A little time past the limit or Ctrl-C, for the work without which what was found would be lost."""
        self._end_of_overtime = self.elapsed() + min(_OVERTIME, self.time_limit)
        try:
            yield
        finally:
            self._end_of_overtime = 0.0

    def time_left(self) -> float:
        """The seconds that remain; stops the instance if there are none."""
        end = max(0.0 if self.interrupted else self.time_limit, self._end_of_overtime)
        if (left := end - self.elapsed()) <= 0:
            raise Stop(Reason.INTERRUPTED if self.interrupted else Reason.TIME_LIMIT)
        return left

    def start_round(self, nodes: int) -> None:
        """Count a round of `nodes` rectangles; stops the instance if a limit does not allow it."""
        if self.nodes + nodes > self.node_limit:
            raise Stop(Reason.NODE_LIMIT)
        self.time_left()
        self.nodes += nodes
        self.rounds += 1
