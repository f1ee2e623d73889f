"""The rows of the papers' tables, as problems."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxmp
from experiments.papers.published import JIAO_2022_EXAMPLES, JIAO_2022_RANDOM, WANG_2011_EXAMPLES

EXAMPLES = Path(__file__).parents[2] / "examples" / "papers"
_FAMILIES = {
    "4.2": "two-factor",
    "4.3": "unit-box",
    "4.4": "unit-box",
    "4.5": "mixed",
    "4.6": "mixed",
    "4.7": "shifted",
}
_PROBLEM_11_SIZES = [(2, 10, 20), (5, 50, 100), (10, 100, 1000)]  # our choice: the paper's were not at hand


class Row(NamedTuple):
    label: str
    problem: Callable[[int], jaxmp.Problem]  # from a seed
    published: tuple[float, ...]  # iterations, seconds, and their standard deviations, as far as known
    size: tuple[int, int, int] | None = None  # (p, m, n) of a random row


class Table(NamedTuple):
    title: str
    method: str  # the paper's own
    rows: list[Row]
    tol: float = 1e-6

    @property
    def methods(self) -> tuple[str, ...]:
        return "auto", "chord", self.method


def problem_11(p: int, m: int, n: int, seed: int) -> jaxmp.Problem:
    """The random sum of products of Jiao et al. (2020)."""
    rng = np.random.default_rng([seed, p, m, n])
    (C, D), (e, g) = rng.uniform(0, 1, (2, p, n)), rng.uniform(0, 100, (2, p))
    objective = jaxmp.SumOfProducts(C, e, D, g)
    return jaxmp.Problem(objective, A_ub=rng.uniform(0, 1, (m, n)), b_ub=rng.uniform(0, n, m))


def _example(label: str, name: str, published: tuple[float, ...] = ()) -> Row:
    return Row(label, lambda seed: jaxmp.read(EXAMPLES / f"{name}.json"), published)


def _random_table(name: str) -> Table:
    family = _FAMILIES[name]
    rows = [
        Row(str(size), functools.partial(jaxmp.random_problem, family, *size), published, size)
        for size, published in JIAO_2022_RANDOM[name].items()
    ]
    return Table(f"2022, Table {name}: `{family}` (p, m, n)", "piecewise", rows)


TABLES = {
    "4.1": Table(
        "2022, Table 4.1: the appendix",
        "piecewise",
        [_example(f"A.{i}", f"jiao2022-a{i}", each) for i, each in enumerate(JIAO_2022_EXAMPLES, 1)],
    ),
    **{name: _random_table(name) for name in _FAMILIES},
    "2011": Table(
        "2011, Table 1, with tol 1e-4",
        "branch-reduce",
        [_example(f"5.{i}", f"wang2011-{i}", each) for i, each in enumerate(WANG_2011_EXAMPLES, 1)],
        tol=1e-4,
    ),
    "2020": Table(
        "2020, Problems 1 to 11",
        "outer-space",
        [_example(str(i), f"jiao2020-{i:02}") for i in range(1, 11)]
        + [Row(f"11 {size}", functools.partial(problem_11, *size), (0,), size) for size in _PROBLEM_11_SIZES],
    ),
}
