"""The gate on claims that no search made, and its tests as array code."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmp import Problem, Product, ProductConstraint, Quadratic, Status, SumOfProducts
from jaxmp.base import accurate
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.gate import criteria, points
from jaxmp.pipeline.gate.verdict import Claim, judge
from jaxmp.problem import concrete, polyhedron_of
from jaxmp.problem.rays import Curve

# Maximise xy under x + y ≤ 2. The optimum is 1, at (1, 1).
SQUARE = Problem(Product(np.eye(2)), A_ub=[[1, 1]], b_ub=[2], maximize=True)


def verdict_on(problem, reason, x=None, **evidence):
    with np.errstate(all="ignore"):
        x = None if x is None else np.array(x, float)
        return judge(concrete(problem), Claim(reason, x, **evidence), 1e-6)


def status_of(*claim, **evidence):
    return verdict_on(*claim, **evidence).reason.status


def test_optimal_needs_a_feasible_point_and_a_closed_gap():
    assert status_of(SQUARE, Reason.STALLED, [1, 1], bound=0.0) is Status.OPTIMAL
    assert status_of(SQUARE, Reason.STALLED, [1, 0.99], bound=0.0) is Status.NUMERICAL
    assert status_of(SQUARE, Reason.STALLED, [1, 1.01], bound=0.0) is Status.NUMERICAL
    assert status_of(SQUARE, Reason.STALLED, [1, 1 + 1e-8], bound=0.0) is Status.NUMERICAL


def test_a_bound_that_the_point_contradicts_is_dropped():
    verdict = verdict_on(SQUARE, Reason.STALLED, [1, 1], bound=0.1)
    assert verdict.reason.status is Status.NUMERICAL and verdict.bound == -np.inf


def test_infeasible_needs_multipliers_that_prove_it():
    empty = Problem(Product(np.eye(2)), A_ub=[[1, 1], [-1, -1]], b_ub=[2, -3])
    assert status_of(empty, Reason.EMPTY, multipliers=np.ones(2)) is Status.INFEASIBLE
    assert status_of(empty, Reason.EMPTY, multipliers=np.array([0.0, 1.0])) is Status.NUMERICAL
    assert status_of(empty, Reason.EMPTY) is Status.NUMERICAL
    assert status_of(SQUARE, Reason.EMPTY, multipliers=np.ones(1)) is Status.NUMERICAL


def test_a_feasible_point_overrules_a_claim_of_infeasibility():
    area = ProductConstraint(Product(np.eye(2)), lb=6)
    corner = Problem(Product([[1, 1]]), bounds=[(0, 2), (0, 3)], product_constraints=[area])
    assert status_of(corner, Reason.EMPTY, [2, 3], by_search=True) is Status.NUMERICAL


@pytest.mark.parametrize(
    ("ray", "status"),
    [([1, 1], Status.UNBOUNDED), ([1, 1 - 1e-9], Status.NUMERICAL), ([0, 0], Status.NUMERICAL)],
)
def test_unbounded_needs_a_ray_of_the_users_rows(ray, status):
    problem = Problem(Product(np.eye(2), 1), A_ub=[[1, -1]], b_ub=[0], maximize=True)
    curve = Curve(np.zeros(2), np.array(ray, float), 1.0)
    assert status_of(problem, Reason.RAY, [0, 0], curve=curve) is status


def test_a_factor_is_zero_everywhere_only_by_multipliers():
    def problem(limit):
        return Problem(Product(np.eye(2)), A_ub=[[1e9, 1]], b_ub=[limit], maximize=True)

    evidence = {"multipliers": np.array([1e-9]), "factor": 0}
    assert status_of(problem(0), Reason.ZERO_EVERYWHERE, [0, 0], **evidence) is Status.OPTIMAL
    assert status_of(problem(1), Reason.ZERO_EVERYWHERE, [0, 0], **evidence) is Status.NUMERICAL


def evidence_tests(problem, x, ray, y):
    beyond = points.excess(problem, x)
    return (
        points.is_feasible(problem, x, beyond),
        points.is_exact(beyond),
        points.escapes(problem, x, Curve(x, ray, 1.0)),
        problem.nonlinear[0].holds_all_along(x, ray),
        criteria.is_refuted(
            criteria.Polyhedron(problem.A_ub, problem.b_ub - np.inf, problem.b_ub, *problem.bounds.T), y
        ),
        problem.objective.at(x).value,
    )


@pytest.mark.parametrize("kind", ["product", "sum", "quadratic"])
def test_the_tests_agree_under_jit_and_vmap(kind):
    rng = np.random.default_rng(0)

    def case():
        C, D = rng.integers(0, 3, (2, 2, 3))
        objective = {
            "product": Product(C, 1, rng.choice([-1, 1], 2)),
            "sum": SumOfProducts(C, 1, D - 1, 0),
            "quadratic": Quadratic(rng.integers(-2, 3, (3, 3))),
        }[kind]
        rows = {"A_ub": rng.integers(-2, 2, (2, 3)), "b_ub": rng.integers(-2, 4, 2)}
        problem = Problem(objective, **rows, product_constraints=[ProductConstraint(Product(D, 1), lb=2)])
        return concrete(problem), *(rng.integers(0, 2, size).astype(float) for size in (3, 3, 2))

    cases = [case() for _ in range(80)]
    with np.errstate(all="ignore"):
        alone = np.array([evidence_tests(*each) for each in cases])
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
        together = np.array(jax.jit(jax.vmap(evidence_tests))(*stacked), float).T
    assert (alone[:, :5].min(axis=0) == 0).all() and (alone[:, :5].max(axis=0) == 1).all()
    np.testing.assert_allclose(together, alone, rtol=1e-14)


def test_equalities_take_multipliers_of_either_sign():
    problem = concrete(Problem(Product(np.eye(2)), A_eq=[[1, 1]], b_eq=[3], bounds=(0, 1)))
    assert criteria.is_refuted(polyhedron_of(problem), np.array([-1.0]))
    assert not criteria.is_refuted(polyhedron_of(problem), np.array([1.0]))


@pytest.mark.parametrize("storage", ["dense", "sparse", "jit"])
def test_sums_that_cancel_keep_their_digits(storage):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 50)) * 10.0 ** rng.integers(-3, 4, (30, 50))
    x = rng.normal(size=50) * 10.0 ** rng.integers(-3, 4, 50)
    offset = -(A @ x)
    exact = [
        float(sum(Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)) + Fraction(d))
        for row, d in zip(A, offset, strict=True)
    ]
    if storage == "jit":
        with jax.enable_x64(True):
            found = np.asarray(jax.jit(accurate.affine)(A, x, offset))
    else:
        found = accurate.affine(sp.csr_array(A) if storage == "sparse" else A, x, offset)
    assert np.count_nonzero(exact) == 30
    np.testing.assert_allclose(found, exact, rtol=1e-6)
