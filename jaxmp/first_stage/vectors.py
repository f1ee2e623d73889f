"""Array operations in the forms for which XLA makes the least and the fastest code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array


def take(array: Array, index: Array) -> Array:
    """array[index], without the checks that an index in range does not need."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """The array with another value at an index in range."""
    return jax.lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value, array.dtype), index, axis, allow_negative_indices=False
    )


def least_at(values: Array) -> Array:
    """`argmin` of values that are not negative, to about 13 digits. That one is not vectorised.

    As integers they have the same order, and their last bits make room for their indices.
    """
    return _index_of(jnp.min, values)


def greatest_at(values: Array) -> Array:
    return _index_of(jnp.max, values)


def greatest(values: Array) -> Array:
    """The greatest of these and 0, by way of integers too."""
    return jnp.max(values.view(jnp.int64), initial=0).view(jnp.float64)


def leaders(values: Array, groups: int) -> Array:
    """The `greatest_at` of each of so many groups, whose members alternate."""
    keys, mask = _keys(values)
    return (jnp.pad(keys, (0, -len(keys) % groups)).reshape(-1, groups).max(axis=0) & mask).astype(jnp.int32)


def _index_of(extreme: Callable[[Array], Array], values: Array) -> Array:
    keys, mask = _keys(values)
    return (extreme(keys) & mask).astype(jnp.int32)


def _keys(values: Array) -> tuple[Array, int]:
    mask = (1 << (len(values) - 1).bit_length()) - 1
    return values.view(jnp.int64) & ~mask | jnp.arange(len(values)), mask
