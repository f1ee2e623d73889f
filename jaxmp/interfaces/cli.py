"""The `jaxmp` command. See docs/cli.md."""

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NoReturn

import jaxmp
from jaxmp import checker
from jaxmp.base.compiling import cache
from jaxmp.base.statuses import Status
from jaxmp.interfaces import ampl, report, results_log
from jaxmp.pipeline.options import METHODS, Options
from jaxmp.problem import Problem
from jaxmp.runtime import batch

_ANSWERED, _UNFINISHED, _BAD_INPUT, _CTRL_C, _CLOSED_PIPE = 0, 1, 2, 130, 141
_EXIT = dict.fromkeys((Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED), _ANSWERED)
_EXIT |= {Status.INVALID: _BAD_INPUT, Status.INTERRUPTED: _CTRL_C}
_OPTIONS = ("tol", "time_limit", "node_limit", "method")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal lacks costs no answer
    try:
        if ampl.FLAG in (arguments := sys.argv[1:] if argv is None else argv):
            ampl.run(arguments)
            return _ANSWERED
        args = _parser().parse_args(arguments)
        with warnings.catch_warnings():  # a warning may quote a name, as those of a plot do
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return {"solve": _solve, "check": _check_certificate, "cache": _cache}[args.command](args)
    except SystemExit as stop:  # argparse has printed the help, the version or its complaint
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _CTRL_C
    except BrokenPipeError:  # as after `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (ValueError, OSError, ImportError) as error:
        _say(_describe(error))
        return _BAD_INPUT
    except Exception as error:
        _say(f"stopped by {error!r}; call jaxmp.solve from Python to see where")
        return _UNFINISHED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(report.printable(message))  # it quotes arguments, which may be the names of files


def _parser() -> argparse.ArgumentParser:
    """The arguments. A solver option that is left out is None, so that the solver's default holds."""
    parser = _Parser(
        prog="jaxmp",
        description=jaxmp.__doc__,
        epilog=f"As a solver for AMPL, Pyomo or JuMP: jaxmp STUB {ampl.FLAG} [NAME=VALUE ...]",
    )
    parser.add_argument("-v", "--version", action="version", version=f"jaxmp {jaxmp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve",
        help="solve the problems in files",
        description="Solve each file to proven global optimality. Several files are solved as one batch.",
        epilog="Exit status: 0 if every file got a definite answer, 1 for a limit or numerical trouble, "
        "2 for bad input, 130 for Ctrl-C.",
    )
    add = solve.add_argument
    add("files", nargs="+", metavar="FILE", help="a .json, .lp, .mps or .nl file, which may be gzipped")
    add("--json", action="store_true", help="print one JSON object per file")
    add("--tol", type=float, metavar="T", help=f"the gap that counts as optimal (default {Options.tol:g})")
    add("--time-limit", type=float, metavar="S", help="seconds per file")
    add("--node-limit", type=int, metavar="N", help="nodes per file")
    add("--method", choices=METHODS, metavar="M", help=f"{', '.join(METHODS)} (default {Options.method})")
    add("--output", type=Path, metavar="F", help="also write each result to F as it arrives, as a JSON line")
    existing = solve.add_mutually_exclusive_group().add_argument
    existing("--resume", action="store_true", help="skip the files already answered in F")
    existing("--overwrite", action="store_true", help="discard the results already in F")
    add("--plot", metavar="F.png", help="draw the search (one FILE only; needs jaxmp[plot])")
    add(
        "--certificate",
        type=Path,
        metavar="F",
        help="write the proof to F, for `jaxmp check` (one FILE only)",
    )
    about = "check a certificate against its problem"
    check = commands.add_parser(
        "check",
        help=about,
        description=f"{about.capitalize()}.",
        epilog="Exit status: 0 if it holds, 1 if it is refused, 2 for bad input.",
    )
    check.add_argument("file", metavar="FILE", help="the problem")
    check.add_argument("certificate", metavar="CERTIFICATE", help="from `jaxmp solve --certificate`")
    about = "show the place and the size of the cache of compiled kernels"
    kept = commands.add_parser("cache", help=about, description=f"{about.capitalize()}.")
    kept.add_argument("--clear", action="store_true", help="empty it first")
    return parser


def _check_certificate(args: argparse.Namespace) -> int:
    problem = jaxmp.read(args.file)
    try:
        print(checker.described(jaxmp.check(problem, args.certificate)))
    except ValueError as error:
        _say(str(error))
        return _UNFINISHED
    return _ANSWERED


def _cache(args: argparse.Namespace) -> int:
    if (place := cache.folder()) is None:
        print("The cache is off: JAXMP_CACHE_DIR is empty, or there is no home directory.")
        return _ANSWERED
    if args.clear:
        cache.clear()
    files = cache.files()
    kernels, size = sum(path.suffix == ".kernel" for path in files), sum(s.st_size for s in files.values())
    content = f"{kernels} kernels, {size / 2**20:.1f} MiB of at most {cache.MOST_BYTES / 2**20:.0f}"
    print(report.printable(f"{place}: {content}"))
    if refusal := cache.refusal():
        print(report.printable(f"It is not used, since {refusal}."))
    return _ANSWERED


def _solve(args: argparse.Namespace) -> int:
    """Solve the files that the log has not answered. The exit status is the highest of any file."""
    options = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    Options(**options)  # a bad option is not any file's fault, and must not cost the old results
    _check(args)
    answered = results_log.resume(args.output, args.files) if args.resume else {}
    files = [file for file in args.files if file not in answered]
    if answered:
        _say(f"skipping {len(args.files) - len(files)} of {len(args.files)} files, answered in {args.output}")
    log = results_log.ResultsLog(args.output, args.overwrite, _say) if args.output else None
    with contextlib.closing(log) if log else contextlib.nullcontext():
        run = _Run(files, args.json, log)
        with contextlib.suppress(KeyboardInterrupt):
            if len(files) > 1:
                run.solve_many(options)
            elif files:
                run.solve_one(options, args.plot, args.certificate)
        run.abandon_rest()
    exits = [_EXIT.get(status, _UNFINISHED) for status in (*answered.values(), *run.statuses.values())]
    return max(
        *exits, _UNFINISHED * run.lacks_certificate, _BAD_INPUT if log and log.has_failed else _ANSWERED
    )


def _check(args: argparse.Namespace) -> None:
    """Refuse flags that do not go together, or would cost a file its content."""
    output = args.output
    if args.plot and len(args.files) > 1:
        raise ValueError(f"--plot draws one problem, but {len(args.files)} files are given")
    if (certificate := args.certificate) and (args.plot or len(args.files) > 1):
        raise ValueError("--certificate is for one file, without --plot")
    if certificate and any(
        each and certificate.resolve() == Path(each).resolve() for each in (*args.files, output)
    ):
        raise ValueError(f"{certificate} is also the input or the output; choose another --certificate")
    if output is None and (args.resume or args.overwrite):
        raise ValueError(f"--{'resume' if args.resume else 'overwrite'} needs --output")
    if output is None or not output.is_file():
        return
    if any(os.path.exists(file) and output.samefile(file) for file in args.files):
        raise ValueError(f"{output} is both an input and the output; choose another --output")
    if output.stat().st_size and not (args.resume or args.overwrite):
        raise ValueError(
            f"{output} already exists; add --resume to continue it, or --overwrite to replace it"
        )


class _Run:
    """Solves files. Each record is logged as it arrives, and printed in the order of the files."""

    def __init__(self, files: Sequence[str], json: bool, log: results_log.ResultsLog | None) -> None:
        self.files, self.json, self.log = files, json, log
        self.statuses: dict[int, Status] = {}
        self.unprinted: dict[int, report.Record] = {}
        self.printed = 0
        self.interrupted = self.lacks_certificate = False

    def solve_one(self, options: dict[str, Any], plot: str | None, certificate: Path | None) -> None:
        if (problem := self._read(0)) is None:
            return
        verb, arguments = ("plot", (problem, plot)) if plot else ("solve", (problem,))
        before = _identity(certificate)
        try:
            result = getattr(jaxmp, verb)(
                *arguments, **options, **({"certificate": certificate} if certificate else {})
            )
            self.lacks_certificate = certificate is not None and _identity(certificate) == before
        except ValueError as error:
            self._refuse(0, error)
        else:
            self._record(0, report.solved(self.files[0], result, problem.variables))

    def solve_many(self, options: dict[str, Any]) -> None:
        started: list[tuple[int, Sequence[str] | None]] = []

        def problems() -> Iterator[Problem]:
            # Read on demand, so that memory does not grow with the number of files.
            for index in range(len(self.files)):
                if not self.interrupted and (problem := self._read(index)) is not None:
                    started.append((index, problem.variables))
                    yield problem

        for position, result in batch.stream(problems(), **options):
            index, variables = started[position]
            started[position] = (index, None)
            self._record(index, report.solved(self.files[index], result, variables))

    def abandon_rest(self) -> None:
        for index, file in enumerate(self.files):
            if index not in self.statuses:
                message = "The run was interrupted before this file was solved."
                self._record(index, report.unsolved(file, Status.INTERRUPTED, message))

    def _read(self, index: int) -> Problem | None:
        try:
            return jaxmp.read(self.files[index])
        except (ValueError, OSError, MemoryError) as error:
            self._refuse(index, error)
            return None

    def _refuse(self, index: int, error: Exception) -> None:
        file = self.files[index]
        message = error.strerror if isinstance(error, OSError) else str(error).removeprefix(f"{file}: ")
        self._record(index, report.unsolved(file, Status.INVALID, message or repr(error)))

    def _record(self, index: int, record: report.Record) -> None:
        if self.log:
            self.log.add(record)
        self.unprinted[index], self.statuses[index] = record, report.status_of(record)
        self.interrupted |= self.statuses[index] == Status.INTERRUPTED
        while self.printed in self.unprinted:
            self.printed += 1
            self._print(self.unprinted.pop(self.printed - 1))

    def _print(self, record: report.Record) -> None:
        invalid = report.status_of(record) == Status.INVALID
        if invalid:
            _say(f"{record['file']}: {record['message']}")
        if self.json or not invalid:
            _write(results_log.as_line(record) if self.json else report.as_text(record), sys.stdout)


def _identity(path: Path | None) -> tuple[int, int] | None:
    """It changes when the file is replaced."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path and path.exists() else None


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _say(message: str) -> None:
    _write(f"jaxmp: {report.printable(message)}", sys.stderr)


def _write(text: str, stream: IO[str]) -> None:
    # A progress line, if one is showing, has to make way.
    tqdm = sys.modules.get("tqdm")
    (tqdm.tqdm.write if tqdm else print)(text, file=stream)
    stream.flush()
