"""The first stage over a stack of instances, as JAX code: one after another on a CPU, in lanes elsewhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.compiling import ieee
from jaxmp.base.compiling.one_kernel import one_kernel
from jaxmp.first_stage.boxes import CAPACITY
from jaxmp.first_stage.gate import OPEN
from jaxmp.first_stage.records import record_of
from jaxmp.first_stage.shapes import Shape
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.search import DEPTH
from jaxmp.first_stage.spatial.steps import spatial_stage
from jaxmp.first_stage.steps import Allowed, first_stage
from jaxmp.problem import Problem

# On a CPU, the instances that one kernel solves in turn. Between kernels XLA spreads its copying over the
# cores, at a cost of some 50 microseconds.
_RUN = 16
MOST_LANES = 2**14  # a step costs a GPU its launches, which are the same for any number of lanes
# All lanes wait for the slowest in each loop, and a call cannot be interrupted. These take a GPU seconds.
_MOST_STEPS_IN_LANES = 3000
_ARRAYS_KEPT = 4  # by the search over a polyhedron. The spatial one keeps a basis for each box that waits
_LANE_ENTRIES = 2**24  # of all lanes' tableaus: 128 MB, and the search keeps a few arrays of that size


def lanes_for(shape: Shape, platform: str) -> int:
    """How many instances advance together. Each lane waits for the slowest, so on a CPU there is one."""
    entries = shape.entries * (1 if shape.layout is None else DEPTH // _ARRAYS_KEPT)
    entries += CAPACITY * (2 * shape.n + 1) // _ARRAYS_KEPT if shape.ratios else 0
    return 1 if platform == "cpu" else min(MOST_LANES, _LANE_ENTRIES // entries)


def solve_stack(
    shape: Shape, lanes: int, problem: Problem, x0: Array, allowed: Allowed, count: Array
) -> Array:
    """The records of the first `count` instances of a padded stack. The other rows are zero.

    Every array has a leading axis, of size 1 if it is shared.
    """
    if lanes > 1:
        allowed = allowed._replace(steps=jnp.minimum(allowed.steps, _MOST_STEPS_IN_LANES))
    size = max(len(leaf) for leaf in jax.tree.leaves((problem, x0)))
    width = min(_RUN if lanes == 1 else lanes, size)
    solve = _solver(shape.has_convex, shape.ratios, shape.layout, lanes == 1)

    def solve_at(stack: Any, index: Array, allowed: Allowed) -> Array:
        instance = jax.tree.map(lambda leaf: leaf[index if len(leaf) > 1 else 0], stack)
        return record_of(solve(*instance, allowed))

    def in_turn(group: Any, allowed: Allowed, start: Array, stop: Array, results: Array) -> Array:
        def solve_next(index: Array, results: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(results, solve_at(group, index, allowed), index, 0)

        return jax.lax.fori_loop(start, stop, solve_next, results)

    # LLVM's time grows faster than a kernel's length, and the spatial stage is long. With a kernel for each
    # of its steps it compiles in two thirds of the time, and takes 20 microseconds more an instance.
    run = one_kernel(in_turn) if shape.layout is None else in_turn

    def solve_group(number: Array, results: Array) -> Array:
        first = jnp.minimum(number * width, size - width)  # so the last group may overlap the one before
        group, stop = _take((problem, x0), first, width), jnp.minimum(count - first, width)
        if lanes == 1:
            new = run(group, allowed, number * width - first, stop, _take(results, first, width))
        else:
            indices = jnp.minimum(jnp.arange(width), stop - 1)
            new = jax.vmap(solve_at, (None, 0, None))(group, indices, allowed)
        return jax.lax.dynamic_update_slice_in_dim(results, new, first, 0)

    one = jax.eval_shape(solve_at, (problem, x0), jnp.int32(0), allowed)
    zeros = jnp.zeros((size, *one.shape), one.dtype)
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32((count + width - 1) // width), solve_group, zeros)


def solve_stack_if_ieee(
    shape: Shape, lanes: int, problem: Problem, x0: Array, allowed: Allowed, count: int
) -> Array:
    """`solve_stack` inside the user's program. If that has fast math, all stay open, and have no point."""
    is_ieee = ieee.holds_here()
    records = solve_stack(shape, lanes, problem, x0, allowed, jnp.where(is_ieee, count, 0))
    blank, counts = np.full(records.shape[-1], np.nan), (OPEN, 0, 0, 0)  # the first fields of a `Staged`
    blank[: len(counts)] = counts
    # The choice is between integers, since fast math may drop a branch that is NaN.
    return jnp.where(is_ieee, records.view(np.uint64), blank.view(np.uint64)).view(np.float64)


def _take(stack: Any, first: Array, count: int) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, count) if len(leaf) > 1 else leaf, stack
    )


@functools.lru_cache(maxsize=64)
def _solver(has_convex: bool, ratios: int, layout: Layout | None, is_alone: bool) -> Callable[..., Any]:
    """Kept, so that JAX traces the stage once for each shape."""
    fuse = one_kernel if is_alone else lambda function: function
    if layout is not None:
        return jax.jit(functools.partial(spatial_stage, layout=layout, fuse=fuse))
    return jax.jit(functools.partial(first_stage, has_convex=has_convex, ratios=ratios, fuse=fuse))
