"""`check`: the checker, for a `Problem`."""

import json
import os

from jaxmp import checker
from jaxmp.interfaces.files import check_single, json_writer
from jaxmp.problem import Problem


def check(problem: Problem, path: str | os.PathLike[str]) -> checker.Established:
    """What a certificate proves of the problem, worked out with none of the solver's code.

    The answer has the `value` at the point `x`, the `bound` that no feasible point beats, the `tolerance` to
    which x is feasible, and `is_infeasible`. For a `Product` it has `log_value` and `log_bound` too.

    Args:
        problem: One `Problem`.
        path: A file from `solve(problem, certificate=path)`.

    Raises:
        ValueError: If the file does not prove what it claims. It names the first step to fail.
        OSError: If the file cannot be opened.

    Example:
        >>> problem = jaxmp.Problem(jaxmp.Product([[1, 2], [3, 1]], d=1), A_ub=[[-1, -1]], b_ub=[-2])
        >>> _ = jaxmp.solve(problem, certificate="cost.proof")
        >>> proved = jaxmp.check(problem, "cost.proof")
        >>> print(f"{proved.bound:.4f} <= optimum <= {proved.value:.4f}")
        15.0000 <= optimum <= 15.0000
    """
    check_single(problem)
    document = json.loads(json_writer.render(problem))
    try:
        return checker.check(document, path)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} is refused at {error}") from None
