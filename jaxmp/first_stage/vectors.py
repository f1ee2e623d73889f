"""Array operations in the forms for which XLA makes the least and the fastest code."""

import jax.numpy as jnp

from jaxmp.base.arrays import Array


def take(array: Array, index: Array) -> Array:
    """array[index], without the checks that an index in range does not need."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def total(array: Array) -> Array:
    """The sum along the last axis. As a product with ones it is vectorised, which `jnp.sum` is not."""
    return array @ jnp.ones(array.shape[-1])
