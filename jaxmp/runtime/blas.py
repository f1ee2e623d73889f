"""Keeping BLAS to one thread while the kernels run. Compiled ones call it too.

Their matrices are small. BLAS's threads spin while they wait for one another, so if a compiler or another
solve has the other cores, they make a sweep several times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

from jaxmp.base.forks import per_process


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The setting belongs to the whole process, so the last thread to leave restores it."""
    lock, holders = _shared()
    with lock:
        holders.append(holders[0] if holders else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with lock:
            limit = holders.pop()
            if not holders:
                limit.restore_original_limits()


@per_process
def _shared() -> tuple[threading.Lock, list[Any]]:
    """A lock, and the limit that is in force, once for each thread that needs it."""
    return threading.Lock(), []


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()
