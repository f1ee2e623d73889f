"""Array operations in the forms for which XLA makes the least and the fastest code."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxmp.base.arrays import Array


def take(array: Array, index: Array) -> Array:
    """array[index], without the checks that an index in range does not need."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def total(array: Array) -> Array:
    """The sum along the last axis. As a product with ones it is vectorised, which `jnp.sum` is not."""
    return array @ jnp.ones(array.shape[-1])


def least_at(values: Array) -> Array:
    """`argmin` of values that are not negative, to about 13 digits. That one is not vectorised.

    As integers they have the same order, and their last bits make room for their indices.
    """
    return _index_of(jnp.min, values)


def greatest_at(values: Array) -> Array:
    return _index_of(jnp.max, values)


def _index_of(extreme: Callable[[Array], Array], values: Array) -> Array:
    mask = (1 << (len(values) - 1).bit_length()) - 1
    return (extreme(values.view(jnp.int64) & ~mask | jnp.arange(len(values))) & mask).astype(jnp.int32)
