"""Calling the compiled first stage from the host, on NumPy data."""

import functools
import logging
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import dense
from jaxmp.pipeline.first_stage import OPEN, Staged, head_start, result_of
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import HeadStart
from jaxmp.problem import Problem, map_arrays
from jaxmp.result import Result
from jaxmp.runtime.dispatch import kernel_settings, platform_of
from jaxmp.runtime.stage.program import lanes_for, solve_stack
from jaxmp.runtime.stage.shapes import Shape, allowed_for, padded, padded_start

_MOST_INSTANCES = 128  # in a call on a CPU; with these, starting it costs a few microseconds each
_LONGEST_CALL = 2.0  # seconds, if every instance should use up its budget. A call cannot be interrupted

# LLVM's higher levels take half as long again to compile, and gain nothing here.
_CPU_OPTIONS: Any = {"xla_backend_optimization_level": 1}

_executables: dict[Any, Any] = {}
_compiling = threading.Lock()


class Outcome(NamedTuple):
    """What a call has done with its instances."""

    is_closed: np.ndarray
    results: Result | None  # of the closed ones
    head_starts: list[HeadStart | None]  # of the others


def capacity(shape: Shape, device: Any) -> int:
    """The most instances in one call."""
    if (lanes := lanes_for(shape, platform_of(device))) > 1:
        return lanes
    return int(np.clip(_LONGEST_CALL / (shape.steps * shape.step_seconds), 1, _MOST_INSTANCES))


def call(shape: Shape, problem: Problem, x0: np.ndarray, options: Options) -> Outcome:
    """Run the stage on a problem or a stack. `x0` has a row for each instance. This does not raise."""
    count, n = x0.shape
    start = time.perf_counter()
    try:
        staged = _run(shape, problem, x0, options)
    except Exception as error:
        logging.getLogger("jaxmp").warning("jaxmp: the compiled search failed with %r", error)
        return Outcome(np.zeros(count, bool), None, [None] * count)
    seconds = (time.perf_counter() - start) * (staged.steps + 1) / (staged.steps + 1).sum()
    staged, is_closed = staged._replace(x=staged.x[:, :n]), staged.reason != OPEN
    with np.errstate(all="ignore"):
        results = result_of(problem, _select(staged, is_closed), seconds[is_closed])
    return Outcome(is_closed, results, list(_head_starts(staged, seconds)))


def _head_starts(staged: Staged, seconds: np.ndarray) -> Iterator[HeadStart]:
    for index in np.flatnonzero(staged.reason == OPEN):
        yield head_start(_select(staged, index), seconds[index])


def _select(staged: Staged, index: Any) -> Staged:
    return Staged(*(field[index] for field in staged))


def _run(shape: Shape, problem: Problem, x0: np.ndarray, options: Options) -> Staged:
    count, size = len(x0), capacity(shape, options.device)

    def filled(array: np.ndarray, rank: int) -> np.ndarray:
        buffer = np.empty((size, *array.shape[array.ndim - rank :]))
        buffer[:count] = array
        return buffer

    problem = padded(map_arrays(lambda _, array, rank: dense(array), problem), shape)
    problem = map_arrays(lambda _, array, rank: filled(array, rank), problem)
    arguments = problem, filled(padded_start(x0, shape), 1), allowed_for(shape, options), np.int32(count)
    with kernel_settings(), jax.transfer_guard_device_to_host("allow"):
        results = _executable(shape, options.device, arguments)(*arguments)
        return Staged(*(np.asarray(field)[:count] for field in results))


def _executable(shape: Shape, device: Any, arguments: tuple[Any, ...]) -> Any:
    platform = platform_of(device)
    key = shape, device, platform
    with _compiling:
        if key not in _executables:
            program = jax.jit(functools.partial(solve_stack, shape, lanes_for(shape, platform)))
            placed = jax.device_put(arguments, device)
            _executables[key] = program.lower(*placed).compile(_CPU_OPTIONS if platform == "cpu" else None)
        return _executables[key]
