"""Applying a kernel, which is written for one rectangle, to many: as JAX code, or at once in NumPy.

The JAX code has a fixed capacity and a variable count, so one compilation serves frontiers of every size. On
a CPU it walks through the rectangles in small vmapped groups, which stay in cache. On other devices all of
them form one group.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.runtime import blas
from jaxmp.search.kernel_calls import KernelCall, Repeat, Stages


def run_in_numpy(call: KernelCall) -> tuple[np.ndarray, ...]:
    """The call's results. Once its time is up, no stage is repeated."""
    kernel, deadline = call.kernel, time.perf_counter() + call.seconds_left
    data, rows = jax.tree.unflatten(kernel.structure, kernel.leaves), tuple(map(np.array, call.rows))
    with np.errstate(all="ignore"), blas.one_thread():
        for stage in stages_of(kernel.function):
            again = np.ones(len(rows[0]), bool)
            while again.any():
                places = np.flatnonzero(again)
                for first in range(0, len(places), kernel.numpy_width):
                    group = places[first : first + kernel.numpy_width]
                    chosen = group if len(group) > 1 else group[0]
                    changed, again[chosen] = _as_repeat(stage(data, *(part[chosen] for part in rows)))
                    for part, new in zip(rows, changed, strict=False):
                        part[chosen] = new
                again &= time.perf_counter() < deadline
    return rows


def map_rectangles(function: Stages, width: int, pool: Any, control: Array, *rows: Array) -> tuple:
    """Apply each stage to the rectangles. `control` has their slots in the pool, then their count."""
    for stage in stages_of(function):
        rows = _map_stage(stage, width, pool, control, rows)
    return rows


def stages_of(function: Stages) -> tuple[Callable[..., tuple], ...]:
    return function if isinstance(function, tuple) else (function,)


def _as_repeat(result: tuple) -> Repeat:
    return result if isinstance(result, Repeat) else Repeat(result, np.False_)


def _map_stage(stage: Callable[..., tuple], width: int, pool: Any, control: Array, rows: tuple) -> tuple:
    """Each group is made of the first `width` unfinished rectangles, so none waits for a slower one."""
    alone = jax.tree.leaves(pool)[0].shape[0] == 1

    def apply(slot: Array, *row: Array) -> Repeat:
        return _as_repeat(stage(jax.tree.map(lambda stack: stack[0] if alone else stack[slot], pool), *row))

    def group(carry: Repeat) -> Repeat:
        chosen = jnp.argmax(carry.again)
        if width > 1:  # a short group is filled with copies
            ranks = jnp.minimum(jnp.arange(width), jnp.sum(carry.again) - 1)
            chosen = jnp.sum(jnp.cumsum(carry.again) <= ranks[:, None], axis=1)
        results = (jax.vmap(apply) if width > 1 else apply)(
            *(part[chosen] for part in (control, *carry.rows))
        )
        changed = tuple(part.at[chosen].set(new) for part, new in zip(carry.rows, results.rows, strict=False))
        return Repeat(changed + carry.rows[len(changed) :], carry.again.at[chosen].set(results.again))

    start = Repeat(rows, jnp.arange(len(rows[0])) < control[-1])
    return jax.lax.while_loop(lambda carry: jnp.any(carry.again), group, start).rows
