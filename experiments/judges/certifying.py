"""Solving with a certificate, and having the checker read it."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jaxmp
from jaxmp import Problem, Result


class Certified(NamedTuple):
    result: Result
    seconds: float
    excuse: str = ""  # why no file was written
    fault: str = ""  # why the checker has refused it, or how it differs from the result
    check_seconds: float = 0.0
    size: int = 0


def certified(problem: Problem, time_limit: float | None) -> Certified:
    """Raises `ValueError` if the solver refuses the problem."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path, start = Path(folder) / "proof", time.perf_counter()
        result = jaxmp.solve(problem, certificate=path, time_limit=time_limit, progress=False)
        found = Certified(result, time.perf_counter() - start)
        if not path.exists():
            return found._replace(excuse=str(caught[-1].message).partition("since ")[2])
        try:
            proved = jaxmp.check(problem, path)
        except ValueError as error:
            return found._replace(fault=str(error).partition("is refused ")[2])
        seconds, is_product = time.perf_counter() - start - found.seconds, problem.objective.is_logarithmic
        bounds = (proved.log_bound, result.log_bound) if is_product else (proved.bound, result.bound)
        fault = f"the bounds differ: {bounds}" * bool(bounds[0] != bounds[1])
        return found._replace(fault=fault, check_seconds=seconds, size=path.stat().st_size)
