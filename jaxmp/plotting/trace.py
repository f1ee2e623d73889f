"""The record of a search: its progress, and the rectangles that it ended with."""

import enum
from typing import NamedTuple

import numpy as np

from jaxmp.causes import Status
from jaxmp.formulation.form import Form
from jaxmp.instance import Instance
from jaxmp.problem import Product
from jaxmp.result import Result
from jaxmp.search.frontier import Node

MOST_RECTANGLES = 4000  # more cannot be told apart in a picture


class Fate(enum.IntEnum):
    KERNEL = 0
    HIGHS = 1
    OPEN = 2


class Leaves(NamedTuple):
    """Rectangles (count, p) that were not split. What lies between them was cut away by reduction."""

    form: Form
    lower: np.ndarray
    upper: np.ndarray
    fates: np.ndarray
    complete: bool  # False if the search went on past MOST_RECTANGLES


class Trace:
    """An observer. `progress` has a row of seconds, incumbent, bound and gap for each round."""

    def __init__(self) -> None:
        self.progress: list[tuple[float, ...]] = []
        self._searches: dict[Form, list[tuple]] = {}

    def __call__(self, instance: Instance, form: Form | None, nodes: list[Node]) -> None:
        self.note(instance, instance.so_far())
        if form is not None:
            seen = self._searches.setdefault(form, [])
            if len(seen) <= MOST_RECTANGLES:
                seen += [(node.lower, node.upper, node.bound, node.relaxed) for node in nodes]

    def note(self, instance: Instance, state: Result) -> None:
        is_product = isinstance(instance.problem.objective, Product)
        values = (state.log_fun, state.log_bound) if is_product else (state.fun, state.bound)
        self.progress.append((state.stats.seconds, *values, state.gap))

    def leaves(self, instance: Instance, result: Result) -> Leaves | None:
        """Those of the longest search, where a problem took several; None if it took none."""
        if not self._searches:
            return None
        form, seen = max(self._searches.items(), key=lambda item: len(item[1]))
        lower, upper, bounds, relaxed = map(np.array, zip(*seen, strict=True))
        # Rectangles are nested or disjoint, so one was split or revisited if a later one lies in it.
        last = [
            not ((lower[i + 1 :] >= lower[i]) & (upper[i + 1 :] <= upper[i])).all(axis=1).any()
            for i in range(len(seen))
        ]
        job, is_product = instance.job, isinstance(instance.problem.objective, Product)
        best = job.best.value
        if np.isfinite(best):
            best -= job.tol * (1.0 if is_product else max(abs(best), job.floor))
        is_open = (bounds < best) & (result.status is not Status.INFEASIBLE)
        fates = np.where(is_open, Fate.OPEN, np.where(relaxed, Fate.HIGHS, Fate.KERNEL))
        return Leaves(form, lower[last], upper[last], fates[last], len(seen) <= MOST_RECTANGLES)
