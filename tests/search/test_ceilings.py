"""Ceilings on nodes and LPs, so that a weaker bound fails with no timing, and the tallies of the bounders.

A single count is chaotic, so each ceiling is on a sum over seeds, and is about 1.5 times that sum.
"""

import functools
import itertools
import pickle
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from experiments.instances import models, sparse
from experiments.instances.ordinary import box_qp, signed_sum, wider
from experiments.judges.forcing import auto_with
from jaxmp import Problem, Product, random_problem, solve, solve_batch
from jaxmp.base.budget import BOUNDERS
from jaxmp.first_stage import shapes
from jaxmp.search import methods
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.sweeps.bounder import Sweeps
from jaxmp.search.bounders.sweeps.sweeper import Sweeper
from jaxmp.search.node import Next, Node


class Case(NamedTuple):
    problems: list[Problem]
    bounder: str  # one that these problems must reach
    nodes: int
    lps: int


def seeded(build, *sizes, seeds=range(4)):
    return [build(*sizes, seed) for seed in seeds]


def level_along_a_ray(seed):
    """Along the first variable, the exponents of two factors cancel and the other factor stays."""
    C = np.random.default_rng(seed).uniform(0.9, 1.1, (3, 2)) * [[0, 2], [3, 0], [3, 2]]
    return Problem(Product(C, [1, 2, 3], [2, 1, -1]), A_ub=[[-2, -3]], b_ub=[-9])


CASES = {
    "two-factor": Case(seeded(random_problem, "two-factor", 2, 20, 50), "polygon", 36, 57),
    "unit-box": Case(seeded(random_problem, "unit-box", 4, 10, 30), "sweeps", 140, 35),
    "mixed": Case(seeded(random_problem, "mixed", 4, 20, 20, seeds=(0, 2, 3, 4)), "sweeps", 195, 60),
    "mixed-box": Case(seeded(random_problem, "mixed-box", 5, 10, 30), "sweeps", 160, 33),
    "shifted": Case(seeded(random_problem, "shifted", 4, 10, 30), "sweeps", 140, 21),
    "opposed": Case(seeded(random_problem, "opposed", 5, 10, 20), "sweeps", 290, 41),
    "many opposed": Case(seeded(random_problem, "opposed", 9, 10, 30, seeds=range(3)), "lifted", 800, 53),
    "few variables": Case(seeded(random_problem, "opposed", 3, 4, 5), "lp", 54, 90),
    "signed sums": Case(seeded(signed_sum, 3, 10, 20), "sweeps", 145, 29),
    "box QPs": Case(seeded(box_qp, 20, 100, seeds=range(3)), "shor", 255, 24),
    "open regions": Case(seeded(level_along_a_ray), "ratios", 260, 1060),
    "product constraints": Case(seeded(wider, seeds=(0, 3, 9, 12, 15)), "sweeps", 155, 72),
    "knapsacks": Case(seeded(models.knapsack, 3, 40, seeds=range(3)), "milp", 100, 100),
    "assignments": Case(seeded(models.assignment, 3, 40), "milp", 100, 29),
    "paths": Case(seeded(models.path, 3, 40), "sweeps", 38, 18),
    "indivisible goods": Case(seeded(models.indivisible_goods, 3, 7), "milp", 8, 41),
    "pooling": Case([models.haverly(case) for case in (1, 2, 3)], "planes", 11, 39),
    "pooling networks": Case(seeded(sparse.pooling, 6, 3, 4, 2, seeds=range(3)), "probing", 155, 245),
    "packings": Case(seeded(sparse.packing, 4, seeds=range(2)), "propagation", 560, 560),
    "maximum cuts": Case(seeded(sparse.max_cut, 25, seeds=range(3)), "cuts", 11, 135),
    "portfolios": Case(seeded(sparse.portfolio, 20, 4, seeds=range(3)), "planes", 120, 345),
    "complementarity": Case(seeded(sparse.complementarity, 8, seeds=range(3)), "planes", 17, 265),
    "a ball": Case(seeded(sparse.ball, 400), "multipliers", 4, 0),
}
# In the shape that tests/first_stage/test_solves.py compiles too.
STAGED = Case(seeded(random_problem, "opposed", 4, 10, 20, seeds=range(20)), "first stage", 890, 0)


@pytest.fixture(autouse=True)
def in_numpy_unless_compiled(request, monkeypatch):
    """`compiled` lasts as long as the module, but here it is only for the tests that name it."""
    if "compiled" not in request.fixturenames:
        monkeypatch.setenv("JAXMP_COMPILE", "never")


def solved(case):
    """One by one. The limit ends a search that has broken the ceiling by itself."""
    return (solve(problem, node_limit=2 * case.nodes) for problem in case.problems)


@functools.cache
def results_of(name):
    return list(solved(CASES[name]))


def work(result):
    return np.array([result.stats.nodes, result.stats.lp_solves])


def assert_under_the_ceilings(case, results):
    nodes, lps = sum(map(work, results))
    assert all(result.success for result in results)
    assert any(case.bounder in result.bounders for result in results)
    assert nodes <= case.nodes and lps <= case.lps


@pytest.mark.parametrize("name", CASES)
def test_the_work_stays_under_its_ceilings(name):
    assert_under_the_ceilings(CASES[name], results_of(name))


def test_the_work_of_the_first_stage_stays_under_its_ceilings(compiled):
    assert_under_the_ceilings(STAGED, list(solved(STAGED)))


def test_haverlys_pooling_problems_have_their_published_optima():
    for result, profit in zip(results_of("pooling"), (400, 600, 750), strict=True):
        assert result.success and result.fun == pytest.approx(profit, rel=1e-6) and result.bound >= profit


@pytest.mark.parametrize(
    ("name", "weaker"),
    [
        pytest.param("opposed", auto_with(Sweeps(most_faces=0)), id="sweeps without faces"),
        pytest.param("opposed", auto_with(Sweeps(stall=0.1)), id="sweeps that stop early"),
        pytest.param("box QPs", auto_with(rival=None), id="no Shor bound"),
    ],
)
def test_a_weaker_bounder_breaks_a_ceiling(name, weaker, monkeypatch):
    monkeypatch.setattr(methods, "AUTO", weaker)
    case = CASES[name]
    sums = itertools.accumulate(map(work, solved(case)))
    assert any(nodes > case.nodes or lps > case.lps for nodes, lps in sums)


def assert_tallies_add_up(result):
    stats, tallies = result.stats, result.bounders
    calls, seconds, closures = np.transpose(list(tallies.values()))
    assert list(tallies) == [name for name in BOUNDERS if name in tallies]
    assert (closures >= 0).all() and (closures <= calls).all() and (calls <= stats.nodes).all()
    assert (seconds > 0).all() and seconds.sum() <= stats.seconds * (1 + 1e-9)
    # A split makes two nodes, and no node is closed twice.
    assert closures.sum() <= stats.nodes - stats.splits
    assert all(
        tallies[name].calls <= stats.nodes - stats.screened for name in {"lp", "polygon"} & set(tallies)
    )


@pytest.mark.parametrize("name", CASES)
def test_the_tallies_of_a_lone_solve_add_up(name):
    for result in results_of(name):
        assert_tallies_add_up(result)
    assert sum(tally.closures for result in results_of(name) for tally in result.bounders.values()) > 0


def test_a_node_that_the_closed_form_leaves_open_gets_an_lp():
    result = solve(CASES["opposed"].problems[0], method="chord")
    first, second = result.bounders.values()
    assert list(result.bounders) == ["closed form", "lp"]
    assert first.calls == result.stats.nodes and first.closures == result.stats.screened > 0
    assert second.calls == first.calls - first.closures <= result.stats.lp_solves


@pytest.fixture(scope="module")
def batch():
    problems = [CASES[name].problems[0] for name in ("two-factor", "shifted", "indivisible goods")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXMP_COMPILE", "never")
        return solve_batch([*problems, "not a problem"])


def test_a_batch_has_a_column_for_each_bounder_that_any_instance_used(batch):
    assert set(batch.bounders) == {name for result in batch for name in result.bounders}
    assert list(batch[0].bounders) == ["polygon"] and "lp" in batch[2].bounders and batch[3].bounders == {}
    for name, tally in batch.bounders.items():
        np.testing.assert_equal(np.transpose(tally), [each.bounders.get(name, (0, 0, 0)) for each in batch])
        assert tally.calls.dtype.kind == tally.closures.dtype.kind == "i"
    for result in batch[:3]:
        assert_tallies_add_up(result)


def test_a_pickle_keeps_the_tallies(batch):
    for result in batch, batch[1], results_of("knapsacks")[0]:
        assert result.bounders
        np.testing.assert_equal(pickle.loads(pickle.dumps(result)).bounders, result.bounders)


def test_the_first_stage_counts_as_one_call_that_closes_the_problem_or_not(compiled, monkeypatch):
    problems = STAGED.problems[:3]
    for result in solve(problems[0]), *solve_batch(problems):
        assert result.bounders == {"first stage": (1, result.stats.kernel_seconds, 1)}
    monkeypatch.setattr(shapes, "_MOST_NODES", 1)
    result = solve(problems[0])
    assert result.success and result.bounders["first stage"][::2] == (1, 0) and len(result.bounders) > 1
    assert_tallies_add_up(result)


def test_chords_start_afresh_on_a_node_that_the_lifted_bound_gives_up(monkeypatch):
    sweep, is_cold = Sweeper.sweep, []

    def watched(self, nodes, warm_starts):
        for node, start in zip(nodes, warm_starts, strict=True):
            if list(node.memory) == ["lifted"] and not node.memory["lifted"].gains:
                is_cold.append(start is None)
        return sweep(self, nodes, warm_starts)

    monkeypatch.setattr(Sweeper, "sweep", watched)
    monkeypatch.setattr(methods, "AUTO", auto_with(Lifted(first_split=1, least_gain=1e9)))
    assert solve(random_problem("opposed", 8, 6, 16, 0)).success
    assert is_cold and all(is_cold)


def test_converged_chords_split_a_node_whose_lifted_bound_they_cannot_reach():
    incumbent = SimpleNamespace(x=np.zeros(1), allowance=1e-6)
    search = SimpleNamespace(
        subproblem=SimpleNamespace(steps=None, form=SimpleNamespace(matrix=np.eye(2))),
        incumbent=incumbent,
        cutoff=0.0,
    )
    swept = SimpleNamespace(bound=-0.08, relaxed=-0.079, error=0.1, shrinking=False)
    nodes = [Node(None, -0.05, memory={name: ()}) for name in ("lifted", "lp")]
    assert [Sweeps()._next(search, node, swept, node.bound, 1) for node in nodes] == [Next.SPLIT, Next.REPEAT]
