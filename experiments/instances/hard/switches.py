"""Binary variables that switch rows on and off through a big M."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.restating import substituted, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.faces import optimal_point
from jaxmp import Linear, Problem, Product, SumOfProducts

BIG = (3, 10)  # powers of ten


def sequenced_jobs(rng: Generator) -> Case:
    """Jobs on one machine, with a binary for the order of each pair. The objective rises with every start."""
    jobs, big = int(rng.integers(3, 5)), draws.magnitude(rng, *BIG)
    lengths, releases = rng.integers(1, 10, (2, jobs))
    first, second = np.triu_indices(jobs, 1)
    starts, orders = np.split(np.eye(jobs + len(first)), [jobs])
    rows, costs = starts[first] - starts[second] + big * orders, rng.integers(1, 10, (2, jobs)) @ starts
    objectives = Linear(costs[0]), Product(costs, 1), SumOfProducts(costs[0], 1, costs[1], 0)
    horizon = draws.pick(rng, (np.inf, big, 100, lengths.sum()))  # the last can be too short
    problem = Problem(
        draws.pick(rng, objectives),
        A_ub=np.vstack([rows, -rows]),
        b_ub=np.concatenate([big - lengths[first], -lengths[second]]),
        bounds=[(release, max(release, horizon)) for release in releases] + [(0, 1)] * len(first),
        integrality=[rng.integers(2)] * jobs + [1] * len(first),
    )

    def earliest(order: tuple[int, ...]) -> np.ndarray:
        times, free = np.zeros(jobs, int), 0
        for job in order:
            times[job] = max(free, releases[job])
            free = times[job] + lengths[job]
        return np.append(times, times[first] < times[second])

    return draws.best_among(problem, map(earliest, itertools.permutations(range(jobs))))


def either_or(rng: Generator) -> Case:
    """A polytope on which, of each pair of further rows, at least one must hold."""
    n, pairs = int(rng.integers(2, 4)), int(rng.integers(1, 3))
    problem = _with_binaries(draws.polytope_problem(rng, n), pairs)
    for switch in np.eye(n + pairs)[n:] * draws.magnitude(rng, *BIG):
        rows = np.pad(draws.sparse_rows(rng, -2, 2, 2, n), ((0, 0), (0, pairs)))
        limits = rows[:, :n] @ draws.quarters(rng, 0.25, 0.75, n) - draws.quarters(rng, 0, 0.5, 2)
        problem = with_rows(problem, rows + np.outer([1, -1], switch), limits + np.array([switch.sum(), 0]))
    return draws.best_among(problem, _optima_by_setting(problem, pairs))


def fixed_charges(rng: Generator) -> Case:
    """A variable may be positive only if its binary is 1, which has a price in the objective."""
    n = int(rng.integers(2, 4))
    kinds = "least product", "ratio", "sum of products", "quadratic", "linear"
    base = with_rows(draws.polytope_problem(rng, n, kinds), -draws.quarters(rng, 1, 2, n), -0.25)
    problem, charges = _with_binaries(base, n), np.append(np.zeros(n), draws.quarters(rng, 0.25, 2, n))
    f, sign = problem.objective, -1 if problem.maximize else 1
    if isinstance(f, Product):
        f = Product(f.C + np.outer(sign * f.gamma > 0, charges), f.d, f.gamma)
    elif isinstance(f, SumOfProducts):
        f = SumOfProducts(f.C, f.e, f.D, f.g, linear=f.linear + sign * charges)
    else:
        f = type(f)(f.Q, f.q + sign * charges, f.r)
    bigs = [draws.magnitude(rng, *BIG) for _ in range(n)]
    problem = with_rows(problem.replace(objective=f), np.hstack([np.eye(n), -np.diag(bigs)]), np.zeros(n))
    return draws.best_among(problem, _optima_by_setting(problem, n))


def _with_binaries(problem: Problem, count: int) -> Problem:
    n = len(problem.bounds)
    wider = substituted(problem, np.eye(n, n + count), [*problem.bounds, *[(0, 1)] * count])
    return wider.replace(integrality=[0] * n + [1] * count)


def _optima_by_setting(problem: Problem, count: int) -> Iterator[np.ndarray]:
    """An optimal point for each feasible setting of the binaries, which are the last `count` variables."""
    n = len(problem.bounds) - count
    for setting in itertools.product((0, 1), repeat=count):
        rest = substituted(problem, np.eye(n + count, n), problem.bounds[:n], np.append(np.zeros(n), setting))
        with contextlib.suppress(ValueError):  # no point is feasible
            yield np.append(optimal_point(rest), rational(setting))


VARIANTS = (sequenced_jobs, either_or, fixed_charges)
