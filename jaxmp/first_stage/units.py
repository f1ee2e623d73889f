"""Units for the compiled search, in array code. They are powers of two, so scaling by them is exact.

Poor units cannot make a bound wrong. Nothing else may rely on them being good.
"""

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.lowering.units import MODERATE
from jaxmp.problem import Problem

_MANTISSA_BITS, _BIAS = 52, 1023  # of float64
_MOST_BITS = 128  # of data and units, either way. No product of a few then overflows, or is flushed to 0
_PASSES = 6  # of the fit. Dense data need two


def exponents(values: Array) -> Array:
    """⌊log₂|values|⌋, from the bits: −1023 for zero and subnormal numbers, and 1024 for inf and NaN."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), jnp.int64)
    return (bits >> _MANTISSA_BITS) - _BIAS


def power_of_two(exponent: Array) -> Array:
    return jax.lax.bitcast_convert_type((exponent.astype(jnp.int64) + _BIAS) << _MANTISSA_BITS, jnp.float64)


def unit_of(sizes: Array) -> Array:
    """The power of two at or under each size; 1 for 0."""
    return jnp.where(sizes > 0, power_of_two(exponents(sizes)), 1.0)


def is_ordinary(values: Array) -> Array:
    """Which values are zero or of a safe size. XLA takes a subnormal number for 0, so the bits are read."""
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    # LLVM would turn a plain test of the bits back into a comparison of floats.
    is_zero = ((bits >> 32) & 0x7FFF_FFFF) + (bits & 0xFFFF_FFFF) == 0
    return is_zero | (jnp.abs(exponents(values)) <= _MOST_BITS)


def variable_units(problem: Problem) -> Array:
    """The size of each variable: that of its bounds, unless the rows and factors suggest far less."""
    table = _affine_functions(problem)
    is_entry = (table != 0) & jnp.isfinite(table)
    logs = exponents(table).astype(jnp.float64)

    def mean(values: Array, axis: int) -> Array:
        return jnp.sum(jnp.where(is_entry, values, 0.0), axis) / jnp.maximum(jnp.sum(1.0 * is_entry, axis), 1)

    # Fit logs ≈ row − column in least squares. The last column holds the constants, whose unit is 1.
    column = jax.lax.fori_loop(
        0, _PASSES, lambda _, column: mean(mean(logs + column, 1)[:, None] - logs, 0), jnp.zeros(len(table.T))
    )
    lower, upper = problem.bounds.T
    nearest, reach = jnp.abs(jnp.clip(0, lower, upper)), jnp.maximum(-lower, upper)
    estimate = power_of_two(jnp.clip(jnp.round(column[:-1] - column[-1]), -_MOST_BITS, _MOST_BITS))
    estimate = jnp.maximum(estimate, nearest)
    is_loose = (reach > MODERATE * estimate) & (is_entry[:, -1].any() | jnp.isinf(reach))
    return unit_of(jnp.where(is_loose | (reach == 0), estimate, reach))


def _affine_functions(problem: Problem) -> Array:
    """The rows, and the factors or the entries of the gradient, with their constants in a last column."""
    parts = [(problem.A_ub, problem.b_ub), (problem.A_eq, problem.b_eq), *problem.objective.affine_parts()]
    return jnp.concatenate([jnp.column_stack(part) for part in parts])
