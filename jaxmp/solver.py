"""`solve`, the entry point for one problem."""

from collections.abc import Callable
from typing import Any

from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem, concrete, stack_size
from jaxmp.result import Result
from jaxmp.runtime.alone import run_alone
from jaxmp.runtime.progress import search_line
from jaxmp.runtime.transforms.staging import is_transformed, solve_each


def solve(
    problem: Problem,
    *,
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
    """Find the global optimum of `problem`, with a proof. Also works under jit, vmap, grad and jvp.

    Args:
        tol: The gap at which a point counts as optimal: in logarithms for a `Product`, else relative.
        time_limit: Seconds. At any limit, and on Ctrl-C, the best point and a valid bound are returned.
        node_limit: The most rectangles to bound.
        x0: A point to start from. It need not be feasible.
        method: "auto", or one of "chord", "piecewise", "branch-reduce" and "outer-space".
        batch_size: The rectangles taken from the frontier per round.
        device: The JAX device for the kernels.
        progress: Whether to show a live line; by default on a terminal or in a notebook, after a second.
        callback: Gets the current `Result` after each round. Returning True interrupts the search.
        memory_limit: Bytes for the frontier. Past it the search goes depth-first.

    Raises:
        ValueError: For a bad option, a NaN or infinite coefficient, or a factor that goes negative.
            Under a transform, bad values give the status `INVALID` instead.
    """
    options = Options(
        tol, time_limit, node_limit, x0, method, batch_size, device, progress, callback, memory_limit
    )
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a Problem, not a {type(problem).__name__}; wrap an objective in Problem(...)"
        )
    problem = concrete(problem)
    if (size := stack_size(problem)) is not None:
        raise ValueError(f"problem is a stack of {size} instances; use solve_batch or jax.vmap for it")
    if is_transformed():
        return solve_each([(problem, options.x0)], options)[0]
    with search_line(options.progress) as observer:
        return run_alone(problem, options, observer)
