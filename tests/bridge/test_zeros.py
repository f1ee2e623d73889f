"""Zeros, and numbers that float64 would round to zero, in cvxpy models."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import jaxmp.cvxpy
from experiments.judges import cvxpy_models, judge

X, Y = cp.Variable(bounds=[1, 2]), cp.Variable(bounds=[1, 2])
SIGNED, ZERO = cp.Variable(bounds=[-2, 2]), cp.Parameter(nonneg=True, value=0.0)


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(method="jaxmp")


def test_a_parameter_at_zero_does_not_flip_a_constraint():
    assert least(X + Y, cp.Parameter(value=0.0) * X / Y + 5 >= 0) == approx(2)


def test_a_logarithm_of_weight_zero_is_left_out():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(np.arange(3) @ cp.log(x)), [cp.sum(x) == 3])
    assert problem.solve(method="jaxmp") == approx(np.log(4), abs=1e-5)
    assert problem.constraints[0].dual_value == approx(1, rel=1e-3)


ZEROS = {
    "minus zero": -0.0 * X / Y,
    "inside a power": (ZERO * X * Y) ** 1.5,
    "inside prod": cp.prod(cp.hstack([X, ZERO * Y, X])),
    "inside geo_mean": cp.geo_mean(cp.hstack([X, ZERO * Y])),
    "an exponent": (X / Y) ** 0 - 1,
    "a parameter as exponent": cp.power(X * Y, ZERO) - 1,
    "the logarithm of 1": cp.log(ZERO * X + 1),
    "a weight on the logarithm of 0": ZERO * cp.log(ZERO * X),
    "products that cancel": X * Y * X - X * X * Y,
    "logarithms that cancel": cp.log(X) - cp.log(X),
    "a stored zero": cp.sum(sp.csr_array(([0.0], [0], [0, 1])) @ cp.hstack([X / Y])),
    "a matrix": cp.quad_form(cp.hstack([X, Y]), np.zeros((2, 2))),
}


@pytest.mark.parametrize("name", ZEROS)
def test_what_is_zero_leaves_no_trace(name):
    zero = ZEROS[name]
    problem = jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(X + Y + zero), [zero >= -5, zero + X == 2]))
    assert isinstance(problem.objective, jaxmp.Linear) and problem.objective.c.tolist() == [1, 1]
    assert not (problem.product_constraints or problem.quadratic_constraints)
    assert least(X / Y + zero, zero >= -5, zero <= 0, zero == 0) == approx(0.5)
    assert least(X, zero >= 5) == least(X, zero <= -5) == least(X, zero == 5) == np.inf


@pytest.mark.parametrize(
    "idle", [-ZERO * cp.log(SIGNED), -ZERO * cp.sqrt(SIGNED), cp.sqrt(SIGNED) ** 0 - 1, ZERO * SIGNED**1.5]
)
def test_the_domain_of_an_atom_of_weight_zero_stays_as_for_cvxpys_solvers(idle):
    problem = cp.Problem(cp.Minimize(SIGNED + idle))
    assert problem.solve(method="jaxmp") == approx(0)
    with np.errstate(all="ignore"):
        problem.solve(cp.CLARABEL)
    assert SIGNED.value == approx(0, abs=1e-6)


def test_the_domain_of_a_product_of_weight_zero_is_still_checked():
    assert least(SIGNED + ZERO * cp.log(SIGNED * X)) == approx(0)
    assert least(SIGNED + ZERO * cp.log((SIGNED + Y - 1) * X), 2 * SIGNED + 2 * Y >= 3) == approx(-0.5)


def test_a_limit_of_zero_or_below_on_a_ratio():
    assert least(X, X / Y >= ZERO) == least(X, X / Y >= -1) == least(X, np.inf >= X / Y) == approx(1)
    assert least(X, X / Y <= ZERO) == least(X, X / Y <= -1) == least(X, X / Y == -1) == np.inf
    assert least(SIGNED, SIGNED / Y >= ZERO) == approx(0) and least(-SIGNED, SIGNED / Y <= -1) == approx(1)


def test_the_logarithm_of_zero_is_minus_infinity():
    lowest = cp.log(ZERO * Y) + cp.log(X)
    assert least(X, lowest <= 1) == approx(1) and least(X, lowest >= 1) == least(X, lowest == 1) == np.inf
    assert least(X, X + lowest >= 1) == np.inf
    assert jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(X), [np.inf >= X])).A_ub.shape == (1, 1)
    for sense, sign in itertools.product((cp.Minimize, cp.Maximize), (1, -1)):
        problem = cp.Problem(sense(sign * lowest))
        assert problem.solve(method="jaxmp") == -sign * np.inf and problem.status == cp.OPTIMAL


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (X / ZERO, "divides by 0"),
        (X / (ZERO * Y), "divides by 0"),
        (cp.inv_pos(ZERO * X), "divides by 0"),
        (cp.quad_over_lin(X, ZERO), "divides by 0"),
        (cp.log(ZERO * X) - cp.log(ZERO * Y), "NaN"),
        (X * Y * cp.Constant(1e200) * 1e200, "overflow"),
        (X * Y * cp.Constant(1e-200) * 1e-200, "too small"),
    ],
)
def test_what_has_no_finite_value_is_refused(objective, cause):
    with pytest.raises(cp.SolverError, match=cause):
        least(objective)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_coefficient_survives_a_power_beyond_float64(unit):
    x = cp.Variable(bounds=[1 / unit, 2 / unit])
    assert least((unit * (x * Y)) ** 120) == approx(1, rel=1e-5)
    assert least(unit * x, (unit * (x / Y)) ** 120 >= 1.5**120) == approx(1.5, rel=1e-5)


def test_tiny_coefficients_keep_their_values_and_signs():
    assert least(X, 1e-200 * (X / Y) >= 1.5e-200) == approx(1.5, rel=1e-5)
    assert least(X, 1e-200 * (X / Y) >= -1e-200) == approx(1)
    problem = jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(X * X + 1e-300 * Y * Y), [X + 1e-300 * Y <= 3]))
    assert problem.objective.Q.tolist() == [[2, 0], [0, 2e-300]] and problem.A_ub.tolist() == [[1, 1e-300]]
    square = jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(cp.square(1e-200 * SIGNED)))).objective
    assert square.C.tolist() == square.D.tolist() == [[1e-200]]


@pytest.mark.filterwarnings("ignore:cvxpy keeps the base")
def test_random_models_are_converted_to_what_cvxpy_evaluates():
    compared = 0
    for seed in range(50):
        model = cvxpy_models.draw(seed)
        try:
            problem, objective, *_ = jaxmp.cvxpy.conversion.conversion_of(model.problem)
        except cp.SolverError:
            continue
        if problem.constraints or isinstance(problem.objective, jaxmp.Function):
            continue  # the next test has those
        products = [each.product for each in problem.product_constraints] + [problem.objective]
        for x in np.random.default_rng(seed).uniform(*model.box, (6, 2)):
            value, excess = cvxpy_models.evaluate(model, x)
            if np.isnan([value, excess]).any() or 0 < excess < 1e-3:
                continue
            is_in_polyhedron = (problem.A_ub @ x <= problem.b_ub + 1e-9).all()
            if is_in_polyhedron and any((f.C @ x + f.d < 0).any() for f in products if hasattr(f, "gamma")):
                continue  # the solver refuses this model
            with np.errstate(all="ignore"):
                assert (judge.violation(problem.replace(integrality=0), x) < 1e-9) == (excess <= 0), seed
            if excess <= 0:
                ours = judge.value_at(problem.replace(maximize=False), x)
                if isinstance(problem.objective, jaxmp.Product) and not objective.is_logarithm:
                    ours = objective.offset + objective.sign * np.exp(ours)
                assert ours == approx(value), seed
                compared += 1
    assert compared > 60


def test_random_models_are_not_beaten_on_a_grid(monkeypatch):
    monkeypatch.setattr(cvxpy_models, "TIME_LIMIT", None)
    verdicts = {seed: cvxpy_models.judge(seed) for seed in range(15)}
    assert {seed: each for seed, each in verdicts.items() if each.finding in ("wrong", "undecided")} == {}
    assert sum(each.status == cp.OPTIMAL for each in verdicts.values()) >= 6


def test_a_pole_meets_a_limit_on_a_product_but_not_on_a_formula():
    k = cp.Variable(2, bounds=[0, 2], integer=True)
    limit = cp.log(k[0]) + cp.log(k[1] + 1) <= -1
    assert least(k[0] - k[1], limit) == -2
    assert least(k[0] - k[1], limit, cp.exp(k[1]) <= 5 + k[0]) == np.inf


def test_the_judge_counts_a_pole_only_where_a_product_tends_to_its_value():
    k = cp.Variable(2, bounds=[0, 2], integer=True)
    limit, box = cp.log(k[0]) + cp.log(k[1] + 1) <= -1, np.array([[0.0, 0], [2, 2]])
    for limits in [limit], [limit, cp.exp(k[1]) <= 5 + k[0]], [(k[1] + 1) ** 2 / (0 * k[1] - k[0]) >= -5]:
        model = cvxpy_models.Model(cp.Problem(cp.Minimize(k[0] - k[1]), limits), k, box, [])
        model.problem.solve(method="jaxmp")
        assert cvxpy_models._against_the_grid(model) == ("agrees", "")


def test_the_root_of_a_square_is_not_taken_for_its_base():
    u = cp.Variable(bounds=[-2, 3])
    assert least(u, cp.sqrt(cp.square(u)) >= 1) == approx(-2)


def test_decimals_that_cancel_leave_no_row():
    y = cp.Variable(bounds=[1, 4])
    for cancelled in 0.1 * y + 0.2 * y - 0.3 * y, np.array([0.1, 0.2, -0.3]) @ cp.hstack([y, y, y]):
        assert cp.Problem(cp.Maximize(y), [cancelled <= 0]).solve(method="jaxmp") == 4


@pytest.mark.parametrize(
    "selected",
    [lambda both: both[0], lambda both: cp.geo_mean(both, [1, 0]), lambda both: np.array([1, 0]) @ both],
    ids=["index", "geo_mean", "weights"],
)
def test_an_entry_that_is_left_out_keeps_its_domain(selected):
    x = cp.Variable(2, bounds=[-1, 4])
    problem = cp.Problem(cp.Maximize(selected(cp.sqrt(x)) - x[1]))
    assert problem.solve(method="jaxmp") == pytest.approx(2, abs=1e-5)
    assert problem.solve(solver="CLARABEL") == pytest.approx(2, abs=1e-5)
