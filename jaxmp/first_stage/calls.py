"""Calling the compiled first stage from the host, on NumPy data."""

import logging
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmp.base.compiling.executables import Executable, executable
from jaxmp.base.compiling.program import Program, shapes_of
from jaxmp.base.compiling.settings import kernel_settings, platform_of
from jaxmp.first_stage.disguises import undisguised
from jaxmp.first_stage.gate import OPEN, Staged
from jaxmp.first_stage.program import lanes_for, solve_stack
from jaxmp.first_stage.records import from_records
from jaxmp.first_stage.shapes import Shape, allowed_for, padded_stack, padded_start
from jaxmp.first_stage.steps import head_start, result_of
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import HeadStart
from jaxmp.problem import Problem
from jaxmp.result import Result

_MOST_INSTANCES = 128  # in a call on a CPU; with these, starting it costs a few microseconds each
_LONGEST_CALL = 2.0  # seconds, if every instance should use up its budget. A call cannot be interrupted

# LLVM's higher levels take half as long again to compile, and gain nothing here.
_CPU_OPTIONS: Any = {"xla_backend_optimization_level": 1}


class Sorted(NamedTuple):
    """What a call has done with its instances."""

    is_closed: np.ndarray
    results: Result | None  # of the closed ones
    head_starts: list[HeadStart | None]  # of the others


class Stage:
    """The first stage for one shape on one device."""

    def __init__(self, shape: Shape, device: Any, example: Problem, options: Options) -> None:
        """`example` is one problem, or a stack of one, that fits the shape."""
        self._shape, self._options, platform = shape, options, platform_of(device)
        lanes, affordable = lanes_for(shape, platform), _LONGEST_CALL / (shape.steps * shape.step_seconds)
        self.capacity = lanes if lanes > 1 else int(np.clip(affordable, 1, _MOST_INSTANCES))
        self.has_lanes = lanes > 1
        self._compiled: Any = None

        def program() -> Program:
            arguments = shapes_of(
                *self._arguments(undisguised(example), np.zeros((1, example.bounds.shape[-2])))
            )
            return Program(
                solve_stack, (shape, lanes), arguments, device, _CPU_OPTIONS if lanes == 1 else None
            )

        self.executable: Executable = executable((shape, self.capacity, device), program)

    def is_ready(self, *, wait: bool, count: int = 1) -> bool:
        """Whether it is compiled, for `count` instances. If compiling fails, they have to do without it."""
        limit = self._options.time_limit
        seconds_left = math.inf if limit is None else count * limit
        try:
            # It is patient, since loading takes longer than one best-first search, as a rule.
            self._compiled = self.executable.get(wait=wait, seconds_left=seconds_left, is_patient=True)
        except RuntimeError as error:
            _report(error)
        return self._compiled is not None

    def call(self, problem: Problem, x0: np.ndarray, compiling: float, sharing: float = 1.0) -> Sorted:
        """Solve a problem or a stack. Each instance has a row of `x0`, and is charged `compiling` seconds.

        `sharing` is the number of calls on a core at once, among which the time is divided.
        """
        count, start, problem = len(x0), time.perf_counter(), undisguised(problem)
        try:
            staged = self._run(problem, x0)
        except Exception as error:
            _report(error)
            return Sorted(np.zeros(count, bool), None, [None] * count)
        seconds = (time.perf_counter() - start) / sharing * (staged.steps + 1) / (staged.steps + 1).sum()
        is_closed = staged.reason != OPEN
        with np.errstate(all="ignore"):
            results = result_of(problem, staged, seconds, compiling)
        results = results if is_closed.all() else results[is_closed]
        others = np.flatnonzero(~is_closed)
        return Sorted(
            is_closed, results, [head_start(_select(staged, i), seconds[i], compiling) for i in others]
        )

    def _run(self, problem: Problem, x0: np.ndarray) -> Staged:
        with kernel_settings(), jax.transfer_guard_device_to_host("allow"):
            records = np.asarray(self._compiled(*self._arguments(problem, x0)))
        return from_records(records[: len(x0)], problem, self._shape)

    def _arguments(self, problem: Problem, x0: np.ndarray) -> tuple[Any, ...]:
        shape, count = self._shape, len(x0)
        starts = np.empty((self.capacity, shape.n))
        starts[:count] = padded_start(x0, shape)
        stack = padded_stack(problem, shape, count, self.capacity)
        return stack, starts, allowed_for(shape, self._options), np.int32(count)


def _select(staged: Staged, index: Any) -> Staged:
    return Staged(*(field[index] for field in staged))


def _report(error: Exception) -> None:
    logging.getLogger("jaxmp").warning("jaxmp: the compiled search failed with %r", error)
