"""A natural logarithm that XLA can vectorise. In float64 its own calls the C library for each entry."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array

_MANTISSA_BITS = 52
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))  # its bits
_ONE, _TWO_TO_THE_52 = (int(np.float64(each).view(np.int64)) for each in (1.0, 2.0**52))
_BIAS = _ONE >> _MANTISSA_BITS
_TERMS = 10  # of the series. The next is under 2⁻⁵⁵ of the first


def log(t: Array) -> Array:
    """Within 3·2⁻⁵² of its value, for a positive normal number. Any other gives NaN, or in NumPy its own.

    With t = 2ᵏ·m for m between √½ and √2, and s = (m − 1)/(m + 1), it is k·ln 2 + 2·(s + s³/3 + s⁵/5 + …).
    """
    if isinstance(t, np.ndarray):
        return np.log(t)
    bits = jax.lax.bitcast_convert_type(t, jnp.int64)
    biased = jax.lax.shift_right_logical(bits + (_ONE - _ROOT_OF_HALF), jnp.int64(_MANTISSA_BITS))
    m = jax.lax.bitcast_convert_type(bits - ((biased - _BIAS) << _MANTISSA_BITS), jnp.float64)
    # AVX2 cannot convert 64-bit integers, so the exponent becomes the mantissa of a float.
    k = jax.lax.bitcast_convert_type(biased | _TWO_TO_THE_52, jnp.float64) - (2.0**52 + _BIAS)
    s, series = (m - 1) / (m + 1), jnp.zeros_like(m)
    for term in reversed(range(_TERMS)):
        series = series * (s * s) + 2 / (2 * term + 1)
    is_normal = (t >= np.finfo(float).tiny) & (t < np.inf)
    return jnp.where(is_normal, k * math.log(2) + s * series, jnp.nan)
