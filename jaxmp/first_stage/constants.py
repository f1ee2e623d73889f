"""Formulas that differ only in their constants, as those do that close over arrays, made alike."""

import dataclasses
import functools

import numpy as np

from jaxmp.first_stage.disguises import undisguised
from jaxmp.modelling.expressions import Kind
from jaxmp.modelling.graph import Graph
from jaxmp.problem import Constraint, Function, Objective, Problem, has_formulas

_MOST_ENTRIES = 10_000  # the compiled search takes no larger graph


def without_constants(problem: Problem) -> Problem:
    """A `Function` that has no data becomes the class that it is, or else gets its constants as data."""
    if not has_formulas(problem):
        return problem
    if type(f := problem.objective) is Function and f.graph.of_data is None:
        problem = undisguised(problem)
    limits = tuple(
        Constraint.tree_unflatten((), (_with_data(c.function), c.lb, c.ub)) for c in problem.constraints
    )
    parts = _with_data(problem.objective), problem.product_constraints, problem.quadratic_constraints, limits
    rows = problem.A_ub, problem.b_ub, problem.A_eq, problem.b_eq, problem.bounds
    return Problem.tree_unflatten((problem.maximize, None, None, problem.integrality), [*parts, *rows])


def _with_data(f: Objective) -> Objective:
    if type(f) is not Function or f.graph.of_data is not None or len(f.graph.columns) > _MOST_ENTRIES:
        return f
    graph, data = _lifted(f.graph)
    return Function.tree_unflatten((graph, f.shape), [data])


@functools.lru_cache(maxsize=64)
def _lifted(graph: Graph) -> tuple[Graph, np.ndarray]:
    """Equal rows share their data. Exponents, guards and operands that are one column stay as they are."""
    lengths, is_exponent = np.diff(graph.starts), np.zeros(len(graph.starts) - 1, bool)
    is_exponent[1 : 2 * len(graph.kinds) : 2] = graph.kinds == Kind.POWER
    is_plain = (lengths[graph.rows] == 1) & (graph.weights == 1) & (graph.columns > 0)
    slots = np.flatnonzero(~is_exponent[graph.rows] & ~is_plain & (graph.weights != 0))
    firsts: dict[bytes, int] = {}
    spans = map(slice, graph.starts[:-1], graph.starts[1:])
    shifts = [
        firsts.setdefault(
            graph.columns[own].tobytes() + graph.weights[own].tobytes() + bytes([kept]), own.start
        )
        - own.start
        for own, kept in zip(spans, is_exponent.tolist(), strict=True)
    ]
    sources, places = np.unique(slots + np.array(shifts, int)[graph.rows[slots]], return_inverse=True)
    none, weights = np.zeros(0, np.int64), graph.weights.copy()
    weights[slots] = 1.0
    of_data = Graph(
        len(sources), none, none, np.arange(len(slots) + 1), 1 + places, np.ones(len(slots)), none, None
    )
    return dataclasses.replace(graph, weights=weights, slots=slots, of_data=of_data), graph.weights[sources]
