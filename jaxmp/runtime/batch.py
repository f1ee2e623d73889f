"""`solve_batch`, the entry point for many problems."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.result import Result, stack
from jaxmp.runtime.executor import Shipper
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Numbered, deliver, queue_of
from jaxmp.runtime.transforms.staging import is_transformed, solve_many


def solve_batch(
    problems: Problem | Iterable[Problem],
    *,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    x0: Any = None,
    method: str = "auto",
    batch_size: int | None = None,
    device: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    memory_limit: float = 2**30,
) -> Result:
    """Solve many problems in lockstep. The fields of the result have a leading axis, in input order.

    An instance with bad values gets the status `INVALID`, and the others are solved. Ctrl-C returns what
    is finished, with the rest `INTERRUPTED`. The options not described here are those of `solve`, and its
    limits hold per instance.

    Args:
        problems: Any problems, or one `Problem` in which some arrays have a leading axis more.
        executor: Where to solve chunks of the batch, such as `dask.distributed.Client().get_executor()`.
        chunk_size: The instances in each job of the executor; by default a 32nd of them, up to 256.
        x0: One point for all instances, or a point (or None) for each.
        progress: Whether to show a bar; by default on a terminal or in a notebook, after a second.
        callback: Gets an instance's `Result` after each of its rounds. Returning True interrupts that one.

    Raises:
        ValueError: For a bad option. `callback` and `device` cannot be sent to an executor.
    """
    shared = tol, time_limit, node_limit, None, method, batch_size, device, progress, callback, memory_limit
    options = Options(*shared, chunk_size)
    if is_transformed():
        if executor is not None:
            raise ValueError("executor cannot be used under a JAX transform; leave it out")
        return solve_many(problems, x0, options)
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
