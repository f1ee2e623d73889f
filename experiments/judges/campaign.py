"""The differential campaign: many small instances, each judged with none of the solver's code.

Ordinary families are checked against SCIP and enumeration. Hard families, which strain floating point,
are checked in rational arithmetic against a truth that is known. Models in cvxpy, with zeros and both
signs, are checked against cvxpy's own values, and random expression trees against dense sampling and
SCIP. The exit status is 1 if any is wrong.

python -m experiments.campaign --count 20000 --record
python -m experiments.campaign --way jit
python -m experiments.campaign --certify --time-limit 3
python -m experiments.campaign --way batch --siblings 32 --kinds integers bilinear sparse formulas
python -m experiments.campaign --kinds steep --first-seed 7 --count 1
"""

import argparse
import collections
import concurrent.futures
import contextlib
import multiprocessing
import shlex
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments.benchmarks.publish import Table, store
from experiments.benchmarks.timing import cell, hardware
from experiments.instances.formulas import draw
from experiments.instances.hard import HARD_FAMILIES, generate
from experiments.instances.ordinary import KINDS
from experiments.instances.siblings import sibling_model, sibling_problem
from experiments.judges import cvxpy_models, formulas
from experiments.judges.certifying import certified
from experiments.judges.exact import judge as exact
from experiments.judges.forcing import SETTINGS, force
from experiments.judges.judge import TIME_LIMIT, Verdict, judge, restated
from experiments.judges.ways import WAYS
from jaxmp import Problem, Result

FINDINGS = ("agrees", "checked", "undecided", "wrong")

# The degenerate family is the most varied, so it is drawn twice as often.
DEFAULT_KINDS = (*KINDS, "degenerate", *HARD_FAMILIES, "cvxpy", "formulas")

# Unfinished searches are judged for every graded case, and for one seed in this many of the other hard ones.
STOP_EARLY_EVERY = 5

_CHUNK = 10  # instances sent to a worker at once

Tally = collections.Counter[tuple[str, str, str]]  # by kind, status and finding


class Trial(NamedTuple):
    """One instance of the campaign, and how it is to be solved."""

    kind: str
    seed: int
    rescaled: bool
    result: Result | None = None  # if it was solved beforehand, with all the others
    time_limit: float = TIME_LIMIT  # for an ordinary one
    siblings: int = 0  # if not 0, so many seeds in a row share a structure, and differ in their data
    certifies: bool = False

    def instance(self) -> Any:
        """An ordinary `Problem` in its own units, or a `Model` of a formula."""
        make: Callable[[int], Any] = KINDS.get(self.kind, draw)
        vary: Callable[..., Any] = sibling_problem if self.kind in KINDS else sibling_model
        if not self.siblings:
            return make(self.seed)
        return vary(make(self.seed // self.siblings), np.random.default_rng([self.seed, 25]))

    def problem(self) -> Problem:
        """As the solver gets it."""
        if self.kind == "formulas":
            return formulas.problem_of(self.instance())
        if self.kind in HARD_FAMILIES:
            return generate(self.kind, self.seed).problem
        return restated(self.instance(), _units(self.seed, self.rescaled))[0]


def check(*fields: Any, **named: Any) -> Verdict:
    """Judge that `Trial`. A hard one is never rescaled, since its units are what makes it hard."""
    kind, seed, rescaled, result, time_limit, *_ = trial = Trial(*fields, **named)
    if trial.certifies and kind != "cvxpy":
        return _with_a_certificate(trial._replace(certifies=False))
    if kind == "cvxpy":
        return cvxpy_models.judge(seed)
    if kind == "formulas":
        return formulas.judge_model(trial.instance(), seed, result=result)
    if kind in HARD_FAMILIES:
        stop_early = result is None and (kind == "graded" or seed % STOP_EARLY_EVERY == 0)
        return exact.judge(generate(kind, seed), stop_early=stop_early, result=result)
    return judge(trial.instance(), _units(seed, rescaled), result=result, time_limit=time_limit)


def _with_a_certificate(trial: Trial) -> Verdict:
    """A proof that the checker refuses counts as wrong. The status tells if none was written."""
    try:
        found = certified(trial.problem(), trial.time_limit)
    except ValueError:  # the usual judge has the word on a refusal
        return check(*trial)
    status, finding, detail = check(*trial._replace(result=found.result))
    if found.fault:
        return Verdict(status, "wrong", found.fault)
    return (
        Verdict(f"{status}, no proof", finding, f"{detail} No proof, since {found.excuse}")
        if found.excuse
        else Verdict(status, finding, detail)
    )


def _units(seed: int, rescaled: bool) -> np.random.Generator | None:
    return np.random.default_rng([seed, 4]) if rescaled else None


def solved_together(trials: list[Trial], way: str) -> list[Trial]:
    """A model in cvxpy, or a formula that is refused as it is traced, is left to be solved alone."""
    problems: dict[int, Problem] = {}
    for i, trial in enumerate(trials):
        with contextlib.suppress(ValueError):
            problems |= {} if trial.kind == "cvxpy" else {i: trial.problem()}
    results = dict(zip(problems, WAYS[way](list(problems.values())), strict=True))
    closed = sum(each.bounders.get("first stage", (0,))[-1] for each in results.values())
    print(f"The compiled search closed {closed} of {len(results)}.", flush=True)
    return [trial._replace(result=results.get(i)) for i, trial in enumerate(trials)]


def guarded_check(trial: Trial) -> Verdict:
    """`check`, with an exception counted as a wrong answer so that the campaign goes on."""
    try:
        return check(*trial)
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        return Verdict("exception", "wrong", f"{error!r} at {Path(origin.filename).name}:{origin.lineno}")


def draw_trials(
    kinds: Sequence[str], seeds: range, rescaled_share: float, siblings: int = 0
) -> Iterator[Trial]:
    rng, kind = np.random.default_rng(seeds.start), ""
    for seed in seeds:
        kind = kind if kind and siblings and seed % siblings else str(rng.choice(kinds))
        yield Trial(kind, seed, rng.random() < rescaled_share and kind in KINDS, siblings=siblings)


def run(trials: Iterable[Trial], workers: int | None, forced: str | None = None) -> Iterator[Verdict]:
    """The verdicts in order. A single worker is this process itself."""
    if workers == 1:
        force(forced)
        yield from map(guarded_check, trials)
        return
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context, force, (forced,)) as pool:
        yield from pool.map(guarded_check, trials, chunksize=_CHUNK)


def counts(tally: Tally, kinds: Iterable[str]) -> list[int]:
    found = [finding for kind, _, finding in tally.elements() if kind in kinds]
    return [found.count(finding) for finding in FINDINGS]


def by_family(tally: Tally) -> dict[str, list[int]]:
    """The instances, and then each of the `FINDINGS`, for the families that were drawn."""
    return {kind: [sum(row), *row] for kind in DEFAULT_KINDS if any(row := counts(tally, [kind]))}


def record(tally: Tally, argv: Sequence[str]) -> None:
    header = ["Family", "Instances", "Agrees", "Checked directly", "Undecided", "Wrong"]
    rows = [[kind, *map(cell, row)] for kind, row in by_family(tally).items()]
    command = shlex.join(["python", "-m", "experiments.campaign", *argv])
    store("campaign", Table(header, rows, hardware(), f"From `{command}`."))


def summary(tally: Tally) -> Iterator[str]:
    """The lines of the report: by status, by family, and for the ordinary and the hard families apart."""
    for key, count in sorted(tally.items()):
        yield f"{count:6}  {' '.join(f'{word:12}' for word in key)}"
    yield f"\n{'family':12}" + "".join(f"{word:>10}" for word in ("instances", *FINDINGS))
    for kind, row in by_family(tally).items():
        yield f"{kind:12}" + "".join(f"{count:10}" for count in row)
    yield ""
    for name, kinds in (("ordinary", [*KINDS, "cvxpy"]), ("formula", ["formulas"]), ("hard", HARD_FAMILIES)):
        *_, undecided, wrong = row = counts(tally, kinds)
        if total := sum(row):
            share = undecided / total
            yield f"{name} families: {wrong} wrong and {undecided} undecided ({share:.2%}) in {total}"


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5000, help="instances in all")
    parser.add_argument(
        "--force", choices=SETTINGS, help="a bound to use from the first round, if solved alone"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=[*dict.fromkeys(DEFAULT_KINDS)], default=DEFAULT_KINDS)
    parser.add_argument(
        "--rescaled", type=float, default=0.4, help="the share of ordinary ones in other units"
    )
    parser.add_argument(
        "--way", choices=list(WAYS), help="solve all by solve_batch or by jit(vmap(solve)), not one by one"
    )
    parser.add_argument(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        help="seconds for an ordinary instance that is solved alone",
    )
    parser.add_argument(
        "--siblings", type=int, default=0, help="instances of each structure, for ordinary kinds and formulas"
    )
    parser.add_argument("--certify", action="store_true", help="solve with certificates, and check them")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--verbose", action="store_true", help="also list where SCIP has no matching proof")
    parser.add_argument("--record", action="store_true", help="store the table by family for the docs")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the campaign and print its report. Returns the exit status."""
    arguments = parse_arguments(argv)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    drawn = draw_trials(arguments.kinds, seeds, arguments.rescaled, arguments.siblings)
    trials = [trial._replace(time_limit=arguments.time_limit, certifies=arguments.certify) for trial in drawn]
    if arguments.way:
        trials = solved_together(trials, arguments.way)
    tally: Tally = collections.Counter()
    for (kind, seed, rescaled, *_), (status, finding, detail) in zip(
        tqdm(trials, disable=None), run(trials, arguments.workers, arguments.force), strict=True
    ):
        tally[kind, status, finding] += 1
        if finding in ("wrong", "undecided") or (
            arguments.verbose and detail and (finding == "checked" or "," in status)
        ):
            tqdm.write(f"{kind} {seed}{' rescaled' * rescaled}: {status}, {finding}. {detail}")
    print(*summary(tally), sep="\n")
    if arguments.record:
        record(tally, sys.argv[1:] if argv is None else argv)
    return int(any(finding == "wrong" for *_, finding in tally))


if __name__ == "__main__":
    sys.exit(main())
