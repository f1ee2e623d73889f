"""`minimize`: a solve with the arguments of `scipy.optimize.differential_evolution`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmp.base import arrays
from jaxmp.problem import Constraint, Function, Problem
from jaxmp.result import Result
from jaxmp.runtime.solver import solve


def minimize(
    f: Callable[..., Any],
    bounds: Any,
    *,
    args: Sequence[Any] = (),
    constraints: Any = (),
    integrality: Any = None,
    maximize: bool = False,
    **options: Any,
) -> Result:
    """Find the proven global optimum of `f(x, *args)`. Also works under jit, vmap, grad and jvp.

    Args:
        f: Written with `jax.numpy`, as for a `Function`.
        bounds: A (lower, upper) pair for each variable, or a `scipy.optimize.Bounds`. None means no limit.
        args: The data, which can be traced, vmapped and differentiated.
        constraints: One or several of SciPy's `LinearConstraint`, `NonlinearConstraint` and `Bounds`, and of
            `Constraint`. The result's `constraints` has an entry for each of their rows, in order.
        integrality: True for an integer variable: one for all, or one for each.
        maximize: Whether to seek the greatest value in place of the least.
        options: Those of `solve`, such as `tol` and `time_limit`.

    Raises:
        ValueError: For an operation that cannot be bounded, with its line, and as `solve` does.

    Example:
        The six-hump camel function has six local minima:

        >>> def camel(v):
        ...     x, y = v
        ...     return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2
        >>> result = jaxmp.minimize(camel, [(-3, 3), (-2, 2)])
        >>> print(result.status.name, round(result.fun, 6))
        OPTIMAL -1.031628
    """
    known = list(inspect.signature(solve).parameters)[1:]
    for name in options.keys() - known:
        raise TypeError(f"minimize has no option {name!r}; use one of {', '.join(known)}")
    n = _count_of(bounds)
    listed = (
        constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    )
    problem = Problem(
        Function(f, n, args),
        bounds=bounds,
        constraints=[_constraint(i, each, n) for i, each in enumerate(listed)],
        integrality=integrality,
        maximize=maximize,
    )
    return solve(problem, **options)


def _count_of(bounds: Any) -> int:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.broadcast_shapes(np.shape(bounds.lb), np.shape(bounds.ub), (1,))[-1]
    try:
        if len(bounds) and len(bounds[0]) == 2:
            return len(bounds)
    except (TypeError, KeyError):
        pass
    raise ValueError(
        f"bounds must have a (lower, upper) pair for each variable, as in [(0, 1)] * n, not {bounds!r:.60}"
    )


def _constraint(i: int, given: Any, n: int) -> Constraint:
    """SciPy's classes are known by their attributes, since importing them takes a third of a second."""
    if isinstance(given, Constraint):
        return given
    if not (hasattr(given, "lb") and hasattr(given, "ub")) or hasattr(given, "function"):
        raise ValueError(
            f"constraints[{i}] must be a Constraint, or SciPy's LinearConstraint, NonlinearConstraint or "
            f"Bounds, not a {type(given).__name__}"
        )
    if hasattr(given, "A"):
        function = Function._of_matrix(arrays.matrix(f"constraints[{i}].A", given.A, n))
    else:
        function = Function(getattr(given, "fun", lambda x: x), n)
    return Constraint(function, given.lb, given.ub)
