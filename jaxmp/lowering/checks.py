"""The checks on values, made when solving."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.modelling.expressions import Space
from jaxmp.modelling.graph import graph_of
from jaxmp.problem import Function, Problem, constraint_counts, map_arrays

# Limits may be infinite on the side where that means "no limit".
OPEN_END = {"b_ub": np.inf, "ub": np.inf, "lb": -np.inf, "bounds": np.array([-np.inf, np.inf])}


def check_values(problem: Problem, x0: np.ndarray | None) -> np.ndarray | None:
    """Raise `InvalidProblem` for the first NaN or misplaced infinity. Returns the start, if there is one.

    An x0 that is all NaN, like the x of an infeasible result, is no start.
    """
    lists = constraint_counts(problem)[2:4]
    map_arrays(functools.partial(_check_array, lists), problem, keep_vetted=True)
    for i, f in enumerate([problem.objective, *(each.function for each in problem.constraints)]):
        for value in _bad_coefficients(f) if isinstance(f, Function) else ():
            raise InvalidProblem(
                Reason.BAD_FORMULA, lists=lists, constraint=sum(lists) + i - 1 if i else -1, value=value
            )
    if x0 is None:
        return None
    n = len(problem.bounds)
    if x0.shape != (n,):
        text = f"x0 must have {n} entries, one per variable, but its shape is {x0.shape}"
        raise InvalidProblem(Reason.BAD_START, text)
    if np.isnan(x0).all():
        return None
    _check_array(lists, "x0", x0, 1)
    return x0


def _bad_coefficients(f: Function) -> np.ndarray:
    """Data that are 0 can make a node constant, and so give it one more, as in ln(0·x)."""
    weights = f.weights
    if np.isfinite(weights).all() and not weights[f.graph.slots].all():
        try:
            weights = graph_of(space := Space(f._n), f.graph.expressions(space, weights.tolist())).weights
        except ZeroDivisionError:
            return np.array([np.inf])
    return weights[~np.isfinite(weights)]


def _check_array(lists: Sequence[int], path: str, array: Array, _rank: int) -> None:
    """Refuse the first entry that is NaN or wrongly infinite. `path` is the array's name in the problem."""
    is_dense = isinstance(array, np.ndarray | np.generic)
    if not array.size or np.isfinite(array if is_dense else array.data).all():
        return
    if (argument := path.rpartition(".")[2]) == "data":  # only the coefficients that follow from it matter
        return
    if is_dense:
        bad = ~np.isfinite(array) & (array != OPEN_END.get(argument, 0))
        places, values = np.argwhere(bad), np.asarray(array)[bad]
    else:
        rows, columns, values = matrices.entries(array)
        bad = ~np.isfinite(values)
        places, values = np.stack([rows, columns], axis=1)[bad], values[bad]
    if len(values):
        row, column = [*map(int, places[0]), -1, -1][:2]
        constraint = -1
        if owner := re.match(r"(product_|quadratic_|)constraints\[(\d+)", path):
            constraint = int(owner[2]) + sum(lists[: ("product_", "quadratic_", "").index(owner[1])])
        raise InvalidProblem(
            Reason.BAD_ENTRY,
            lists=lists,
            constraint=constraint,
            argument=argument,
            row=row,
            column=column,
            value=values[0],
        )
