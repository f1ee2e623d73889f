"""The derivatives of a solution, from the Lagrangian L(z, θ) of z = (x, λ) and the data θ.

    d value = ∂L/∂θ · dθ                        the envelope theorem
    ∂²L/∂z² · dz = −∂²L/∂z∂θ · dθ               the optimality conditions ∂L/∂z = 0, differentiated

Both are linear in dθ, so JAX can transpose them. Both are themselves differentiable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.pipeline.marginals.conditions import Stationary
from jaxmp.pipeline.marginals.rates import priced, rates_at
from jaxmp.problem import Problem, integers_of
from jaxmp.problem.kinks import count_of_kinks, smoothed
from jaxmp.result import Constraints, Result, in_fields
from jaxmp.runtime.transforms.wire import Sparse


def tangents(
    problem: Problem, change: Problem, result: Result, point: Stationary, solve_kkt: Callable[[Array], Array]
) -> tuple[Result, Stationary]:
    """How `result` and `point` move when the data of `problem` move by `change`."""
    if count_of_kinks(problem):
        problem, change = jax.jvp(smoothed, (problem,), (change,))
    # An infinite limit binds nowhere, and an instance with other such entries has no derivative anyway.
    given, problem = problem, jax.tree.map(_finite, problem)
    z, n, smooth = jnp.concatenate([point.x, point.multipliers]), len(point.x), point.is_smooth > 0

    def conditions(z: Array, problem: Problem) -> Array:
        return jax.grad(lagrangian)(z, problem, point)

    value = jax.jvp(lambda problem: lagrangian(z, problem, point), (problem,), (change,))[1]
    dz = jax.lax.custom_linear_solve(
        lambda step: jax.jvp(lambda z: conditions(z, problem), (z,), (step,))[1],
        -jax.jvp(lambda problem: conditions(z, problem), (problem,), (change,))[1],
        lambda _, right: solve_kkt(right),
        symmetric=True,
    )

    if problem.objective.is_logarithmic:
        fits = jnp.isfinite(result.fun)
        fun = _defined(jnp.where(fits, result.fun, 0) * value, smooth & fits)
        log_fun = _defined(value, smooth)
    else:
        fun, log_fun = _defined(value, smooth), _defined(value, jnp.array(False))
    moved = {
        "x": _defined(dz[:n], smooth),
        "fun": fun,
        "bound": fun,
        "log_fun": log_fun,
        "log_bound": log_fun,
    }
    moved |= _of_constraints(given, change, result.fun, point, z, dz, value)
    moved = {name: jax.tree.map(_cut_to, each, getattr(result, name)) for name, each in moved.items()}
    return dataclasses.replace(still(result), **moved), still(point)._replace(x=dz[:n], multipliers=dz[n:])


def lagrangian(z: Array, problem: Problem, point: Stationary) -> Array:
    """f + Σ λ·(c − limit) over the constraints that bind at `point`, + Σ λ²/2 over the others.

    The constraints c are those of `conditions`. The second sum only keeps their multipliers at 0.
    """
    x, multipliers = jnp.split(z, [len(point.x)])
    ends = [constraint.traced_ends() for constraint in problem.nonlinear]

    def limits(side: int) -> Array:
        bounds = jnp.where(integers_of(problem), jax.lax.stop_gradient(x), problem.bounds[:, side])
        return jnp.hstack([bounds, problem.b_ub, problem.b_eq, *(each[side] for each in ends)])

    c = jnp.hstack([x, _constraints(problem, x, point)])
    excess = point.at_lower * (c - limits(0)) + point.at_upper * (c - limits(1))
    idle = 1 - point.at_lower - point.at_upper
    value = problem.objective.traced(x, point.factors[-1], _times)
    return value + jnp.sum(multipliers * (excess + idle * multipliers / 2))


def _constraints(problem: Problem, x: Array, point: Stationary) -> Array:
    pairs = zip(problem.nonlinear, point.factors, strict=False)
    curved = (constraint.function.traced(x, factors, _times) for constraint, factors in pairs)
    return jnp.hstack([_times(problem.A_ub, x), _times(problem.A_eq, x), *curved])


def _of_constraints(
    problem: Problem, change: Problem, fun: Array, point: Stationary, z: Array, dz: Array, value: Array
) -> dict[str, Any]:
    """The tangents of the marginals and residuals, where z moves by dz and the Lagrangian by `value`."""
    n, is_smooth = len(point.x), point.is_smooth > 0
    exists = jnp.stack(
        [is_smooth & jnp.isfinite(fun), is_smooth, is_smooth & problem.objective.is_logarithmic]
    )
    fun = _finite(fun)

    def fields(problem: Problem, z: Array, fun: Array) -> Array:
        values = _constraints(jax.tree.map(_finite, problem), z[:n], point)
        rates = rates_at(jax.tree.map(_never_infinite, problem), z[:n], z[n:], values)
        return jnp.stack(jax.tree.leaves(priced(problem, fun, rates)))

    moves = jax.jvp(fields, (problem, z, fun), (change, dz, fun * value))[1]
    return in_fields(problem, Constraints(*_defined(moves, exists[:, None])))


def _cut_to(tangent: Array, value: Array) -> Array:
    """Without the entries for the kinks."""
    return tangent[: len(value)] if value.ndim else tangent


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, jnp.zeros_like(array))


def _never_infinite(array: Array) -> Array:
    """A missing limit stays far away, so that it is never the nearer one."""
    return jnp.nan_to_num(array) if jnp.issubdtype(array.dtype, jnp.floating) else array


def still(tree: Any) -> Any:
    """The tangent of something that does not move."""

    def zero(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)


def _times(matrix: Array, x: Array) -> Array:
    if isinstance(matrix, Sparse):
        return jax.ops.segment_sum(matrix.values * x[matrix.columns], matrix.rows, matrix.shape[0])
    return jnp.matmul(matrix, x, precision="highest")


def _defined(tangent: Array, exists: Array) -> Array:
    """`tangent` where the derivative `exists`, else NaN; in reverse mode, only for a nonzero cotangent.

    A product with NaN would do in forward mode. In reverse, 0 × NaN from an output that nobody asked about
    would spoil the gradient of all shared data. A linear solve is JAX's way to state a transpose.
    """
    return jax.lax.custom_linear_solve(
        lambda step: step,
        tangent,
        solve=lambda _, step: jnp.where(exists, step, jnp.nan),
        transpose_solve=lambda _, weight: jnp.where(exists | (weight == 0), weight, jnp.nan),
    )
