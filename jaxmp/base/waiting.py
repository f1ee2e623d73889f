"""Waits that Ctrl-C can end. On Windows it cannot wake a blocked thread, so these wake up by themselves."""

import contextlib
import queue
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

POLL_SECONDS = 0.1  # too short for a person to notice, and too long to cost anything


def until_done(future: Future[T]) -> None:
    while not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(POLL_SECONDS)  # `result` would mix our timeout up with one that the job raised


def result_of(future: Future[T]) -> T:
    """`future.result()`."""
    until_done(future)
    return future.result()


def next_of(items: queue.SimpleQueue[T]) -> T:
    """`items.get()`."""
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=POLL_SECONDS)
