"""Rectangles per second against `batch_size` and p, on JAX's default device.

    python -m experiments.throughput --plot throughput.png

One panel has the bound and the reduction alone, jitted and in a NumPy loop over the same function.
The other has whole sweeps of a search, ascent included.
"""

import argparse
import os
from typing import Any
from unittest import mock

import jax
import matplotlib.figure
import numpy as np

import jaxmp
from experiments.benchmarks.timing import WAITING, hardware, in_fresh_process, print_table, timed
from jaxmp.base.budget import Budget
from jaxmp.form.reduction import tighten
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import logarithms
from jaxmp.lowering.scaling import scale
from jaxmp.search.bounders.lifted.kernel import lifted_sweep
from jaxmp.search.bounders.sweeps.sweeper import Sweeper

SIZES, FACTORS = (1, 8, 64, 512), (5, 10, 20)


def bound_rates(problem: jaxmp.Problem, size: int) -> tuple[float, float]:
    """For the jitted kernel, transfers included, and for the NumPy loop."""
    scaling, region = scale(problem, Budget())
    subproblem, rng = subproblem_of(region, logarithms(problem, scaling, region)), np.random.default_rng(size)
    ends = np.sort(rng.uniform(subproblem.lower, subproblem.upper, (2, size, len(subproblem.d))), axis=0)
    rows = *ends, 0.01 * rng.normal(size=(size, 1, len(subproblem.form.matrix))), np.ones((size, 1, 1))
    cutoff = np.log(ends[0]).sum(axis=1) + 0.5
    kernel = jax.jit(jax.vmap(tighten, (None, 0, 0, 0, 0, 0)))
    with jax.enable_x64(True):
        image = jax.device_put(subproblem.form)
        jitted = timed(lambda: jax.device_get(kernel(image, *rows, cutoff)), repeats=51)[1]
    looped = timed(
        lambda: [tighten(subproblem.form, *row) for row in zip(*rows, cutoff, strict=True)], repeats=5
    )[1]
    return size / jitted, size / looped


def sweep_rate(problem: jaxmp.Problem, size: int) -> float:
    """Naming the device keeps the first stage out."""
    stats = jaxmp.solve(
        problem, batch_size=size, node_limit=5000, device=jax.devices()[0], progress=False
    ).stats
    return stats.nodes / stats.kernel_seconds


def shares_of_the_peak() -> list[list[Any]]:
    """The arithmetic of each kernel's matrix products over its whole time, beside one large product's."""
    side, sweep, totals = 1024, Sweeper.sweep, dict[str, np.ndarray]()
    multiply, matrix = jax.jit(lambda matrix: matrix @ matrix), jax.numpy.ones((side, side), np.float32)
    peak = 2 * side**3 / timed(lambda: multiply(matrix).block_until_ready(), repeats=21)[1]

    def counted(self: Sweeper, *arguments: Any) -> Any:
        results, seconds = timed(sweep, self, *arguments)
        count = sum(1 + report.repeats for _, report in results)
        name = "lifted" if self._plan.stages is lifted_sweep else "sweeps"
        totals[name] = totals.get(name, 0) + np.array([count, 2 * self._plan.work * count, seconds])
        return results

    problem = jaxmp.random_problem("opposed", 20, 20, 100, 0)
    with mock.patch.object(Sweeper, "sweep", counted):
        for _ in range(2):  # the first compiles
            totals.clear()
            jaxmp.solve(problem, node_limit=2000, device=jax.devices()[0], progress=False)
    return [
        [f"`{name}`", 1000 * seconds / count, work / seconds / 1e9, peak / 1e9, 100 * work / seconds / peak]
        for name, (count, work, seconds) in totals.items()
    ]


def main() -> None:
    """Print and draw the rectangles per second at each batch size, for the bound alone and for sweeps."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", default="throughput.png")
    path, device = parser.parse_args().plot, jax.devices()[0].device_kind
    os.environ.update(WAITING)
    print(f"{hardware()}; device: {device}")
    header = ["Kernel", "ms a sweep", "GFLOP/s", "Peak GFLOP/s", "Share %"]
    print_table(f"peak-{jax.default_backend()}", header, in_fresh_process(shares_of_the_peak))
    figure = matplotlib.figure.Figure(figsize=(8.5, 3.6), layout="constrained")
    bounds, sweeps = figure.subplots(1, 2, sharey=True)
    table = []
    for index, p in enumerate(FACTORS):
        problem = jaxmp.random_problem("opposed", p, 20, 100, 0)
        with np.errstate(all="ignore"):
            rates = np.array([(*bound_rates(problem, size), sweep_rate(problem, size)) for size in SIZES])
        table += [[p, size, *row] for size, row in zip(SIZES, rates, strict=True)]
        bounds.loglog(SIZES, rates[:, 0], f"C{index}o-", label=f"p = {p}")
        bounds.loglog(SIZES, rates[:, 1], f"C{index}:", label="NumPy loop" if p == FACTORS[-1] else None)
        sweeps.loglog(SIZES, rates[:, 2], f"C{index}o-")
    bounds.set(title=f"Bound and reduction ({device})", xlabel="batch_size", ylabel="rectangles per second")
    sweeps.set(title=f"Whole sweeps in a search ({device})", xlabel="batch_size")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
    print_table(
        f"throughput-{jax.default_backend()}",
        ["p", "batch_size", "Bounds per s", "NumPy loop", "Sweeps per s"],
        table,
    )


if __name__ == "__main__":
    main()
