"""LP and MPS files that `write` makes, as SCIP, HiGHS and `read` understand them."""

import functools

import highspy
import numpy as np
import pyscipopt
import pytest

import jaxmp
from jaxmp import Linear, Problem, Quadratic, QuadraticConstraint, SumOfProducts
from jaxmp.base.arrays import dense

pytestmark = pytest.mark.parametrize("ending", ["lp", "mps"])

NAMES = ["a", "flow(1,2)", "a_name_of_some_length", "eight_ch", "nine_char", "z.1"]


def drawn(seed, is_curved=True):
    """With every kind of bound and row, around a feasible point."""
    rng, n = np.random.default_rng(seed), len(NAMES)
    x, eye = rng.integers(-2, 3, n), np.eye(n)

    def sparse(*shape):
        return rng.normal(size=shape).round(rng.choice([0, 1, 17])) * (rng.random(shape) < 0.5)

    A, (u, v), Q = sparse(3, n), sparse(2, n), sparse(n, n)
    level, other = (u @ x + 1) * (v @ x - 2), x @ Q @ x / 2 + 3
    limits = [
        QuadraticConstraint(SumOfProducts(u, 1, v, -2), level - 1, level + 2),
        QuadraticConstraint(Quadratic(Q, r=3), lb=other - 1),
        QuadraticConstraint(Quadratic(Q)),
    ]
    return Problem(
        Quadratic(sparse(n, n), sparse(n), 2.5) if is_curved else Linear(sparse(n), -1.5),
        A_ub=np.vstack([A[:2], eye, -eye, 0 * x, x]),
        b_ub=np.concatenate([A[:2] @ x + 1, np.full(2 * n, 3), [0, np.inf]]),
        A_eq=A[2:],
        b_eq=A[2:] @ x,
        bounds=x[:, None] + rng.choice([0, 1, np.inf], (n, 2), p=[0.2, 0.4, 0.4]) * [-1, 1],
        quadratic_constraints=limits * is_curved,
        integrality=rng.random(n) < 0.5,
        maximize=bool(seed % 2),
        variables=NAMES if seed % 3 else None,
    )


@functools.cache
def optimum_of(seed):
    return jaxmp.solve(drawn(seed)).fun


@pytest.mark.parametrize("seed", range(12))
def test_scip_and_read_find_the_same_optimum(seed, ending, tmp_path):
    jaxmp.write(drawn(seed), path := tmp_path / f"m.{ending}")
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    fun = optimum_of(seed)
    assert fun == pytest.approx(model.getObjVal(), rel=1e-4, abs=1e-4)
    assert fun == pytest.approx(jaxmp.solve(jaxmp.read(path)).fun, rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_highs_finds_the_same_optimum(seed, ending, tmp_path):
    jaxmp.write(problem := drawn(seed, is_curved=False), path := tmp_path / f"m.{ending}")
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert jaxmp.solve(problem).fun == pytest.approx(highs.getObjectiveValue(), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("seed", range(1, 3))
def test_every_digit_comes_back(seed, ending, tmp_path):
    jaxmp.write(problem := drawn(seed), path := tmp_path / f"m.{ending}.gz")
    back, f = jaxmp.read(path), problem.objective
    assert (back.variables, back.integrality) == (problem.variables, problem.integrality)
    pairs = [(back.objective.Q, (f.Q + f.Q.T) / 2), (back.objective.q, f.q), (back.objective.r, f.r)]
    pairs += [(back.A_ub, problem.A_ub[:-1]), (back.b_ub, problem.b_ub[:-1])]
    pairs += [(getattr(back, name), getattr(problem, name)) for name in ("A_eq", "b_eq", "bounds")]
    assert all(np.array_equal(dense(found), expected) for found, expected in pairs)


def test_names_that_would_be_misread_are_replaced(ending, tmp_path):
    names = ["x1", "end", "2x", "a b", "é", "e5", "RHS", "fine", "Free", "x[1]"]
    problem = Problem(Linear(np.arange(10)), bounds=(1, 2), integrality=1, variables=names)
    jaxmp.write(problem, path := tmp_path / f"m.{ending}")
    assert jaxmp.read(path).variables == ("x1", "x1_", "x2", "x3", "x4", "x5", "x6", "fine", "x8", "x9")


def test_a_conflict_is_still_told_by_the_rows_names(ending, tmp_path):
    (path := tmp_path / "first.lp").write_text(
        "Minimize\n x\nSubject To\n low: x + y <= 1\n high: x + y >= 2\nEnd"
    )
    jaxmp.write(jaxmp.read(path), path := tmp_path / f"m.{ending}")
    message = jaxmp.solve(jaxmp.read(path)).message
    assert "low" in message and "high" in message
