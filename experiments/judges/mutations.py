"""Seeded mutations of certificates and of their problems. None may establish a false claim.

A mutated file gets a valid checksum. The truth is a point from the usual search, which shares no proof.

python -m experiments.mutations [--count 1000]
"""

import argparse
import collections
import functools
import hashlib
import struct
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxmp
from experiments.instances import families
from experiments.instances.models import haverly
from jaxmp import Problem, Quadratic, checker

OF_PROOFS = (
    "leaf dropped",
    "step dropped",
    "multiplier changed",
    "split changed",
    "column changed",
    "point moved",
)
OF_PROBLEMS = ("row loosened", "bounds widened", "constraints dropped", "sense reversed")
_FACTORS = (0.0, -1.0, 1 + 1e-3, 2.0, 1e10, 1e40, np.inf, np.nan)
_FALSE_BY = (1e-5, 1e-2)  # of the optimum's size
_AGREEMENT = 1e-8  # likewise: what the rounding of a point may gain


class Record(NamedTuple):
    letter: bytes
    wholes: np.ndarray
    reals: np.ndarray


def records_of(path: Path) -> list[Record]:
    with path.open("rb") as file:
        return [Record(each.letter, *each.lists) for each in checker.records_of(file)]


def write(path: Path, records: list[Record]) -> None:
    """With the length and the checksum that they need."""
    seal(
        path,
        b"".join(
            struct.pack("<cII", letter, len(wholes), len(reals))
            + wholes.astype("<u4").tobytes()
            + reals.tobytes()
            for letter, wholes, reals in records
        ),
    )


def seal(path: Path, data: bytes) -> None:
    path.write_bytes(
        checker.MAGIC
        + struct.pack("<IQ32s", checker.VERSION, len(data), hashlib.sha256(data).digest())
        + data
    )


def _box_qp(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    return Problem(Quadratic(rng.integers(-50, 51, (14, 14)), rng.integers(-50, 51, 14)), bounds=(0, 1))


PROBLEMS = (
    lambda: jaxmp.random_problem("opposed", 3, 5, 10, 1),
    lambda: jaxmp.random_problem("two-factor", 2, 4, 5, 1),
    lambda: haverly(1),
    lambda: families.binaries(1),
    lambda: families.limited_products(1),
    lambda: families.energy(1, 2),
    lambda: _box_qp(1),
    lambda: families.rayleigh(3, 1),
)


@functools.cache
def _original(which: int) -> tuple[Problem, list[Record], float]:
    with tempfile.TemporaryDirectory() as folder:
        result = jaxmp.solve(problem := PROBLEMS[which](), certificate=(path := Path(folder) / "proof"))
        return problem, records_of(path), _value(problem, result)


def _value(problem: Problem, result: jaxmp.Result) -> float:
    return float(result.log_fun if problem.objective.is_logarithmic else result.fun)


def mutated_proof(records: list[Record], kind: str, rng: np.random.Generator) -> list[Record]:
    """If it has no record for that kind, it stays as it is."""
    letters = {"leaf dropped": b"e", "split changed": b"d", "point moved": b"b"}.get(kind, b"tspcoqlr")
    places = [
        i
        for i, each in enumerate(records)
        if each.letter in letters and (len(each.reals) or "dropped" in kind)
    ]
    if not places:
        return records
    letter, wholes, reals = records[i := rng.choice(places)]
    if kind == "leaf dropped":  # with its steps, and perhaps the split that it follows
        first = max(j for j in range(i) if records[j].letter in b"sedz")
        return records[: first + (records[first].letter in b"se" or rng.random() < 0.5)] + records[i + 1 :]
    if kind == "step dropped":
        return records[:i] + records[i + 1 :]
    wholes, reals = wholes.copy(), reals.copy()
    if kind == "column changed" or (kind == "split changed" and rng.random() < 0.3):
        wholes[rng.integers(len(wholes))] = rng.integers(wholes.max() + 2)
    else:
        chosen = rng.integers(kind == "point moved", len(reals), rng.choice([1, len(reals)]))
        with np.errstate(invalid="ignore"):
            reals[chosen] *= rng.choice(_FACTORS)
    return [*records[:i], Record(letter, wholes, reals), *records[i + 1 :]]


def mutated_problem(problem: Problem, kind: str, rng: np.random.Generator) -> Problem:
    size = 10 ** rng.uniform(-5, 0)
    if kind == "row loosened":
        return problem.replace(
            b_ub=problem.b_ub + size * (1 + np.abs(problem.b_ub)) * (rng.random(len(problem.b_ub)) < 0.5)
        )
    if kind == "bounds widened":
        return problem.replace(
            bounds=problem.bounds + size * rng.integers(2, size=problem.bounds.shape) * [-1, 1]
        )
    if kind == "constraints dropped":
        return problem.replace(
            integrality=None, product_constraints=(), quadratic_constraints=problem.quadratic_constraints[1:]
        )
    return problem.replace(maximize=not problem.maximize)


def trial(seed: int, path: Path) -> tuple[str, str]:
    """The kind of mutation, and whether it is refused, true or false. Half also claim a false bound."""
    rng = np.random.default_rng([seed, 26])
    kind, (problem, records, best) = str(rng.choice(OF_PROOFS + OF_PROBLEMS)), _original(seed % len(PROBLEMS))
    if kind in OF_PROBLEMS:
        problem = mutated_problem(problem, kind, rng)
    else:
        if rng.random() < 0.5:
            false = best + problem.sign * rng.choice(_FALSE_BY) * max(abs(best), 1)
            records = [records[0]._replace(reals=np.append(false, records[0].reals[1:])), *records[1:]]
        records = mutated_proof(records, kind, rng)
    write(path, records)
    try:
        proved = jaxmp.check(problem, path)
    except ValueError:
        return kind, "refused"
    best = _value(problem, jaxmp.solve(problem)) if kind in OF_PROBLEMS else best
    value, bound = (proved.log_value, proved.log_bound) if problem.objective.is_logarithmic else proved[:2]
    at_x, slack = float(problem.objective.at(proved.x).value), _AGREEMENT * max(abs(best), 1)
    holds = problem.sign * (bound - best) <= slack and abs(value - at_x) <= slack
    return kind, "true" if holds else "false"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    with tempfile.TemporaryDirectory() as folder:
        tally = collections.Counter(
            trial(seed, Path(folder) / "proof") for seed in range(parser.parse_args().count)
        )
    for (kind, finding), count in sorted(tally.items()):
        print(f"{count:6}  {kind:22}{finding}")
    return int(any(finding == "false" for _, finding in tally))


if __name__ == "__main__":
    sys.exit(main())
