"""What screening saves: `auto` against `chord` on opposed (10, 20, 100), with one core.

python -m experiments.screening
"""

from collections.abc import Sequence
from unittest import mock

import jaxmp
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, timed
from experiments.judges.forcing import auto_with
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.sweeps.bounder import Sweeps

# The sweeps' settings for each stage of screening. None is for method="chord".
STAGES = {
    "Closed form alone": None,
    "+ multipliers": Sweeps(most_faces=0, stall=0.0),
    "+ faces": Sweeps(stall=0.0),
    "+ repeated sweeps": Sweeps(),
}


def run_stage(stage: str, shape: tuple, seed: int, time_limit: float) -> tuple[jaxmp.Result, float]:
    method, problem = "auto" if STAGES[stage] else "chord", jaxmp.random_problem(*shape, seed=seed)  # type: ignore[misc]
    with (
        mock.patch("jaxmp.first_stage.shapes._beats_the_sweeps", return_value=False),
        mock.patch("jaxmp.search.methods.AUTO", auto_with(STAGES[stage], Lifted(trials=0))),
    ):
        jaxmp.solve(problem, method=method, node_limit=1, progress=False)  # compiles
        return timed(jaxmp.solve, problem, method=method, time_limit=time_limit, progress=False)


def compare_stages(shapes: Sequence[tuple], seed: int, time_limit: float, *, record: bool) -> None:
    def cell(stage: str, shape: tuple) -> str:
        result, seconds = in_fresh_process(run_stage, stage, shape, seed, time_limit)
        if not result.success:
            return f"gap {result.gap:.1g} at {time_limit:g} s"
        return f"{seconds:.2g} s, {result.stats.splits:,} splits, {result.stats.lp_solves:,} LPs"

    rows = ([label(*shape), *(cell(stage, shape) for stage in STAGES)] for shape in shapes)
    print_table("stages", ["Row", *STAGES], rows, record=record)


def main() -> None:
    """Print, for three hard problems, how many nodes need no LP, and what that saves beside "chord"."""

    def row(seed: int) -> list:
        shape, (first, *_, last) = ("opposed", 10, 20, 100), STAGES
        auto, seconds = in_fresh_process(run_stage, last, shape, seed, 30)
        chord, slower = in_fresh_process(run_stage, first, shape, seed, 30)
        share = f"{auto.stats.screened / auto.stats.nodes:.1%}"
        over = "" if chord.success else "over "
        return [
            seed,
            auto.stats.nodes,
            share,
            seconds,
            f"{over}{slower:.3g}",
            f"{over}{slower / seconds:.0f}",
        ]

    print(hardware())
    print_table(
        "screening", ["Seed", "Nodes", "Without an LP", "auto s", "chord s", "Ratio"], map(row, range(3))
    )


if __name__ == "__main__":
    main()
