"""Loops and branches for kernels that run on NumPy arrays as well as under JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmp.base.arrays import Array, namespace

State = TypeVar("State")


def iterate(xp: Any, count: Array, step: Callable[[Array, State], State], state: State) -> State:
    """`step(index, state)` for each index under `count`."""
    if xp is not np:
        return jax.lax.fori_loop(0, count, step, state)
    for index in np.arange(count):
        state = step(index, state)
    return state


def is_known_zero(array: Array) -> bool:
    """Whether work with it can be skipped. Only NumPy can look: compiled code must serve all values."""
    return isinstance(array, np.ndarray | np.generic) and not np.count_nonzero(array)


def times(weight: Array, value: Array) -> Array:
    """weight · value, where a zero weight silences even an infinite value."""
    product = weight * value
    if type(product) is np.ndarray and not np.count_nonzero(np.isnan(product)):  # `where` is slow in NumPy
        return product
    return namespace(product).where(weight == 0, 0.0, product)


def total(array: Array) -> Array:
    """The sum along the last axis. XLA's product with ones is up to ten times as quick as its sum."""
    if isinstance(array, np.ndarray):
        return array.sum(axis=-1)
    return stored(array) @ namespace(array).ones(array.shape[-1], array.dtype)


def either(holds: Array, if_so: Callable[[], Array], if_not: Callable[[], Array]) -> Array:
    """`where`, except that a plain `bool` spares the other side's work."""
    if isinstance(holds, bool):
        return if_so() if holds else if_not()
    return namespace(holds).where(holds, if_so(), if_not())


def branch(
    holds: Array, if_so: Callable[[State], State], if_not: Callable[[State], State], state: State
) -> State:
    if isinstance(holds, np.bool_):
        return if_so(state) if holds else if_not(state)
    return jax.lax.cond(holds, if_so, if_not, state)


def repeat(xp: Any, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def stored(matrix: Array) -> Array:
    """XLA would otherwise fold the making of a matrix into its product, which then takes a slow path."""
    return matrix if isinstance(matrix, np.ndarray) else jax.lax.optimization_barrier(matrix)


def fenced(arrays: State) -> State:
    """An array or a tuple of them, which XLA would otherwise work out again inside each loop that reads it.

    On a CPU it drops a barrier before it fuses loops, but it stops at a call that it may not inline.
    """
    first = arrays[0] if isinstance(arrays, tuple) else arrays
    if type(first) is np.ndarray or not isinstance(first, jax.Array):  # the first test is the quicker
        return arrays
    return jax.lax.platform_dependent(
        arrays,
        cpu=lambda arrays: set_xla_metadata(_barrier(arrays), inlineable="false"),
        default=jax.lax.optimization_barrier,
    )


_barrier = jax.jit(jax.lax.optimization_barrier)
