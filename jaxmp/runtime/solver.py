"""`solve` and `solve_batch`: check the options, and choose who runs the solve."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from jaxmp.base.compiling.settings import mode
from jaxmp.pipeline.options import DEFAULT_MEMORY_LIMIT, DEFAULT_TOL, Options
from jaxmp.problem import Problem, concrete, labels_of, stack_size
from jaxmp.result import Result, labelled
from jaxmp.runtime.alone import run_alone
from jaxmp.runtime.batch import run_batch
from jaxmp.runtime.certified import run_certified
from jaxmp.runtime.progress import search_line
from jaxmp.runtime.transforms.staging import is_transformed, solve_each, solve_many


def solve(
    problem: Problem,
    *,
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    node_limit: int | None = None,
    x0: Any = None,
    method: str = "auto",
    batch_size: int | None = None,
    device: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    certificate: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the global optimum of `problem`, with a proof. Also works under jit, vmap, grad and jvp.

    Args:
        problem: One `Problem`. For several, or a stack of them, use `solve_batch`.
        tol: The gap at which a point counts as optimal: in logarithms for a `Product`, else relative.
        time_limit: Seconds. At any limit, and on Ctrl-C, the best point and a valid bound are returned.
        node_limit: The most rectangles (nodes of the search tree) to bound.
        x0: A point to start from. An infeasible one is moved inside, and ignored if that fails. So is one
            that is all NaN.
        method: "auto"; "chord", which solves an LP for every rectangle; or one of the published methods
            "piecewise", "branch-reduce" and "outer-space".
        batch_size: How many open rectangles each round of the search takes; by default 8.
        device: The `jax.Device` on which the compiled kernels run.
        progress: Whether to show progress on stderr; by default on a terminal or in a notebook, after a
            second. Elsewhere it is plain lines. The logger "jaxmp" always gets those, at the level INFO.
        callback: Gets the current `Result` after each round. Returning True interrupts the search.
        memory_limit: Bytes for the open rectangles. Past it the search goes depth-first.
        certificate: A file for the proof of the bound, which `check` can verify. If there is none, a
            warning says why.

    Raises:
        ValueError: For a bad option, a NaN or infinite coefficient, or a factor that goes negative.
            Under a transform, bad values give the status `INVALID` instead.

    Example:
        Minimise (x + 2y + 1)(3x + y + 1) subject to x + y ≥ 2 and x, y ≥ 0:

        >>> cost = jaxmp.Product([[1, 2], [3, 1]], d=1)
        >>> result = jaxmp.solve(jaxmp.Problem(cost, A_ub=[[-1, -1]], b_ub=[-2]))
        >>> print(result.status.name, result.x.round(6), round(result.fun, 6))
        OPTIMAL [0. 2.] 15.0
    """
    options = Options(
        tol, time_limit, node_limit, x0, method, batch_size, device, progress, callback, memory_limit
    )
    mode()  # for its check
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not a {type(problem).__name__}; wrap an objective in Problem(...)"
        )
    labels, problem = labels_of(problem), concrete(problem)
    if (size := stack_size(problem)) is not None:
        raise ValueError(f"problem is a stack of {size} instances; use solve_batch or jax.vmap for it")
    if not isinstance(certificate, str | os.PathLike | None):
        raise ValueError(f"certificate must be a path, but it is {certificate!r:.60}")
    if is_transformed():
        if certificate is not None:
            raise ValueError("certificate cannot be used under a JAX transform; leave it out")
        return solve_each([(problem, options.x0)], options)[0]
    with search_line(options.progress) as line:
        if certificate is None:
            result = run_alone(problem, options, line)
        else:
            result = run_certified(problem, options, Path(certificate), line)
        if line is not None:
            line.end(result)
    return labelled(result, labels)


def solve_batch(
    problems: Problem | Iterable[Problem],
    *,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
    node_limit: int | None = None,
    x0: Any = None,
    method: str = "auto",
    batch_size: int | None = None,
    device: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Result:
    """Solve many problems at once. The fields of the result have a leading axis, in input order.

    An instance with bad values gets the status `INVALID`, and the others are solved. Ctrl-C returns what
    is finished, with the rest `INTERRUPTED`.

    Args:
        problems: Any problems, or one `Problem` in which some arrays have a leading axis more.
        executor: Where to solve chunks of the batch, such as `dask.distributed.Client().get_executor()`.
        chunk_size: The instances in each job of the executor; by default a 32nd of them, up to 256.
        tol, method, batch_size, device: As in `solve`.
        time_limit, node_limit, memory_limit: As in `solve`, for each instance.
        x0: One point for all instances, or a point (or None) for each. It is used as in `solve`.
        progress: As in `solve`. It counts the finished problems.
        callback: Gets an instance's `Result` after each of its rounds. Returning True interrupts that one.

    Raises:
        ValueError: For a bad option. `callback` and `device` cannot be sent to an executor.

    Example:
        One model with x + y ≥ 1, 2 and 3 in turn:

        >>> cost = jaxmp.Product([[1, 2], [3, 1]], d=1)
        >>> results = jaxmp.solve_batch(jaxmp.Problem(cost, A_ub=[[-1, -1]], b_ub=[[-1], [-2], [-3]]))
        >>> print(results.fun.round(6), results[2].x.round(6))
        [ 6. 15. 28.] [0. 3.]
    """
    shared = tol, time_limit, node_limit, None, method, batch_size, device, progress, callback, memory_limit
    options = Options(*shared, chunk_size)
    mode()  # for its check
    if is_transformed():
        if executor is not None:
            raise ValueError("executor cannot be used under a JAX transform; leave it out")
        return solve_many(problems, x0, options)
    return run_batch(problems, x0, executor, dataclasses.replace(options, must_repeat=time_limit is None))
