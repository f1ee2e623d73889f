"""Running in a process that `fork` has made, as `multiprocessing` does.

Such a child has a copy of its parent's memory, but only one of its threads. JAX's runtime would wait for
ever for the others, and a lock that one of them held stays locked. Nothing here registers a handler for
forks: that would be global state, and would miss a fork from before jaxmp was imported.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_IMPORTED_IN = os.getpid()
_FLAGS_FIELD, _FORKED_WITHOUT_EXEC = 6, 0x40  # in /proc/self/stat after the name; Linux's PF_FORKNOEXEC


def per_process(make: Callable[[], T]) -> Callable[[], T]:
    """As `functools.cache`, but a child makes its own value. Threads that race all get the same one."""
    values: dict[int, T] = {}

    @functools.wraps(make)
    def get() -> T:
        process = os.getpid()
        return values[process] if process in values else values.setdefault(process, make())

    return get


@per_process
def is_forked() -> bool:
    """Only Linux can tell of a fork from before the import."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        if int(fields[_FLAGS_FIELD]) & _FORKED_WITHOUT_EXEC:
            return True
    return os.getpid() != _IMPORTED_IN


@per_process
def has_lost_jax() -> bool:
    """Whether JAX's runtime was started by an ancestor. In doubt it was, since that costs only speed."""
    # JAX sets this as it begins to start. Its functions that tell would wait for a lock.
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_at_fork_handler_installed", True)
    return is_forked() and has_started and not _has_threads_of_xla()


def _has_threads_of_xla() -> bool:
    """Then the child has started the runtime for itself."""
    for name in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # the thread has ended
            if b"XLA" in name.read_bytes():
                return True
    return False
