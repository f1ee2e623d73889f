"""Problems in files. See docs/files.md."""

import os
from pathlib import Path

from jaxmp.base.arrays import is_traced
from jaxmp.interfaces.files import (
    json_format,
    json_writer,
    lp_format,
    lp_writer,
    mps_format,
    mps_writer,
    nl_format,
    nl_writer,
    storage,
)
from jaxmp.problem import Problem, stack_size

_FORMATS = {".json": json_format, ".lp": lp_format, ".mps": mps_format, ".qps": mps_format, ".nl": nl_format}
_WRITERS = {".json": json_writer, ".lp": lp_writer, ".mps": mps_writer, ".nl": nl_writer}


def read(path: str | os.PathLike[str]) -> Problem:
    r"""The problem in a file. LP and MPS files give a `Quadratic` objective.

    Args:
        path: A name that ends in .json, .lp, .mps, .qps or .nl, which sets the format. It may be followed
            by .gz.

    Raises:
        ValueError: For bad content, with the file's name.
        OSError: If the file cannot be opened.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("model.lp").write_text("maximize\n 2 x + y\nsubject to\n x + y <= 3\nend")
        >>> problem = jaxmp.read("model.lp")
        >>> print(problem.variables, jaxmp.solve(problem).x.round(6))
        ('x', 'y') [3. 0.]
    """
    file = Path(path)
    try:
        reader = _FORMATS.get(_extension(file))
        if reader is None:
            file.stat()  # a missing file is the more useful complaint
            raise ValueError(f"the name must end in one of {', '.join(_FORMATS)}, optionally followed by .gz")
        is_nl = reader is nl_format
        return reader.parse(nl_format.text_of(file) if is_nl else storage.read_text(file, reader.COMMENT))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Save a problem. From JSON, `read` gives it back exactly.

    The file is replaced in one step: after a failure or a crash, it holds what it held before.

    Args:
        problem: One `Problem`, not a stack of them.
        path: A name that ends in .json or .nl, or for a linear or quadratic problem in .lp or .mps. A further
            .gz compresses the file.

    Raises:
        ValueError: For another ending, or a problem that the format cannot hold, such as one with a NaN.
        OSError: If the file cannot be written.

    Example:
        >>> jaxmp.write(jaxmp.Problem(jaxmp.Product([[1, 2], [3, 1]], d=1), name="cost"), "cost.json")
        >>> jaxmp.read("cost.json").name
        'cost'
    """
    file = Path(path)
    try:
        if (writer := _WRITERS.get(_extension(file))) is None:
            raise ValueError(f"the name must end in one of {', '.join(_WRITERS)}, optionally followed by .gz")
        check_single(problem)
        storage.write_text(file, writer.render(problem))
    except ValueError as error:
        raise ValueError(f"cannot write {os.fspath(path)}: {error}") from None


def check_single(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not a {type(problem).__name__}")
    if is_traced(problem):
        raise ValueError("the problem's arrays are tracers; write it outside jit, vmap and grad")
    if stack_size(problem) is not None:
        raise ValueError("a file holds one problem, but this is a stack of them; write each one separately")


def _extension(path: Path) -> str:
    return "." + path.name.lower().removesuffix(".gz").rpartition(".")[2]
