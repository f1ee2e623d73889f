"""What a solve under a transform gives for each problem, whether the device or the host has found it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.statuses import Reason
from jaxmp.first_stage.shapes import Shape
from jaxmp.pipeline.marginals.conditions import Stationary, placeholder
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.problem.kinks import smoothed
from jaxmp.result import Result, blank
from jaxmp.runtime.transforms import wire

Pairs = tuple[tuple[Problem, Any], ...]  # each problem with its x0


class Answer(NamedTuple):
    """All packed for the wire. The last two are None unless derivatives are wanted."""

    result: Result  # in the caller's float type
    point: Stationary | None  # likewise
    exact_point: Stationary | None  # in float64


@dataclasses.dataclass(frozen=True)
class Request:
    """What is known of a solve while it is traced."""

    options: Options
    dtype: np.dtype  # the caller's float type
    shapes: tuple[Shape | None, ...]  # the first stage's for each problem, if it takes that one
    with_points: bool = False

    def answer(self, problem: Problem, result: Result, point: Stationary | None) -> Answer:
        bound, log_bound = (
            outward(end, self.dtype, problem.maximize) for end in (result.bound, result.log_bound)
        )
        result = dataclasses.replace(result, bound=bound, log_bound=log_bound)
        return wire.pack(Answer(wire.narrow(result, self.dtype), wire.narrow(point, self.dtype), point))

    def unknown(self, problem: Problem, reason: Reason = Reason.RUNNING) -> Answer:
        """An answer that knows nothing, for any single problem of these shapes."""
        point = placeholder(smoothed(problem)) if self.with_points else None
        return self.answer(problem, blank(problem, reason), point)


def outward(bound: Array, dtype: np.dtype, upper: bool) -> Array:
    """A float64 `bound` in `dtype`, rounded up if it is an upper bound and down if not."""
    xp, side, tiny = namespace(bound), 1 if upper else -1, float(np.finfo(dtype).tiny)
    is_subnormal = (bound != 0) & (abs(bound) < tiny)  # XLA would take it for 0
    bound = xp.where(is_subnormal, xp.where(side * bound > 0, side * tiny, 0.0), bound)
    with np.errstate(all="ignore"):
        rounded = bound.astype(dtype)
        further = xp.nextafter(rounded, dtype.type(side * np.inf))
    # Going through `nextafter` keeps XLA from cancelling the two conversions.
    back = xp.nextafter(rounded, rounded).astype(np.float64)
    return xp.where(side * back < side * bound, further, rounded)
