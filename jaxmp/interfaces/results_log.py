"""The file behind `--output`: one JSON record per line, which a later run can resume."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxmp.base.statuses import Status
from jaxmp.interfaces.files.storage import replace
from jaxmp.interfaces.report import Record, status_of

_START = b'{"file": '
_TRIED_AGAIN = (Status.INTERRUPTED, Status.INVALID)  # an invalid file may have been mended since


class ResultsLog:
    """Appends records. The first failure goes to `complain` and ends the writing, but not the run."""

    def __init__(self, path: Path, overwrite: bool, complain: Callable[[str], None]) -> None:
        self._path, self._complain, self.has_failed = path, complain, False
        self._file = open(path, "w" if overwrite else "a", encoding="utf-8")  # noqa: SIM115

    def add(self, record: Record) -> None:
        if not self.has_failed:  # `resume` mends a torn line only if it is the last
            with self._reporting():
                self._file.write(as_line(record) + "\n")
                self._file.flush()

    def close(self) -> None:
        with self._reporting():
            self._file.close()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self.has_failed:
                self.has_failed = True
                self._complain(f"{self._path}: {error.strerror or error}; it lacks results that are printed")


def resume(path: Path, files: Sequence[str]) -> dict[str, Status]:
    """The status of each of `files` that the log has answered.

    A line torn by a kill is removed, as are the lines of files that will be tried again, so that each
    file ends up with one line.
    """
    if not path.is_file():
        return {}
    real = {file: os.path.realpath(file) for file in files}  # a.json and ./a.json are one file
    wanted, answers, kept = set(real.values()), {}, []
    content = path.read_bytes()
    lines = content.split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            record = json.loads(line)
            file, status = os.path.realpath(record["file"]), status_of(record)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            # A power cut can leave zero bytes where the end of the line was to go.
            torn = number == len(lines) and _START.startswith(line.rstrip(b"\0")[: len(_START)])
            if torn or not line.strip():
                continue
            raise ValueError(
                f"{path}: line {number} is not a result, so this file cannot be resumed"
            ) from None
        if status not in _TRIED_AGAIN:
            answers[file] = status
        if status not in _TRIED_AGAIN or file not in wanted:
            kept.append(line + b"\n")
    if (tidy := b"".join(kept)) != content:
        replace(path, tidy)
    return {file: answers[real[file]] for file in files if real[file] in answers}


def as_line(record: Record) -> str:
    return json.dumps(record, allow_nan=False)
