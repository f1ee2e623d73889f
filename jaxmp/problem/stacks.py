"""A problem's arrays, and problems that are stacks of instances."""

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from jaxmp.base import arrays
from jaxmp.base.accurate import FEW_ENTRIES
from jaxmp.base.arrays import Array
from jaxmp.problem.pytree import Pytree, map_arrays

if TYPE_CHECKING:
    from jaxmp.problem.problem import Problem

_FLOAT64 = np.dtype(np.float64)


def arrays_of(problem: "Problem") -> list[Array]:
    """Its arrays, in the order of the pytree's leaves. It is quicker than flattening the pytree."""
    return [getattr(node, name) for node in _nodes(problem) for name in node._ranks]


def structure_of(problem: "Problem") -> tuple[object, ...]:
    """All but its arrays and labels. It too is quicker than flattening."""
    nodes = [(type(node), *[getattr(node, name) for name in node._static]) for node in _nodes(problem)[:-1]]
    return problem.maximize, problem.integrality, *nodes


def ranked_arrays(problem: "Problem") -> list[tuple[Array, int]]:
    """The arrays as they are stored, each with its rank in one instance."""
    return [each for node in _nodes(problem) for each in node._stored()]


def _nodes(problem: "Problem") -> list[Pytree]:
    nodes: list[Pytree] = [problem.objective]
    for constraint in (*problem.product_constraints, *problem.quadratic_constraints, *problem.constraints):
        nodes += constraint.function, constraint
    return [*nodes, problem]


def is_plain(problem: "Problem") -> bool:
    """Whether it is a single problem in dense NumPy float64. A batch asks this of every instance."""
    for node in _nodes(problem):
        for name, rank in node._ranks.items():
            array = getattr(node, name)
            if type(array) is not np.ndarray or array.ndim != rank or array.dtype is not _FLOAT64:
                return False
    return True


def stack_size(problem: "Problem") -> int | None:
    """The number of instances in a stacked problem, or None for a single one."""
    sizes = {array.shape[0] for array, rank in ranked_arrays(problem) if array.ndim > rank}
    if len(sizes) > 1:
        names: dict[int, str] = {}
        map_arrays(
            lambda name, array, rank: array.ndim > rank and names.setdefault(array.shape[0], name), problem
        )
        found = ", ".join(f"{name} has {size}" for size, name in names.items())
        raise ValueError(f"stacked arrays must hold the same number of instances, but {found}")
    return next(iter(sizes), None)


def concrete(problem: "Problem") -> "Problem":
    """The problem in NumPy float64, even if a pytree operation has put other arrays in its leaves."""
    if all(type(array) is np.ndarray and array.dtype == np.float64 for array, _ in ranked_arrays(problem)):
        return problem
    return map_arrays(lambda name, array, _: arrays.real_array(name, array), problem, keep_vetted=True)


def with_small_matrices_dense(problem: "Problem") -> "Problem":
    """Each operation on a sparse matrix costs as much as the whole of one on a small dense matrix."""

    def is_small(array: Array) -> bool:
        return sp.issparse(array) and math.prod(array.shape) <= FEW_ENTRIES

    if not any(is_small(array) for array, _ in ranked_arrays(problem)):
        return problem
    return map_arrays(
        lambda _, array, __: array.toarray() if is_small(array) else array, problem, keep_vetted=True
    )


def instance(problem: "Problem", index: int | slice | np.ndarray) -> "Problem":
    """One instance of a stacked problem, or a stack of some."""
    return map_arrays(lambda _, array, rank: array[index, ...] if array.ndim > rank else array, problem)
