"""Batches with constraints, integers and formulas, beside SCIP in its best formulation. It takes ten minutes.

python -m experiments.batch_families
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pyscipopt
from pyscipopt import log, quicksum

import jaxmp
from experiments.benchmarks.batches import AGREEMENT, COUNT, FIRST_SEED, stacked, warm
from experiments.benchmarks.timing import hardware, in_fresh_process, print_table, timed
from experiments.instances import families
from experiments.judges import scip

PEERS, PILOTS = 60, 6  # instances that SCIP solves, and those on which its formulation is chosen
LIMIT = 3.0  # seconds for SCIP. One that it does not prove counts as that


def _dot(row: np.ndarray, x: list[Any]) -> Any:
    return quicksum(weight * each for weight, each in zip(row.tolist(), x, strict=True))


def _named(model: Any, expression: Any) -> Any:
    model.addCons((variable := model.addVar()) == expression)
    return variable


def _ratios(way: str, model: Any, seed: int) -> Any:
    x = [model.addVar(ub=1) for _ in range(10)]
    pairs = [[_dot(row, x) + 1 for row in rows] for rows in zip(*families.ratio_data(seed), strict=True)]
    if way != "as written":
        pairs = [[_named(model, each) for each in pair] for pair in pairs]
    if way != "multiplied through":
        return quicksum(above / below for above, below in pairs)
    ratios = [model.addVar(ub=11) for _ in pairs]
    for ratio, (above, below) in zip(ratios, pairs, strict=True):
        model.addCons(ratio * below <= above)
    return quicksum(ratios)


def _energy(way: str, model: Any, seed: int) -> Any:
    """Bits per joule in a model of SCIP's, stated in that way."""
    own, cross = families.gains(seed, 4)
    x = [model.addVar(ub=1) for _ in own]
    pairs = [
        (gain * power, _dot(row, x) + families.NOISE)
        for gain, row, power in zip(own.tolist(), cross, x, strict=True)
    ]
    if way == "as written":
        return (
            quicksum(log(1 + signal / noise) for signal, noise in pairs) / np.log(2) / (4 * quicksum(x) + 1)
        )
    rate = quicksum(
        log(_named(model, signal + noise)) - log(_named(model, noise)) for signal, noise in pairs
    ) / np.log(2)
    power = _named(model, 4 * quicksum(x) + 1)
    if way != "multiplied through":
        return _named(model, rate) / power
    model.addCons((ratio := model.addVar()) * power <= rate)
    return ratio


def _by_formula(state: Callable[..., Any], way: str, heuristics: bool, seed: int) -> tuple[float, float]:
    """The greatest value, or NaN if it is not proved, and the seconds."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams(
        {
            "limits/time": LIMIT,
            "limits/gap": 1e-6,
            "presolving/donotaggr": True,
            "presolving/donotmultaggr": True,
        }
    )
    if not heuristics:
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.addCons(state(way, model, seed) >= (value := model.addVar(lb=None)))
    model.setObjective(value, "maximize")
    start = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - start
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else np.nan, seconds


def _by_class(name: str, heuristics: bool, seed: int) -> tuple[float, float]:
    answer = scip.solve(families.FAMILIES[name](seed), time_limit=LIMIT, heuristics=heuristics)
    return answer.value if answer.status == "optimal" else np.nan, answer.seconds


def by_scip(name: str, seeds: range) -> np.ndarray:
    """The values above the seconds, in the formulation and setting that are quickest on the first seeds."""
    peers: list[Callable[[int], tuple[float, float]]] = [
        functools.partial(_by_class, name, on) for on in (False, True)
    ]
    if state := {"ratios": _ratios, "bits per joule": _energy}.get(name):
        ways = "as written", "with named factors", "multiplied through"
        peers = [functools.partial(_by_formula, state, way, on) for way in ways for on in (False, True)]
    pilots = seeds[:PILOTS] if state else seeds
    best = min(peers, key=lambda peer: sum(peer(seed)[1] for seed in pilots))
    return np.array(list(map(best, seeds))).T


def gradient_step(problems: list[jaxmp.Problem]) -> float:
    """The seconds of `jit(vmap(value_and_grad))` in the objective's data."""
    stack = stacked(problems)
    shared = jax.tree.map(lambda leaf: (leaf == leaf[0]).all(), stack)

    def optimum(problem: jaxmp.Problem) -> Any:
        problem = jax.tree.map(
            lambda is_shared, first, own: first if is_shared else own, shared, problems[0], problem
        )
        return jaxmp.solve(problem).fun

    with jax.enable_x64(True):
        step, stack = jax.jit(jax.vmap(jax.value_and_grad(optimum))), jax.device_put(stack)
        jax.block_until_ready(step(stack))
        return timed(lambda: jax.block_until_ready(step(stack)), repeats=3)[1]


def measure(name: str, peers: int) -> list[Any]:
    """One line of the table, in milliseconds an instance."""
    seeds = range(FIRST_SEED, FIRST_SEED + COUNT)
    problems = list(map(families.FAMILIES[name], seeds))
    # The least share is the first stage's: an instance that it leaves open waits for the host's kernels too.
    compiling = COUNT * jaxmp.solve_batch(problems, progress=False).stats.compile_seconds.min()
    results, seconds = warm(problems, repeats=3)
    step, (theirs, their_seconds) = gradient_step(problems), by_scip(name, seeds[:peers])
    ours = (results.log_fun if problems[0].objective.is_logarithmic else results.fun)[:peers]
    if (
        not results.success.all()
        or (np.abs(ours - theirs) > 10 * AGREEMENT * np.maximum(1, np.abs(ours))).any()
    ):
        raise SystemExit(f"{name}: {results} against SCIP's {theirs}")
    times = 1000 * seconds / COUNT, 1000 * their_seconds.mean()
    return [
        name,
        *times,
        times[1] / times[0],
        step / seconds,
        np.count_nonzero(results.stats.rounds > 1),
        compiling,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peers", type=int, default=PEERS, help="how many instances of each SCIP solves")
    peers = parser.parse_args().peers
    print(hardware())
    rows = [in_fresh_process(measure, name, peers) for name in families.FAMILIES]
    rows.append(["Geometric mean", "", "", statistics.geometric_mean(row[3] for row in rows), "", "", ""])
    header = ["Family", "ms", "SCIP ms", "Ratio", "Gradient step ÷ batch", "Left to HiGHS", "Compiling s"]
    print_table("batch-families", header, rows, record=peers == PEERS)


if __name__ == "__main__":
    main()
