"""Running a single solve, whose kernel calls are served at once."""

import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.compiling.settings import mode
from jaxmp.base.machine import cores
from jaxmp.base.statuses import InvalidProblem, Status
from jaxmp.first_stage.calls import Stage
from jaxmp.first_stage.shapes import Shape, is_spatial, shape_of, size_if_swept
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import Observer
from jaxmp.pipeline.steps import solve_one
from jaxmp.problem import Problem, structure_of
from jaxmp.result import Result
from jaxmp.runtime import blas
from jaxmp.runtime.dispatch import Dispatcher
from jaxmp.runtime.local import LEAST_COUNT
from jaxmp.runtime.tasks import Task
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.kernel_calls import KernelCall, RunKernel


def run_alone(problem: Problem, options: Options, observer: Observer | None = None) -> Result:
    """The first stage if it is compiled already, and the best-first search unless that closes the problem.

    The stage runs on the CPU: one instance has no use for an accelerator's lanes.
    """
    task, n = Task(problem, options), len(problem.bounds)
    # A program for one structure pays only if that comes again and again.
    is_one_off = is_spatial(problem) and next(_solves((hash(structure_of(problem)), n))) < LEAST_COUNT
    shape = None if is_one_off else shape_of(problem, options)
    try:
        task = task._replace(waited=_rehearse(problem, shape, options))
    except KeyboardInterrupt:
        return task.unstarted()
    x0 = np.full(n, np.nan) if options.x0 is None else options.x0
    if shape is None or x0.shape != (n,) or options.device is not None:
        return run_best_first(task, observer)
    try:
        stage, start = Stage(shape, None, problem, options), time.perf_counter() - task.waited
        outcome = stage.is_ready(wait=False) and stage.call(problem, x0[None], time.perf_counter() - start)
    except KeyboardInterrupt:
        return task.unstarted()
    if not outcome:
        result = run_best_first(task, observer)
        stage.executable.charge(result.stats.seconds if result.success else 0.0)
        return result
    if outcome.results is not None and len(outcome.results):
        return outcome.results[0]
    return run_best_first(task._replace(head_start=outcome.head_starts[0]), observer)


def _rehearse(problem: Problem, shape: Shape | None, options: Options) -> float:
    """Where all solves wait, the first of a size compiles what a harder one would need. Returns the seconds.

    Two searches of one node each, whose results are dropped, reach both kernels.
    """
    if mode() != "wait" or options.method != "auto" or options.time_limit is not None:
        return 0.0
    size = size_if_swept(problem, shape)
    if size is None or next(_solves((size, options.batch_size, options.device))):
        return 0.0
    start = time.perf_counter()
    brief = dataclasses.replace(options, node_limit=1, callback=None)
    may_lift = size[0] >= Lifted.least_concave
    for each in (brief, dataclasses.replace(brief, lifts_at_once=True))[: 1 + may_lift]:
        with contextlib.suppress(InvalidProblem):
            if run_best_first(Task(problem, each), None).status == Status.INTERRUPTED:
                raise KeyboardInterrupt
    return time.perf_counter() - start


@functools.lru_cache(maxsize=256)
def _solves(kind: Hashable) -> Iterator[int]:
    """Counts those of one structure or size."""
    return itertools.count()


def run_best_first(task: Task, observer: Observer | None) -> Result:
    budget = task.budget()
    with kernel_runner(task.options, budget) as run_kernel:
        budget.resume()
        return solve_one(task.problem, task.options, budget, run_kernel, observer, task.known)


@contextlib.contextmanager
def kernel_runner(options: Options, budget: Budget) -> Iterator[RunKernel]:
    """With several cores, a round's rectangles are spread over threads. They start when first needed."""
    threads = ThreadPoolExecutor(cores() + 1, thread_name_prefix="jaxmp") if cores() > 1 else None
    dispatcher = Dispatcher(options, shared=False, threads=threads)

    def run_kernel(call: KernelCall) -> tuple[np.ndarray, ...]:
        with blas.one_thread() if threads else contextlib.nullcontext():
            results = next(dispatcher.serve([call]))
        budget.seconds["kernel"] -= dispatcher.compile_seconds
        budget.seconds["compile"] += dispatcher.compile_seconds
        return results

    try:
        yield run_kernel
    finally:
        if threads is not None:
            threads.shutdown(wait=False, cancel_futures=True)
