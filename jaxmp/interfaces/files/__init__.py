"""Problems in files. See docs/files.md."""

import os
from pathlib import Path

from jaxmp.interfaces.files import json_format, json_writer, lp_format, mps_format, storage
from jaxmp.problem import Problem

_FORMATS = {".json": json_format, ".lp": lp_format, ".mps": mps_format, ".qps": mps_format}


def read(path: str | os.PathLike[str]) -> Problem:
    """The problem in a .json, .lp or .mps file, which may be gzipped.

    Bad content raises a `ValueError` that names the file; a file that cannot be opened raises `OSError`.
    """
    file = Path(path)
    try:
        form = _FORMATS.get(_extension(file))
        if form is None:
            file.stat()  # a missing file is the more useful complaint
            raise ValueError(f"the name must end in one of {', '.join(_FORMATS)}, optionally followed by .gz")
        return form.parse(storage.read_text(file, form.COMMENT))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Save one problem as .json or .json.gz, so that `read` gives it back exactly.

    The file is replaced in one step: after a failure or a crash, it holds what it held before.
    """
    file = Path(path)
    try:
        if _extension(file) != ".json":
            raise ValueError("the name must end in .json or .json.gz")
        storage.write_text(file, json_writer.render(problem))
    except ValueError as error:
        raise ValueError(f"cannot write {os.fspath(path)}: {error}") from None


def _extension(path: Path) -> str:
    return "." + path.name.lower().removesuffix(".gz").rpartition(".")[2]
