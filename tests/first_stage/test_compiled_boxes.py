"""The compiled searches of boxes: the first stage's, and the frontier that stays on the device."""

import jax
import numpy as np
import pytest

import jaxmp
from experiments.instances.families import path_loss, rayleigh
from jaxmp import Problem, Product, Status
from jaxmp.first_stage.shapes import shape_of
from jaxmp.pipeline.options import Options
from jaxmp.runtime import dispatch
from jaxmp.search.boxes import tree

pytestmark = pytest.mark.usefixtures("compiled")


def test_a_batch_agrees_with_rectangles_and_sets_aside_what_does_not_suit():
    problems = [
        family(users, seed) for family in (rayleigh, path_loss) for users in (3, 4) for seed in range(3)
    ]
    f = problems[0].objective
    odd = [Product(f.C, f.d - shift * (f.gamma > 0), f.gamma) for shift in (0.01, 1.0)]
    results = jaxmp.solve_batch([*problems, *(problems[0].replace(objective=each) for each in odd)])
    assert results.status.tolist() == [Status.OPTIMAL] * 13 + [Status.INVALID]
    assert not results.stats.lp_solves[:9].any()
    for problem, result in zip(problems[:6], results, strict=False):
        with_a_row = problem.replace(A_ub=np.ones((1, len(problem.bounds))), b_ub=[9])
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("JAXMP_COMPILE", "never")
            expected = jaxmp.solve(with_a_row)
        assert result.log_fun == pytest.approx(expected.log_fun, abs=1e-6)
        assert result.log_bound >= expected.log_fun


def test_a_sum_rate_that_is_written_as_a_formula_gets_it_too():
    def rate(power, own, cross):
        return jax.numpy.log2(1 + own * power / (cross @ power + 0.01)).sum()

    C = rayleigh(4, 0).objective.C
    problem = Problem(jaxmp.Function(rate, 4, (C.diagonal(), C[4:])), bounds=(0, 1), maximize=True)
    assert shape_of(problem, Options()).ratios == 4
    assert jaxmp.solve(problem).fun == pytest.approx(jaxmp.solve(rayleigh(4, 0)).log_fun / np.log(2))


@pytest.mark.parametrize("sizes", [tree._ON_A_CPU, tree._Sizes(128, 2**13, 2**11)], ids=["narrow", "wide"])
def test_the_frontier_stays_on_the_device(sizes, monkeypatch):
    problem, serve, frontiers = path_loss(4, 4), dispatch._Resident.serve, []

    def record(pool, compiled, members, *rest):
        frontiers.append(members[0][1].rows[0][0])
        return serve(pool, compiled, members, *rest)

    monkeypatch.setattr(dispatch._Resident, "serve", record)
    monkeypatch.setattr(tree, "_FIRST_ROUND", 8)
    for name in "_ON_A_CPU", "_ON_AN_ACCELERATOR":
        monkeypatch.setattr(tree, name, sizes)
    with jax.transfer_guard("disallow"):
        result = jaxmp.solve(problem, callback=lambda _: False)
    assert len(frontiers) > 2 and all(isinstance(each, jax.Array) for each in frontiers[1:])
    assert result.success and result.log_fun == pytest.approx(jaxmp.solve(problem).log_fun, abs=1e-6)
