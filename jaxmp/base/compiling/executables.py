"""When to compile. A solve starts on NumPy and HiGHS, until doing without a program has cost enough."""

import atexit
import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxmp.base.compiling import background, cache
from jaxmp.base.compiling.background import Compiler
from jaxmp.base.compiling.program import Program, serialised
from jaxmp.base.compiling.settings import mode
from jaxmp.base.lazy import cached_property
from jaxmp.base.waiting import POLL_SECONDS

COMPILE_SECONDS = 10.0  # about what a program takes on one core
_LOAD_SECONDS = 0.5  # and at most what it takes to load

# Seconds spent without a program, from which on it is compiled. That is far less than compiling takes, since
# it happens at low priority, and once for all later processes.
_WORTHWHILE = 0.2
_NOTICEABLE = 0.05  # a process that has spent less would gain nothing from loading it, and does not count
_MOST_COMPILERS = 2  # that nobody waits for; each takes some 600 MiB
_SHARE_FOR_WAITING = 0.5  # of the time that is left, so that a slow compiler still leaves time to search
MOST_KEPT = (
    32  # executables, of up to 40 MiB. The least recently used goes, and is in the cache if it comes back
)

_known: dict[Hashable, "Executable"] = {}
watcher = threading.local()  # its attribute `show`, if set, is called with the seconds waited so far


def executable(key: Hashable, make_program: Callable[[], Program]) -> "Executable":
    """This process's one `Executable` for the key. One from before a fork may be locked for good."""
    key = os.getpid(), key
    known = _known.pop(key, None)
    found = _known.setdefault(key, known or Executable(make_program()))
    for old in list(_known)[:-MOST_KEPT]:
        if (dropped := _known.pop(old, None)) is not None:
            atexit.unregister(dropped._remember)
    return found


class Executable:
    """One program on its way to being compiled."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._compiled: Any = None
        self._compiler: Compiler | None = None
        self._has_failed = False  # in the background, so it can only be compiled here
        self._looked = -math.inf
        self._lock = threading.Lock()
        self._missed = 0.0  # the seconds that this process has spent without it
        atexit.register(self._remember)

    @cached_property
    def _name(self) -> str:
        """It takes milliseconds, which a short solve would notice."""
        return self._program.name()

    @cached_property
    def _owed_before(self) -> float:
        return cache.owed(self._name)

    def get(self, *, wait: bool, seconds_left: float = math.inf, is_patient: bool = False) -> Any:
        """The compiled function, or None if it cannot be had at once.

        With `wait`, a share of `seconds_left` may go into waiting, if that is likely to be enough. Otherwise,
        if the caller `is_patient`, it is not even loaded until this process has spent a while without it.
        """
        if mode() == "never":
            return None
        if self._compiled is not None:
            return self._compiled
        is_worth_loading = seconds_left > _LOAD_SECONDS and (self._missed >= _NOTICEABLE or not is_patient)
        if mode() == "wait":
            self._wait(math.inf)
        elif wait and (longest := _SHARE_FOR_WAITING * seconds_left) >= COMPILE_SECONDS:
            self._wait(longest)
        elif is_worth_loading and self._lock.acquire(blocking=False):
            try:
                if self._compiled is None and time.monotonic() - self._looked > POLL_SECONDS:
                    self._look()
            finally:
                self._lock.release()
        return self._compiled

    def charge(self, seconds: float) -> None:
        """Note time that was spent for want of it. Enough of that starts a compiler in the background."""
        if self._compiled is not None or mode() == "never" or not self._lock.acquire(blocking=False):
            return
        try:
            self._missed += seconds
            is_due = self._missed >= _NOTICEABLE and self._owed_before + self._missed >= _WORTHWHILE
            if is_due and self._compiler is None and background.count() < _MOST_COMPILERS:
                self._start(is_urgent=False)
        finally:
            self._lock.release()

    def _look(self) -> None:
        """Take it from a compiler that has ended, or else from the cache."""
        self._looked = time.monotonic()
        if self._compiler is None:
            stored = cache.load(self._name)
        elif self._compiler.is_running():
            return
        else:
            compiler, self._compiler = self._compiler, None
            stored = compiler.result() or cache.load(self._name)
            self._has_failed = stored is None
        try:
            self._compiled = None if stored is None else self._program.load(stored)
        except Exception as error:
            if not self._has_failed:
                logging.getLogger("jaxmp").info("jaxmp: a compiled kernel could not be loaded: %r", error)
            self._has_failed = True

    def _start(self, *, is_urgent: bool) -> None:
        if self._has_failed:
            return
        if cache.load(self._name) is not None:
            self._owed_before = -self._missed  # it only has to be loaded; look again after more time is owed
            return
        try:
            self._compiler = Compiler(self._program, self._name, is_urgent=is_urgent)
        except BlockingIOError:
            pass  # another process is compiling it, and it will turn up in the cache
        except OSError:
            self._has_failed = True

    def _wait(self, longest: float) -> None:
        """For up to `longest` seconds. Ctrl-C ends it too."""
        start = time.monotonic()
        while (waited := time.monotonic() - start) < longest:
            if self._lock.acquire(blocking=False):
                try:
                    if self._advance(waited, may_compile_here=longest == math.inf):
                        return
                finally:
                    self._lock.release()
            time.sleep(POLL_SECONDS)

    def _advance(self, waited: float, *, may_compile_here: bool) -> bool:
        """One step of a wait, and whether that is over. A compilation here cannot be cut short."""
        if self._compiled is None:
            self._look()
        if self._compiled is not None:
            return True
        if show := getattr(watcher, "show", None):
            show(waited)
        if self._has_failed or mode() == "wait":
            if may_compile_here:
                self._compile_here()
            return True
        if self._compiler is None:
            self._start(is_urgent=True)
        return False

    def _compile_here(self) -> None:
        self._compiled, settings = self._program.compile(), jax.config.values
        # An executable that came from JAX's own cache cannot be serialised whole, and is on disk anyway.
        if not (settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]):
            with contextlib.suppress(Exception):
                cache.store(self._name, serialised(self._compiled))

    def _remember(self) -> None:
        """At exit. A short script then gets its programs compiled once it has run often enough."""
        if (
            self._missed >= _NOTICEABLE
            and self._compiled is None
            and self._compiler is None
            and cache.load(self._name) is None
        ):
            cache.note_owed(self._name, self._owed_before + self._missed)
