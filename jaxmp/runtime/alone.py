"""Running a single solve, whose kernel calls are served at once."""

import numpy as np

from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import Observer
from jaxmp.pipeline.steps import solve_one
from jaxmp.problem import Problem
from jaxmp.result import Result
from jaxmp.runtime.dispatch import Dispatcher
from jaxmp.runtime.stage import calls
from jaxmp.runtime.stage.shapes import is_worth_compiling, shape_of
from jaxmp.runtime.tasks import Task


def run_alone(problem: Problem, options: Options, observer: Observer | None = None) -> Result:
    """The first stage if it suits the problem, and the best-first search unless that closes it."""
    shape, n = shape_of(problem, options), len(problem.bounds)
    x0 = np.full(n, np.nan) if options.x0 is None else options.x0
    if shape is None or x0.shape != (n,) or not is_worth_compiling(problem, 1):
        return run_best_first(Task(problem, options), observer)
    try:
        _, results, head_starts = calls.call(shape, problem, x0[None], options)
    except KeyboardInterrupt:
        return Task(problem, options).unstarted()
    if results is not None and len(results):
        return results[0]
    return run_best_first(Task(problem, options, head_starts[0]), observer)


def run_best_first(task: Task, observer: Observer | None) -> Result:
    dispatcher, budget = Dispatcher(task.options.device, shared=False), task.budget()
    budget.resume()
    return solve_one(
        task.problem, task.options, budget, lambda call: next(dispatcher.serve([call])), observer, task.known
    )
