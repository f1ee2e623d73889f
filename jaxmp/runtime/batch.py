"""Running many solves: in lockstep in this process, or in chunks on an executor."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.result import Result, stack
from jaxmp.runtime.executor import Shipper
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Numbered, deliver, queue_of


def run_batch(problems: Any, x0: Any, executor: Executor | None, options: Options) -> Result:
    """The results of all the problems, stacked in input order."""
    results = dict(_stream(problems, x0, executor, options))
    return stack([results[index] for index in range(len(results))])


def stream(
    problems: Problem | Iterable[Problem], *, executor: Executor | None = None, x0: Any = None, **options: Any
) -> Numbered:
    """As `solve_batch`, but yield (index, result) as instances finish. Problems are taken as room frees."""
    return _stream(problems, x0, executor, Options(**options))


def _stream(problems: Any, x0: Any, executor: Executor | None, options: Options) -> Numbered:
    queue = queue_of(problems, x0, options)
    if executor is None:
        options.refuse(["chunk_size"], "without an executor")
        # A callback need not be safe to call from several threads.
        return deliver(queue, Lockstep(options.device, threads=options.callback is None), options.progress)
    if not isinstance(executor, Executor):
        hint = "; for a Dask client, pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}{hint}"
        )
    options.refuse(["callback", "device"], "with an executor, whose workers may be on other machines")
    return deliver(queue, Shipper(executor, options.chunk_size), options.progress)
