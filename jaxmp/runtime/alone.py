"""Running a single solve, whose kernel calls are served at once."""

from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import Observer
from jaxmp.pipeline.steps import solve_one
from jaxmp.problem import Problem
from jaxmp.result import Result
from jaxmp.runtime.dispatch import Dispatcher


def run_alone(problem: Problem, options: Options, observer: Observer | None = None) -> Result:
    dispatcher, budget = Dispatcher(options.device, shared=False), options.budget()
    budget.resume()
    return solve_one(problem, options, budget, lambda call: next(dispatcher.serve([call])), observer)
