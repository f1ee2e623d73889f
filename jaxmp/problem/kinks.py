"""A problem without its kinks: each max(u, v) becomes a new variable s, with u − s ≤ 0 and v − s ≤ 0.

An optimum lies on a kink as a rule, and only this form has multipliers there. The new variables follow x,
and their constraints come last.
"""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import FEASIBILITY
from jaxmp.modelling.expressions import Kind, Space, Value
from jaxmp.modelling.graph import MAKERS, Graph, graph_of
from jaxmp.problem.function import Constraint, Function
from jaxmp.problem.problem import Problem, formulas_of
from jaxmp.problem.pytree import map_arrays

_AXES_OF_X = {"Q": 2, **dict.fromkeys(("C", "D", "A_ub", "A_eq", "q", "linear", "c"), 1)}  # the last ones


def count_of_kinks(problem: Problem) -> int:
    return sum(_count(f.graph) for f in formulas_of(problem))


def smoothed(problem: Problem) -> Problem:
    """This is array code. A problem that has no kink stays as it is."""
    if not (count := count_of_kinks(problem)):
        return problem
    first = len(problem.bounds)
    width, wide, kinks = first + count, map_arrays(functools.partial(_widened, count), problem), []

    def without_kinks(f: Function) -> Function:
        nonlocal first
        if not isinstance(f, Function):
            return f
        own, sides = _graphs(f.graph, first, width)
        first, limits = first + _count(f.graph), np.zeros(sides.outputs)
        kinks.append(
            Constraint.tree_unflatten(
                (), (Function.tree_unflatten((sides, limits.shape), [f.data]), limits - np.inf, limits)
            )
        )
        return Function.tree_unflatten((own, f.shape), [f.data])

    objective = without_kinks(wide.objective)
    constraints = [
        Constraint.tree_unflatten((), (without_kinks(c.function), c.lb, c.ub)) for c in wide.constraints
    ]
    parts = objective, wide.product_constraints, wide.quadratic_constraints, (*constraints, *kinks)
    static = problem.maximize, None, None, problem.integrality and problem.integrality + (0,) * count
    return Problem.tree_unflatten(static, [*parts, wide.A_ub, wide.b_ub, wide.A_eq, wide.b_eq, wide.bounds])


def smoothed_at(problem: Problem, x: np.ndarray) -> tuple[Problem, np.ndarray]:
    """With the point in its variables. A side that is clearly the greater is an equality there."""
    if not count_of_kinks(problem):
        return problem, x
    smooth, formulas = smoothed(problem), formulas_of(problem)
    kinks, values = [], [x]
    for f, constraint in zip(formulas, smooth.constraints[-len(formulas) :], strict=True):
        at, is_kink = f.evaluation(x), f.graph.kinds == Kind.MAX
        sides, terms = (
            at.operands[:, is_kink],
            at.terms[: at.outputs.start].reshape(-1, 2).sum(axis=1)[is_kink],
        )
        is_greater = sides - sides[::-1] > FEASIBILITY * terms
        kinks.append(Constraint(constraint.function, np.where(is_greater.T.ravel(), 0.0, -np.inf), 0.0))
        values.append(sides.max(axis=0))
    return smooth.replace(constraints=[*smooth.constraints[: -len(formulas)], *kinks]), np.concatenate(values)


def _count(graph: Graph) -> int:
    return int(np.count_nonzero(graph.kinds == Kind.MAX))


@functools.lru_cache(maxsize=256)
def _graphs(graph: Graph, first: int, width: int) -> tuple[Graph, Graph]:
    """The graph in so many variables, with its maxima as those from `first` on, and that of their rows."""
    space, sides, (data, weights) = Space(width), list[Value](), graph.unknown_weights()

    def variable(u: Value, v: Value) -> Value:
        s = space.variable(first + len(sides) // 2)
        sides.extend((u - s, v - s))
        return s

    values = graph.expressions(space, weights, MAKERS | {Kind.MAX: variable})
    return graph_of(space, values, data), graph_of(space, sides, data)


def _widened(count: int, path: str, array: Array, _rank: int) -> Array:
    """For so many more variables, which are free."""
    if path == "bounds":
        return namespace(array).concatenate(
            [array, np.tile([-np.inf, np.inf], (count, 1)).astype(np.float32)]
        )
    if not (axes := _AXES_OF_X.get(path.rpartition(".")[2], 0)):
        return array
    widths = [(0, count * (i >= len(array.shape) - axes)) for i in range(len(array.shape))]
    shape = tuple(size + more for size, (_, more) in zip(array.shape, widths, strict=True))
    if sp.issparse(array):
        return sp.csr_array((array.tocoo().data, array.tocoo().coords), shape)
    if hasattr(array, "columns"):  # a sparse matrix under a transform
        return dataclasses.replace(array, shape=shape)
    return namespace(array).pad(array, widths)
