"""With HiGHS or the ascent failing, an answer stays right or becomes NUMERICAL with a valid bound."""

import highspy
import numpy as np
import pytest

import jaxmp
from experiments.instances.ordinary import KINDS
from experiments.judges.judge import violation
from jaxmp import Problem, Product, Status
from jaxmp.runtime.dispatch import Dispatcher

MODEL = highspy.HighsModelStatus
OPPOSED = jaxmp.random_problem("opposed", 4, 10, 20, 0)
PROBLEMS = [
    OPPOSED,
    jaxmp.random_problem("two-factor", 2, 10, 20, 0),
    jaxmp.random_problem("mixed", 3, 4, 5, 0),
    Problem(Product(np.eye(2)), A_ub=[[1, 2]], b_ub=[4], maximize=True),
    Problem(jaxmp.Quadratic([[2, 6], [6, 2]], [-2, -4])),
    *(problem for seed in range(18) if len((problem := KINDS["wider"](seed)).bounds) <= 3),
]


def faulty_highs(fault, rate):
    rng = np.random.default_rng(0)

    class Faulty(highspy.Highs):
        def run(self):
            status, self.failing = super().run(), rng.random() < rate
            return highspy.HighsStatus.kError if self.failing and fault == "error" else status

        def getModelStatus(self):
            lies = {"unknown": MODEL.kUnknown, "infeasible": MODEL.kInfeasible, "unbounded": MODEL.kUnbounded}
            return lies[fault] if self.failing and fault in lies else super().getModelStatus()

        def getSolution(self):
            solution = super().getSolution()
            duals, x = np.array(solution.row_dual), np.array(solution.col_value)
            if self.failing and fault == "wrong duals":
                solution.row_dual = duals * rng.uniform(-1, 3, len(duals)) + rng.normal(size=len(duals))
            if self.failing and fault == "nan duals":
                solution.row_dual = duals * np.nan
            if self.failing and fault == "wrong point":
                solution.col_value = x + rng.normal(size=len(x))
            return solution

    return Faulty


def assert_trustworthy(problem, result, truth):
    sign = problem.sign
    assert result.status in (truth.status, Status.NUMERICAL, Status.NODE_LIMIT)
    if np.isfinite(result.x).all():
        assert violation(problem, result.x) <= 1e-7
    if truth.success:
        assert sign * (result.bound - truth.fun) <= 1e-7 * max(1, abs(truth.fun))
    if result.success:
        assert result.fun == pytest.approx(truth.fun, rel=1e-6, abs=1e-6)


@pytest.fixture(scope="module")
def truths():
    return [jaxmp.solve(problem) for problem in PROBLEMS]


@pytest.mark.parametrize("rate", [0.3, 1])
@pytest.mark.parametrize(
    "fault", ["error", "unknown", "infeasible", "unbounded", "wrong duals", "nan duals", "wrong point"]
)
def test_highs_fails(fault, rate, truths, monkeypatch):
    monkeypatch.setattr(highspy, "Highs", faulty_highs(fault, rate))
    for problem, truth in zip(PROBLEMS, truths, strict=True):
        assert_trustworthy(problem, jaxmp.solve(problem, node_limit=25), truth)


@pytest.mark.parametrize("fault", ["error", "wrong duals"])
def test_a_search_ends_by_itself_if_highs_always_fails(fault, truths, monkeypatch):
    monkeypatch.setattr(highspy, "Highs", faulty_highs(fault, 1))
    result = jaxmp.solve(OPPOSED, method="chord")
    assert result.status is Status.NUMERICAL
    assert_trustworthy(OPPOSED, result, truths[0])


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e30])
def test_the_ascent_fails(poison, truths, monkeypatch):
    serve, poisoned = Dispatcher.serve, []

    def serve_poison(self, requests):
        poisoned.extend(requests)
        return serve(self, [r._replace(rows=(r.rows[0], np.full_like(r.rows[1], poison))) for r in requests])

    monkeypatch.setattr(Dispatcher, "serve", serve_poison)
    result = jaxmp.solve(OPPOSED)
    assert poisoned and result.success
    assert_trustworthy(OPPOSED, result, truths[0])


def test_a_tolerance_too_small_to_reach(truths):
    for problem, truth in zip(PROBLEMS[:5], truths, strict=False):
        result = jaxmp.solve(problem, tol=1e-18)
        assert_trustworthy(problem, result, truth)
        assert not truth.success or (result.gap < 1e-7 and result.success == (result.gap <= 1e-18))
    assert "tol" in jaxmp.solve(OPPOSED, tol=1e-18).message
