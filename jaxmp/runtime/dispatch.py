"""Serving the kernel calls of one search or many: by a compiled program if there is one, else by NumPy."""

import collections
import itertools
import math
import time
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxmp.base import waiting
from jaxmp.base.compiling.executables import COMPILE_SECONDS, Executable, executable
from jaxmp.base.compiling.program import Program, shapes_of
from jaxmp.base.compiling.settings import actual_device, chosen_device, kernel_settings, mode, platform_of
from jaxmp.base.machine import cores
from jaxmp.pipeline.options import Options
from jaxmp.runtime.rectangles import map_rectangles, run_in_numpy, stages_of
from jaxmp.search.kernel_calls import Kernel, KernelCall

Results = tuple[np.ndarray, ...]

_NUMPY_ALLOWANCE = 2.0  # estimated seconds of NumPy, after which a batch that must repeat waits for a kernel
_AMPLE_TIME = 4 * COMPILE_SECONDS  # that must be left, for a search on one core to stop and wait
_POOL_BYTES = 2**22  # the problem data of the instances that share a call
_MOST_SLOTS = 128  # as many as a group of the lockstep has solves
_SMALL_BYTES = 2**15  # under this, starting an operation costs more than its arithmetic
# Where the cores have a rectangle each, XLA's own threads only get in the way, unless the products are large.
_ONE_THREAD, _THREADED_BYTES = {"xla_cpu_multi_thread_eigen": False}, 2**20
_SHARED_WIDTH = 16  # rectangles vmapped together when they are that small
_RECTANGLES_PER_SLOT = 4  # room in a shared call; most searches have only a few, and the rest take more calls


class Dispatcher:
    """Serves requests. With `shared`, instances of the same padded shapes share their calls.

    With `threads`, the compiled calls that one request takes on a CPU run side by side.
    """

    def __init__(self, options: Options, *, shared: bool, threads: Executor | None = None) -> None:
        self._options, self._shared, self._threads = options, shared, threads
        self._pools: dict[Any, list[_Pool]] = {}
        self._homes: weakref.WeakKeyDictionary[Kernel, tuple[_Pool, int]] = weakref.WeakKeyDictionary()
        self._in_numpy: dict[Executable, float] = collections.defaultdict(float)  # estimated seconds
        self._per_node: dict[Executable, float] = collections.defaultdict(float)  # for one of each search
        self.compile_seconds = 0.0  # in the last `serve`

    def serve(self, requests: Sequence[KernelCall]) -> Iterator[Results]:
        """Start the calls. Reading the answers waits for them, and must come before the next `serve`."""
        homes = [self._homes.get(request.kernel) or self._admit(request) for request in requests]
        members: dict[_Pool, list] = {}
        for (pool, slot), request in zip(homes, requests, strict=True):
            members.setdefault(pool, []).append((slot, request))
        self.compile_seconds = 0.0
        left = math.inf if self._options.time_limit is None else _seconds_left(requests)
        answers = {pool: self._serve_pool(pool, each, left) for pool, each in members.items()}
        return (next(answers[pool]) for pool, _ in homes)

    def _serve_pool(
        self, pool: "_Pool", members: list[tuple[int, KernelCall]], left: float
    ) -> Iterator[Results]:
        requests, start = [request for _, request in members], time.perf_counter()
        compiled = self._compiled(pool, requests, left - self.compile_seconds)
        self.compile_seconds += (ready := time.perf_counter()) - start
        if compiled is not None:
            return pool.serve(compiled, members, self._threads)
        answers = list(map(run_in_numpy, requests))
        if not self._options.must_repeat:
            pool.executable.charge(time.perf_counter() - ready)
        return iter(answers)

    def _compiled(self, pool: "_Pool", requests: list[KernelCall], left: float) -> Any:
        """The program, or None for NumPy. They round differently, so to repeat, only counts may decide."""
        options, wanted = self._options, pool.executable
        self._in_numpy[wanted] += sum(len(each.rows[0]) * each.kernel.seconds for each in requests)
        spent = self._in_numpy[wanted]
        if options.device is not None:
            wait = True
        elif options.must_repeat:
            wait = spent > _NUMPY_ALLOWANCE
        else:  # on a single core, a compiler in the background gets anywhere only while the search waits
            wait = spent > COMPILE_SECONDS and left > _AMPLE_TIME and cores() == 1
        if options.node_limit is not None:  # NumPy may reach it before a compiler would be done
            wait = wait and max(spent, options.node_limit * self._per_node[wanted]) >= COMPILE_SECONDS
        if options.must_repeat and not wait and mode() != "wait":
            return None
        return wanted.get(wait=wait, seconds_left=left)

    def _admit(self, request: KernelCall) -> tuple["_Pool", int]:
        """A slot for a new kernel's data, which is free again once that kernel is gone."""
        kernel = request.kernel
        shapes = tuple(array.shape for array in (*kernel.leaves, *(part[0] for part in request.rows)))
        key = kernel.function, kernel.capacity, kernel.structure, shapes
        pool = next((pool for pool in self._pools.get(key, ()) if pool.free), None)
        if pool is None:
            for old in [old for old, pools in self._pools.items() if all(pool.is_idle() for pool in pools)]:
                del self._pools[old]
            pool = (_Resident if kernel.is_resident else _Pool)(
                request, chosen_device(self._options.device), self._shared
            )
            self._pools.setdefault(key, []).append(pool)
        slot = pool.admit(kernel)
        self._per_node[pool.executable] += kernel.seconds
        self._homes[kernel] = pool, slot
        weakref.finalize(kernel, pool.free.append, slot)
        return pool, slot


class _Pool:
    """The data of some instances, stacked on the device, and the buffers of their calls."""

    def __init__(self, request: KernelCall, device: Any, shared: bool) -> None:
        """Only small problems gain from sharing calls on a CPU. The others use a lone solve's program."""
        kernel, on_cpu = request.kernel, platform_of(device) == "cpu"
        size = sum(array.nbytes for array in (*kernel.leaves, *(part[0] for part in request.rows)))
        shared = shared and (size < _SMALL_BYTES or not on_cpu)
        self._structure, self._device = kernel.structure, device
        self._slots = max(1, min(_MOST_SLOTS, _POOL_BYTES // size)) if shared else 1
        self.free = list(range(self._slots))[::-1]
        self._capacity = max(kernel.capacity, _RECTANGLES_PER_SLOT * self._slots)
        if on_cpu and not shared and kernel.width == 1:
            self._capacity = 1  # so that cores can share the rectangles, and no call copies empty buffers
        width = min(_SHARED_WIDTH if shared else kernel.width, self._capacity) if on_cpu else self._capacity
        self._host = [np.zeros((self._slots, *leaf.shape), leaf.dtype) for leaf in kernel.leaves]
        self._data: Any = None

        def program() -> Program:
            data = jax.tree.unflatten(self._structure, self._host)
            arguments = shapes_of(data, *self._buffers([0], [part[:1] for part in request.rows]))
            options = _ONE_THREAD if self._capacity == 1 and size < _THREADED_BYTES else None
            return Program(map_rectangles, (kernel.function, width), arguments, device, options)

        shapes = tuple(np.shape(array) for array in (*self._host, *(part[0] for part in request.rows)))
        key = kernel.function, width, self._capacity, self._structure, shapes, device
        self.executable = executable(key, program)

    def is_idle(self) -> bool:
        return len(self.free) == self._slots

    def admit(self, kernel: Kernel) -> int:
        slot = self.free.pop()
        for stack, leaf in zip(self._host, kernel.leaves, strict=True):
            stack[slot] = leaf
        self._data = None
        return slot

    def serve(
        self, compiled: Any, members: list[tuple[int, KernelCall]], threads: Executor | None = None
    ) -> Iterator[Results]:
        """Start as many calls as the members' rectangles fill."""
        owners = [slot for slot, request in members for _ in range(len(request.rows[0]))]
        parts = [
            list(itertools.chain(*rows)) for rows in zip(*(each.rows for _, each in members), strict=True)
        ]
        spans = [slice(start, start + self._capacity) for start in range(0, len(owners), self._capacity)]

        def call(span: slice) -> tuple:
            return compiled(self._data, *self._buffers(owners[span], [part[span] for part in parts]))

        def call_and_wait(span: slice) -> tuple:
            with kernel_settings():
                return jax.block_until_ready(call(span))

        with kernel_settings():
            if self._data is None:
                self._data = jax.device_put(
                    jax.tree.unflatten(self._structure, self._host), actual_device(self._device)
                )
            if threads is None or len(spans) == 1 or self._capacity > 1:
                calls = list(map(call, spans))
            else:
                futures = [threads.submit(call_and_wait, span) for span in spans]
                calls = list(map(waiting.result_of, futures))
        return _shares(calls, [len(request.rows[0]) for _, request in members])

    def _buffers(self, owners: list[int], parts: list[Any]) -> list[np.ndarray]:
        """The `control` and the `rows` of `map_rectangles`."""
        count = len(owners)
        control = np.zeros(self._capacity + 1, np.int32)
        control[:count], control[-1] = owners, count
        buffers = [np.zeros((self._capacity, *part[0].shape), part[0].dtype) for part in parts]
        for buffer, part in zip(buffers, parts, strict=True):
            buffer[:count] = part
        return [control, *buffers]


class _Resident(_Pool):
    """For one search, whose state goes from call to call as it is."""

    def __init__(self, request: KernelCall, device: Any, shared: bool) -> None:
        kernel, self._device, self._slots, self.free = request.kernel, device, 1, [0]
        data = jax.tree.unflatten(kernel.structure, kernel.leaves)
        arguments = shapes_of(data, *(row for [row] in request.rows))
        [function] = stages_of(kernel.function)
        key = function, *jax.tree.leaves(arguments), device
        self.executable = executable(key, lambda: Program(function, (), arguments, device))

    def admit(self, kernel: Kernel) -> int:
        self._data = jax.tree.unflatten(kernel.structure, kernel.leaves)
        return self.free.pop()

    def serve(
        self, compiled: Any, members: list[tuple[int, KernelCall]], threads: Executor | None = None
    ) -> Iterator[Any]:
        [(_, request)] = members
        with kernel_settings(), jax.transfer_guard_device_to_host("allow"):
            resident, *others = compiled(self._data, *(row for [row] in request.rows))
            return iter([tuple([row] for row in (resident, *jax.device_get(others)))])


def _seconds_left(requests: Sequence[KernelCall]) -> float:
    """The wait after which one of them has no time left. Each is charged in proportion to its load."""
    loads = [max(request.load(), 1) for request in requests]
    per_load = (request.seconds_left / load for request, load in zip(requests, loads, strict=True))
    return sum(loads) * min(per_load, default=math.inf)


def _shares(calls: list[tuple], counts: list[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """The calls' results on the host, cut into consecutive runs of `counts` rectangles."""
    with jax.transfer_guard_device_to_host("allow"):
        results = [
            np.concatenate(part) if len(part) > 1 else np.asarray(*part) for part in zip(*calls, strict=True)
        ]
    for start, end in itertools.pairwise(itertools.accumulate(counts, initial=0)):
        yield tuple(result[start:end] for result in results)
