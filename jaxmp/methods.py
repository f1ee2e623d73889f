"""The bounding strategy behind each value of `method`."""

from jaxmp.cases.job import MakeStrategy
from jaxmp.problem import Problem
from jaxmp.search.auto import Auto
from jaxmp.search.chord import Chord


def strategy_for(method: str, problem: Problem) -> MakeStrategy:
    return {"auto": Auto, "chord": Chord}[method]
