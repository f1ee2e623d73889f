"""Finding out what XLA does by trying it, since neither its version nor its flags tell reliably."""

import functools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from jaxmp.base import waiting


def feature(trial: Callable[[], bool]) -> Callable[[], bool]:
    """The trial's verdict, which is False if it raises.

    It runs once, on a thread of its own: the caller is in the middle of tracing some other program, whose
    mesh and settings belong to its thread.
    """

    @functools.cache
    def is_supported() -> bool:
        with ThreadPoolExecutor(1, thread_name_prefix="jaxmp") as thread:
            try:
                return waiting.result_of(thread.submit(trial))
            except Exception as error:
                logging.getLogger("jaxmp").info("jaxmp: doing without %s: %r", trial.__module__, error)
                return False

    return is_supported
