"""Calling a function in a process of its own.

The solver calls jitted kernels, and a jitted call inside a callback can deadlock: it waits for the
runtime thread that is waiting for the callback. A worker has its own runtime. It is a plain subprocess
on two pipes, so nothing re-imports the user's script, and it ends when its input closes.
"""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import IO, Any

from jaxmp.base.compiling.background import search_path

# Before the slow imports: ignore Ctrl-C, and move the replies off stdout, where libraries may print.
_BOOT = """
import json, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = json.loads(sys.argv[1])
from jaxmp.runtime.transforms.worker import serve
serve(sys.stdin.buffer, replies)
"""
_ATTEMPTS = 2  # a request that brings down a fresh worker too is taken to be the cause
_PATIENCE = 0.1  # seconds between the signals to a worker, which ignores them until it is at work


class WorkerDied(RuntimeError):
    pass


class _Worker:
    """One subprocess, which answers one request at a time. Only the process that started it may end it."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _BOOT, search_path()]
        # The caller's JAX may already hold most of a GPU's memory.
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        self.parent = os.getpid()
        atexit.register(self.close)

    def call(self, request: bytes) -> tuple[bool, Any]:
        """The first Ctrl-C is passed on to the worker, and the second is raised."""
        replies: list[tuple[bool, Any]] = []
        finished, interrupted = threading.Event(), False
        # On a thread of its own, the exchange cannot be interrupted halfway through a message.
        threading.Thread(target=self._exchange, args=(request, replies, finished), daemon=True).start()
        while not finished.is_set():
            try:
                if not finished.wait(_PATIENCE) and interrupted:
                    self.process.send_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if interrupted or os.name != "posix":
                    raise
                interrupted = True
        if not replies:
            raise WorkerDied(f"the solver's process ended with the code {self.close()}")
        return replies[0]

    def close(self) -> int | None:
        atexit.unregister(self.close)
        if self.parent != os.getpid():
            return None
        with contextlib.suppress(OSError), self.process:
            self.process.kill()
        return self.process.wait()

    def _exchange(self, request: bytes, replies: list[tuple[bool, Any]], finished: threading.Event) -> None:
        assert self.process.stdin and self.process.stdout
        with contextlib.suppress(Exception):  # the missing reply tells the caller
            _send(request, self.process.stdin)
            replies.append(pickle.loads(pickle.load(self.process.stdout)))
        finished.set()


_idle: list[_Worker] = []  # one, unless several threads have called at the same time


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` in a worker, which is started if need be and kept for the next call."""
    request = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
    for attempt in range(1, _ATTEMPTS + 1):
        worker = _take() if attempt == 1 else _Worker()
        try:
            succeeded, value = worker.call(request)
            break
        except BaseException as error:
            worker.close()
            if attempt == _ATTEMPTS or not isinstance(error, WorkerDied):
                raise
    _idle.append(worker)
    if not succeeded:
        raise value
    return value


def _take() -> _Worker:
    with contextlib.suppress(IndexError):
        while (worker := _idle.pop()).parent != os.getpid():  # inherited through a fork
            pass
        return worker
    return _Worker()


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The worker's main loop."""
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    at_work = False

    def listen() -> None:
        # The pipe closes when the parent ends, however it ends, and also in the middle of a solve.
        try:
            while True:
                inbox.put(pickle.load(requests))
        finally:
            os._exit(0)

    def interrupt(*_: Any) -> None:
        nonlocal at_work
        if at_work:  # once per request: a terminal signals both processes, and the parent passes it on
            at_work = False
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        request = inbox.get()
        try:
            function, arguments = pickle.loads(request)
            at_work = True
            reply = True, function(*arguments)
            at_work = False
        except (Exception, KeyboardInterrupt) as error:
            at_work, reply = False, (False, error)
        _send(pickle.dumps(reply, pickle.HIGHEST_PROTOCOL), replies)


def _send(message: bytes, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
