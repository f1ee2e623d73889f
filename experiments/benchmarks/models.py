"""Models with integers or bilinear constraints against SCIP, and what marginals cost.

python -m experiments.models [SECTION...]
"""

import argparse
import itertools
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import jaxmp
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, span, timed
from experiments.instances import models as model_instances
from experiments.instances.large import convex_product, flow_network
from experiments.judges import scip
from jaxmp.pipeline import optimum

SEEDS = tuple(range(101, 141))
GOODS = {(5, 20): 40, (10, 50): 10, (20, 100): 3}  # with the number of seeds; short times vary most
COSTS = [(2, 100), (2, 500), (3, 300), (4, 100), (4, 500)]  # and about this many variables
GOODS_LIMIT, COSTS_LIMIT = 60, 20
COLD = {"JAXMP_COMPILE": "", "JAXMP_CACHE_DIR": ""}


def compare(build: Callable[..., jaxmp.Problem], shape: tuple, seeds: tuple, limit: float) -> list[Any]:
    """Geometric means of the seconds, in which a limit counts as the time, and the gaps that are left."""
    problems = [build(*shape, seed) for seed in seeds]
    for problem in problems:
        jaxmp.solve(problem, node_limit=1, time_limit=limit / 3, progress=False)  # compiles
    runs = [timed(jaxmp.solve, problem, time_limit=limit, progress=False) for problem in problems]
    answers = [scip.solve_best(problem, limit) for problem in problems]
    for (result, _), answer in zip(runs, answers, strict=True):
        if result.success and answer.status == "optimal" and abs(result.log_fun - answer.value) > 2e-6:
            raise SystemExit(f"jaxmp has {result}, but SCIP has {answer}")
    ours = statistics.geometric_mean(seconds for _, seconds in runs)
    theirs = statistics.geometric_mean(answer.seconds for answer in answers)
    our_gaps = [result.gap for result, _ in runs if not result.success]
    their_gaps = [abs(answer.value - answer.bound) for answer in answers if answer.status != "optimal"]
    return [ours, _listed(our_gaps), theirs, _listed(their_gaps), theirs / ours]


def _listed(gaps: list[float]) -> str:
    return ", ".join(f"{np.nan_to_num(gap, nan=np.inf):.1g}" for gap in gaps)


def goods() -> None:
    build = model_instances.indivisible_goods
    rows = (
        [
            f"{agents} × {count}",
            *in_fresh_process(compare, build, (agents, count), SEEDS[:seeds], GOODS_LIMIT),
        ]
        for (agents, count), seeds in GOODS.items()
    )
    header = ["Agents × goods", "Seconds", "Gaps left", "SCIP s", "SCIP's gaps left", "Ratio"]
    print_table("goods", header, rows)


def costs() -> None:
    """A table with each size, and then one with the range of times and the mean ratio for each kind."""
    builders = model_instances.knapsack, model_instances.assignment, model_instances.path
    measured: dict[str, list[list[Any]]] = {}

    def rows() -> Iterator[list[Any]]:
        for build, shape in itertools.product(builders, COSTS):
            row = in_fresh_process(compare, build, shape, SEEDS[:2], COSTS_LIMIT)
            measured.setdefault(build.__name__, []).append(row)
            yield [build.__name__, *shape, *row]

    def summary(kind: str, rows: Iterable[list[Any]]) -> list[Any]:
        ours, _, theirs, _, ratios = zip(*rows, strict=True)
        return [kind, span(ours), span(theirs), statistics.geometric_mean(ratios)]

    header = ["Kind", "Costs", "Size", "Warm s", "Gaps left", "SCIP s", "SCIP's gaps left", "Ratio"]
    print_table("costs", header, rows())
    kinds = [
        *itertools.starmap(summary, measured.items()),
        summary("All", itertools.chain(*measured.values())),
    ]
    print_table("costs-by-kind", ["Kind", "Warm s", "SCIP s", "Ratio"], kinds)


def pool(case: int) -> list[Any]:
    problem = model_instances.haverly(case)
    result, seconds = timed(jaxmp.solve, problem, progress=False)
    return [case, str(result.status), result.fun, seconds, scip.solve_best(problem).seconds]


def pooling() -> None:
    rows = (in_fresh_process(pool, case, environment=COLD) for case in (1, 2, 3))
    print_table("pooling", ["Haverly", "Status", "Profit", "First solve s", "SCIP s"], rows)


def share_of_marginals(build: Callable[..., jaxmp.Problem], *arguments: Any) -> list[float]:
    """The seconds of a warm best-first solve, and the percentage that finding the multipliers took."""
    problem, spent, original = build(*arguments), [], optimum.stationary

    def stationary(*arguments: Any) -> Any:
        point, seconds = timed(original, *arguments)
        spent.append(seconds)
        return point

    jaxmp.solve(problem, progress=False)
    with mock.patch.object(optimum, "stationary", stationary):
        seconds = timed(jaxmp.solve, problem, progress=False, repeats=3)[1]
    return [seconds, 100 * statistics.median(spent) / seconds]


def marginals() -> None:
    shapes = [("unit-box", 7, 100, 200), ("mixed-box", 20, 50, 100), ("shifted", 5, 100, 1000)]
    cases: dict[str, tuple] = {label(*shape): (jaxmp.random_problem, *shape, 0) for shape in shapes}
    cases["Cost × time, 50,000 arcs"] = flow_network, 50_000, 0
    cases["Convex product (300, 50, 10000)"] = convex_product, 300, 50, 10_000, 0
    cases["Haverly 1"] = model_instances.haverly, 1
    rows = ([name, *in_fresh_process(share_of_marginals, *case)] for name, case in cases.items())
    print_table("marginals", ["Problem", "Warm s", "Marginals %"], rows)


SECTIONS = {section.__name__: section for section in (goods, costs, pooling, marginals)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)} (default all)"
    )
    print(hardware())
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
