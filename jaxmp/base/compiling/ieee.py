"""Keeping XLA's "fast math" away from the proofs.

With it XLA reorders sums and may assume that no number is NaN or infinite. The margins for rounding are then
wrong, and loops may never end. jaxmp's own programs turn it off. Inside the user's `jit` that is not
possible, so there the host has to do the work.
"""

import logging

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.compiling.features import feature
from jaxmp.base.compiling.settings import kernel_settings

# These override XLA_FLAGS. The flags xla_cpu_fast_math_honor_* have an effect only if the first is on.
COMPILER_OPTIONS = dict.fromkeys(
    ("xla_cpu_enable_fast_math", "xla_cpu_enable_fast_min_max", "xla_gpu_enable_fast_min_max"), False
)
_ABSORBING = 2.0**60  # adding 1 to this changes nothing


@feature
def is_the_default() -> bool:
    """Whether a plain `jit` has IEEE arithmetic, under the user's XLA_FLAGS. Warns if not."""
    with kernel_settings(), jax.transfer_guard("allow"):
        if jax.jit(holds_here)():
            return True
    logging.getLogger("jaxmp").warning(
        "jaxmp: XLA_FLAGS turns on fast math, but proofs need IEEE arithmetic. Solves under a JAX transform "
        "will run on the host, which is slower. Remove xla_cpu_enable_fast_math to keep them on the device"
    )
    return False


def holds_here() -> Array:
    """JAX code that tries the arithmetic of the program around it, whatever options that is compiled with."""
    one, large, nan = jax.lax.optimization_barrier(tuple(map(jnp.float64, (1.0, _ABSORBING, jnp.nan))))
    keeps_nan = jnp.isnan(jnp.maximum(nan, one)) & jnp.isnan(jnp.maximum(one, nan))
    return keeps_nan & ((one + large) - large == 0)
