"""Running a kernel, written for one rectangle, on the rectangles of many searches in one jitted call.

A call has a fixed capacity and a variable count, so one compilation serves frontiers of every size. On
a CPU it walks through the rectangles in small vmapped groups, which stay in cache.
On other devices all of them form one group.
"""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.kernels.screening import Repeat
from jaxmp.search.kernel_calls import Kernel, KernelCall, Stages

_POOL_BYTES = 2**22  # the problem data of the instances that share a call
_MOST_SLOTS = 128  # as many as a group of the lockstep has solves
_SMALL_BYTES = 2**15  # under this, starting an operation costs more than its arithmetic
_SHARED_WIDTH = 16  # rectangles vmapped together when they are that small
_RECTANGLES_PER_SLOT = 4  # room in a shared call; most searches have only a few, and the rest take more calls


class Dispatcher:
    """Serves requests. With `shared`, instances of the same padded shapes share their calls."""

    def __init__(self, device: Any, *, shared: bool) -> None:
        self._device, self._shared = device, shared
        self._pools: dict[Any, list[_Pool]] = {}
        self._homes: weakref.WeakKeyDictionary[Kernel, tuple[_Pool, int]] = weakref.WeakKeyDictionary()

    def serve(self, requests: Sequence[KernelCall]) -> Iterator[tuple[np.ndarray, ...]]:
        """Start the calls. Reading the answers waits for them, and must come before the next `serve`."""
        homes = [self._homes.get(request.kernel) or self._admit(request) for request in requests]
        members: dict[_Pool, list] = {}
        for (pool, slot), request in zip(homes, requests, strict=True):
            members.setdefault(pool, []).append((slot, request.rows))
        with kernel_settings():
            answers = {pool: pool.serve(each) for pool, each in members.items()}
        return (next(answers[pool]) for pool, _ in homes)

    def _admit(self, request: KernelCall) -> tuple["_Pool", int]:
        kernel = request.kernel
        shapes = tuple(array.shape for array in (*kernel.leaves, *(part[0] for part in request.rows)))
        key = kernel.function, kernel.capacity, shapes
        pool = next((pool for pool in self._pools.get(key, ()) if pool.free), None)
        if pool is None:
            for old in [old for old, pools in self._pools.items() if all(pool.is_idle() for pool in pools)]:
                del self._pools[old]
            pool = _Pool(request, self._device, self._shared)
            self._pools.setdefault(key, []).append(pool)
        slot = pool.admit(kernel)
        self._homes[kernel] = pool, slot
        weakref.finalize(kernel, pool.free.append, slot)
        return pool, slot


class _Pool:
    """The data of some instances, stacked on the device, and the buffers of their calls."""

    def __init__(self, request: KernelCall, device: Any, shared: bool) -> None:
        kernel = request.kernel
        self._function, self._structure, self._device = kernel.function, kernel.structure, device
        size = sum(array.nbytes for array in (*kernel.leaves, *(part[0] for part in request.rows)))
        self._slots = max(1, min(_MOST_SLOTS, _POOL_BYTES // size)) if shared else 1
        self.free = list(range(self._slots))[::-1]
        self._capacity = max(kernel.capacity, _RECTANGLES_PER_SLOT * self._slots)
        on_cpu = platform_of(device) == "cpu"
        width = _SHARED_WIDTH if shared and size < _SMALL_BYTES else kernel.width
        self._width = min(width, self._capacity) if on_cpu else self._capacity
        self._host = [np.zeros((self._slots, *leaf.shape), leaf.dtype) for leaf in kernel.leaves]
        self._data: Any = None

    def is_idle(self) -> bool:
        return len(self.free) == self._slots

    def admit(self, kernel: Kernel) -> int:
        slot = self.free.pop()
        for stack, leaf in zip(self._host, kernel.leaves, strict=True):
            stack[slot] = leaf
        self._data = None
        return slot

    def serve(self, members: list[tuple[int, tuple]]) -> Iterator[tuple[np.ndarray, ...]]:
        if self._data is None:
            self._data = jax.device_put(jax.tree.unflatten(self._structure, self._host), self._device)
        owners = [slot for slot, rows in members for _ in range(len(rows[0]))]
        parts = [[row for _, rows in members for row in rows[i]] for i in range(len(members[0][1]))]
        spans = [slice(start, start + self._capacity) for start in range(0, len(owners), self._capacity)]
        calls = [self._call(owners[span], [part[span] for part in parts]) for span in spans]
        return _shares(calls, [len(rows[0]) for _, rows in members])

    def _call(self, owners: list[int], parts: list[list[np.ndarray]]) -> tuple:
        count = len(owners)
        control = np.zeros(self._capacity + 1, np.int32)
        control[:count], control[-1] = owners, count
        buffers = []
        for part in parts:
            buffer = np.zeros((self._capacity, *part[0].shape), part[0].dtype)
            buffer[:count] = part
            buffers.append(buffer)
        return map_rectangles(self._function, self._width, self._data, control, *buffers)


def platform_of(device: Any) -> str:
    return jax.default_backend() if device is None else device.platform


@contextlib.contextmanager
def kernel_settings() -> Iterator[None]:
    """The JAX settings that kernel calls need, on this thread only and whatever the user has chosen."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),  # NaN and infinity are ordinary values in the formulas
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard_host_to_device("allow"),  # the rectangles live on the host by design
    ):
        yield


def _shares(calls: list[tuple], counts: list[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """The calls' results on the host, cut into consecutive runs of `counts` rectangles."""
    with jax.transfer_guard_device_to_host("allow"):
        results = [
            np.concatenate(part) if len(part) > 1 else np.asarray(*part) for part in zip(*calls, strict=True)
        ]
    for start, end in itertools.pairwise(itertools.accumulate(counts, initial=0)):
        yield tuple(result[start:end] for result in results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def map_rectangles(function: Stages, width: int, pool: Any, control: Array, *rows: Array) -> tuple:
    """Apply each stage to the rectangles. `control` has their slots in the pool, then their count."""
    for stage in function if isinstance(function, tuple) else (function,):
        rows = _map_stage(stage, width, pool, control, rows)
    return rows


def _map_stage(stage: Callable[..., tuple], width: int, pool: Any, control: Array, rows: tuple) -> tuple:
    """Each group is made of the first `width` unfinished rectangles, so none waits for a slower one."""
    alone = jax.tree.leaves(pool)[0].shape[0] == 1

    def apply(slot: Array, *row: Array) -> Repeat:
        result = stage(jax.tree.map(lambda stack: stack[0] if alone else stack[slot], pool), *row)
        return result if isinstance(result, Repeat) else Repeat(result, jnp.asarray(False))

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
