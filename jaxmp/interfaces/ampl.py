"""`jaxmp STUB -AMPL`: the solver's side of D. M. Gay's "Hooking Your Solver to AMPL"."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxmp
from jaxmp.base.statuses import Status
from jaxmp.interfaces.files import nl_format, storage
from jaxmp.pipeline.options import Options
from jaxmp.result import Result

FLAG = "-AMPL"

_TYPES = {
    "tol": float,
    "time_limit": float,
    "node_limit": int,
    "method": str,
    "batch_size": int,
    "memory_limit": float,
}
_FAILURE = 500
# AMPL's solve_result_num. Its hundreds say: solved, doubtful, infeasible, unbounded, limit, failure.
_CODES = {
    Status.OPTIMAL: 0,
    Status.NUMERICAL: 100,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.TIME_LIMIT: 400,
    Status.NODE_LIMIT: 401,
    Status.INTERRUPTED: 402,
}
_HAS_TOLERANCE = "3"  # as the second of a file's options: a tolerance follows them, and goes back too


def run(arguments: Sequence[str]) -> None:
    """Solve STUB.nl and write STUB.sol. Raises `ValueError` for a bad option or file."""
    stub, *settings = [each for each in arguments if each != FLAG] or [""]
    if not stub:
        raise ValueError(f"{FLAG} needs the name of an .nl file before it")
    options = _options([*shlex.split(os.environ.get("jaxmp_options", "")), *settings])  # noqa: SIM112 - AMPL's name
    stub = stub.removesuffix(".nl")
    try:
        model = nl_format.read(nl_format.text_of(Path(f"{stub}.nl")))
    except ValueError as error:
        raise ValueError(f"{stub}.nl: {error}") from None
    result = jaxmp.solve(model.stated.problem, x0=model.x0, **options)
    values = f"objective {result.fun:.12g}, bound {result.bound:.12g}"
    message = f"jaxmp {jaxmp.__version__}: {result.status.name.lower()}; {values}"
    storage.replace(Path(f"{stub}.sol"), _solution(model, result, f"{message}\n{result.message}").encode())


def _options(words: list[str]) -> dict[str, Any]:
    """Each is name=value or a name and then its value. A later one wins."""
    pieces, options = iter(piece for word in words for piece in word.split("=", 1) if piece), {}
    for name in pieces:
        value = next(pieces, "")
        if name not in _TYPES:
            raise ValueError(f"there is no option {name!r:.60}; use one of {', '.join(_TYPES)}")
        try:
            options[name] = _TYPES[name](value)
        except ValueError:
            raise ValueError(f"the option {name} cannot be {value!r:.60}") from None
    Options(**options)
    return options


def _solution(model: nl_format.Read, result: Result, message: str) -> str:
    """The message, the file's options, four counts, the duals, the point, and the code of the status."""
    header, duals = model.header, model.stated.marginals(result)[: model.header.constraints]
    duals, x = (each if np.isfinite(each).all() else each[:0] for each in (duals, result.x[model.order]))
    count, *options = header.options or ["0"]
    tolerance = [options.pop()] if options[1:2] == [_HAS_TOLERANCE] and len(options) > int(count) else []
    code = (
        _FAILURE if result.status is Status.NUMERICAL and not len(x) else _CODES.get(result.status, _FAILURE)
    )
    lines = [message, "", "Options", len(options) + 2 * len(tolerance), *options]
    lines += [
        header.constraints,
        len(duals),
        header.variables,
        len(x),
        *tolerance,
        *duals.tolist(),
        *x.tolist(),
    ]
    return "\n".join(map(str, [*lines, f"objno 0 {code}"])) + "\n"
