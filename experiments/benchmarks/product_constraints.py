"""How much of the work under product constraints the first stage's means could do.

Its incumbents are solutions of LPs on one fixed tableau, and its root needs a chord for every factor.

python -m experiments.product_constraints
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmp
from experiments.benchmarks.timing import print_table
from experiments.instances.hard import generate
from experiments.instances.ordinary import wider
from experiments.judges.judge import violation

COUNT = 300
_BINDS = 1e-6  # in logarithms
_NO_CHORD = 1e-9  # a factor's least value


def constrained(draw: Callable[[int], jaxmp.Problem]) -> list[jaxmp.Problem]:
    return list(itertools.islice((p for p in map(draw, itertools.count()) if p.product_constraints), COUNT))


def binds(problem: jaxmp.Problem, x: np.ndarray) -> bool:
    levels = [
        (c, c.product.gamma @ np.log(c.product.C @ x + c.product.d)) for c in problem.product_constraints
    ]
    return any(abs(level - np.log(limit)) <= _BINDS for c, level in levels for limit in (c.lb, c.ub))


def lacks_a_chord(problem: jaxmp.Problem) -> bool:
    """Whether the polyhedron is open, or some constrained factor reaches zero on its box."""
    lower, upper = problem.bounds.T
    factors = [constraint.product for constraint in problem.product_constraints]
    least = [np.where(f.C == 0, 0, f.C * np.where(f.C > 0, lower, upper)).sum(axis=1) + f.d for f in factors]
    return bool(np.isinf(problem.bounds).any() or np.concatenate(least).min() <= _NO_CHORD)


def shares(name: str, problems: list[jaxmp.Problem]) -> list[Any]:
    results = jaxmp.solve_batch(problems, time_limit=5)
    dropped = jaxmp.solve_batch([p.replace(product_constraints=()) for p in problems], time_limit=5)
    with np.errstate(all="ignore"):
        on_a_limit = [binds(p, r.x) for p, r in zip(problems, results, strict=True) if r.success]
        needless = [r.success and violation(p, r.x) <= 1e-12 for p, r in zip(problems, dropped, strict=True)]
        counts = on_a_limit, list(map(lacks_a_chord, problems)), needless
    return [name, *(f"{np.mean(each):.0%}" for each in counts), 1000 * np.median(results.stats.seconds)]


if __name__ == "__main__":
    families = {"wider": wider, "geometric": lambda seed: generate("geometric", seed).problem}
    header = [
        "Family",
        "Optimum on a curved limit",
        "Needs the limits for a root",
        "Closed without them",
        "Median ms",
    ]
    print_table(
        "product-constraints", header, (shares(name, constrained(draw)) for name, draw in families.items())
    )
