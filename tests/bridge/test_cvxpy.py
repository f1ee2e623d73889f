"""The bridge against cvxpy itself: its own solvers on convex models, and its own values on the others."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import jaxmp
import jaxmp.cvxpy

RNG = np.random.default_rng(0)
A, W = RNG.uniform(0.2, 1, (2, 3)), RNG.uniform(0.5, 2, 3)
X, M = cp.Variable(3), cp.Variable((2, 3), nonneg=True)
P = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
ZERO = cp.Parameter(nonneg=True, value=0.0)
CONVEX = {
    "linear": (cp.Maximize(W @ X + 1), [A @ X <= [1, 2], X >= 0]),
    "equality": (cp.Minimize(cp.sum_squares(X - W)), [cp.sum(X) == 1, X[0] >= 0.9]),
    "equality when maximising": (cp.Maximize(W @ X - cp.quad_form(X, P)), [A @ X == [1, 1.2]]),
    "ball": (cp.Minimize(W @ X), [cp.sum_squares(X) <= 2, X[1] >= -0.1]),
    "squares by entry": (cp.Maximize(W @ X), [cp.square(X) <= [1, 4, 9], cp.sum(X) <= 5]),
    "logs with their domain": (cp.Maximize(W @ cp.log(X) + 2), [A @ X <= [1, 2]]),
    "a weight of 0": (cp.Maximize(cp.geo_mean(X, [1, 1, 0])), [cp.sum(X) <= 0.5, X >= -1]),
    "logs of a product that overflows": (cp.Maximize(200 * W @ cp.log(X)), [A @ X <= [100, 200]]),
    "log1p": (cp.Minimize(-cp.sum(cp.log1p(X))), [W @ X <= 1]),
    "geo_mean": (cp.Maximize(3 * cp.geo_mean(X, [1, 2, 5]) - 1), [A @ X <= 1]),
    "negated geo_mean": (cp.Minimize(-cp.geo_mean(X)), [A @ X <= 1]),
    "geo_mean as a limit": (cp.Minimize(W @ X), [2 * cp.geo_mean(X) >= 3, X <= 9]),
    "logs as a limit": (cp.Minimize(W @ X), [cp.sum(cp.log(X)) >= 1, X <= 9]),
    "root over an affine side": (cp.Maximize(X[1] - X[0] + X[2]), [cp.sqrt(X[0]) >= X[1], X >= 0.01, X <= 5]),
    "inv_pos": (cp.Minimize(cp.inv_pos(W @ X)), [X <= 2]),
    "cube": (cp.Maximize(W @ X), [cp.power(X[0] + 1, 3) <= 8, X[1:] <= [1, 2]]),
    "market": (cp.Maximize(cp.sum(cp.log(cp.sum(cp.multiply(A, M), axis=1)))), [cp.sum(M, axis=0) <= 1]),
    "matrix rows": (cp.Minimize(cp.sum_squares(M.T - 1)), [A.T >= M.T, cp.cumsum(M[0]) <= 5]),
    "a logarithm of weight 0": (cp.Maximize([0, 1, 2] @ cp.log(X)), [cp.sum(X) <= 3, X[0] >= 0.5]),
    "a limit that becomes linear": (cp.Maximize(W @ X), [0 * cp.square(X) + X**1 <= W]),
    "a limit that becomes constant": (cp.Maximize(W @ X), [ZERO * cp.sum_squares(X) <= 1, X <= 1]),
    "a zero objective": (cp.Minimize(ZERO * cp.sum_squares(X)), [A @ X == [1, 1.2], X[0] == 1]),
    "a limit with a term of weight 0": (cp.Minimize(W @ X), [[0, 1, 2] @ cp.log(X) >= 1, X[0] >= 1]),
    "geo_mean of one entry": (cp.Maximize(cp.geo_mean(X, [0, 1, 0]) - cp.sum_squares(X + 1)), [X[0] >= 0]),
    "exp": (cp.Minimize(cp.sum(cp.exp(X)) - W @ X), [cp.sum(X) <= -1]),
    "a norm as a limit": (cp.Minimize(W @ X), [cp.norm(X - 1) <= 1, X[0] >= 0.9]),
    "a 3-norm": (cp.Minimize(W @ X), [cp.norm(X, 3) <= 1]),
    "least deviations": (cp.Minimize(cp.norm1(P @ X - W) + 0.3 * cp.norm_inf(X)), [cp.sum(X) == 0.2]),
    "minimax": (cp.Minimize(cp.max(cp.abs(P @ X - W))), [A @ X <= 0.1]),
    "minimum": (cp.Maximize(cp.sum(cp.minimum(cp.sqrt(X), W))), [W @ X <= 2]),
    "entropy": (cp.Maximize(cp.sum(cp.entr(X))), [cp.sum(X) == 1, W.mean() - 0.05 >= W @ X]),
    "relative entropy": (cp.Minimize(cp.sum(cp.kl_div(M[0], M[1]))), [M[0] >= W, cp.sum(M[1]) <= 1]),
    "log_sum_exp": (cp.Minimize(cp.log_sum_exp(P @ X)), [cp.sum(X) == 1]),
    "logistic": (cp.Minimize(cp.sum(cp.logistic(-A @ X)) + cp.sum_squares(X)), [X[0] <= 0]),
    "huber": (cp.Minimize(cp.sum(cp.huber(X - W, 0.5))), [cp.sum(X) == 3, X >= -5, X <= 5]),
    "quad_over_lin": (cp.Minimize(cp.quad_over_lin(X[:2] - 2, X[2]) + X[2]), [cp.sum(X[:2]) <= 1]),
    "geo_mean beside a cost": (cp.Maximize(cp.geo_mean(X) - cp.sum_squares(X)), [X[0] <= 0.1]),
    "sums of inverses": (cp.Minimize(W @ cp.inv_pos(X)), [cp.sum(X) <= 1]),
    "cones by name": (cp.Minimize(cp.sum_squares(X)), [cp.NonNeg(X[0] - 1), cp.Zero(X[1] - 2)]),
}


def answers(problem):
    return [
        problem.value,
        *(v.value for v in problem.variables()),
        *(c.dual_value for c in problem.constraints),
    ]


@pytest.mark.filterwarnings("ignore:cvxpy keeps the base")
@pytest.mark.parametrize("name", CONVEX)
def test_values_and_duals_are_those_of_cvxpys_solver(name):
    problem = cp.Problem(*CONVEX[name])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)
    expected = answers(problem)
    assert problem.solve(method="jaxmp") == problem.value and problem.status == cp.OPTIMAL
    for ours, theirs in zip(answers(problem), expected, strict=True):
        assert np.shape(ours) == np.shape(theirs) or np.size(ours) == 1
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5)


N, S = cp.Variable(3, integer=True, bounds=[1, 4]), cp.Variable((2, 2), integer=True, bounds=[-1, 1])
NONCONVEX = [
    (N[0] + 2 * N[1] + 1) * (9 - N[2] - N[0]),
    -N[0] * N[1] * (6 - N[2]) + 2,
    (N[0] + N[1]) / (N[2] + N[0]) / 3,
    1 / N[0] * cp.sqrt(N[1]) * (5 - N[2]) ** 1.5,
    cp.prod(6 - N) * N[0] ** 2,
    cp.log(N[0] * N[1]) - 2 * cp.log(3 * N[2] / N[0]),
    cp.quad_form(N - 2, np.array([[1, -3, 0], [-3, -1, 2], [0, 2, 0]])) + N[0],
    N @ cp.hstack([N[1:], -N[:1]]) - cp.sum_squares(N[:2] - 3),
    cp.quad_over_lin(N[0] + 1, N[1] + N[2]),
    cp.sum(cp.multiply(np.array([[1, -2], [3, 0.5]]), S @ S.T @ np.triu(np.ones((2, 2))))) + S[0, 1],
    cp.sum(cp.cumprod(N - 2.5)) + cp.max(cp.cummax(N)[1:] / N[:2]),
    cp.abs(N[0] * N[1] - 5) * cp.exp(-N[2]) - cp.min(N) ** 1.5,
    cp.sum((N - 2) / (N[::-1] + 1)) + cp.norm(N - 2.2) - cp.log_sum_exp(N / 2),
    cp.sum(cp.max(S, axis=0)) - cp.sum(cp.norm(S + 0.5, 1, axis=1)),
    cp.sum(cp.multiply(S, S[::-1].T - 1)) + cp.sum(cp.prod(S, axis=0)),
]


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("expression", NONCONVEX, ids=range(len(NONCONVEX)))
def test_nonconvex_models_agree_with_enumeration(expression, sense):
    [variable] = expression.variables()
    limit, values = cp.sum(variable) <= (7 if variable is N else 1), []
    for point in itertools.product(range(1, 5) if variable is N else range(-1, 2), repeat=variable.size):
        variable.value = np.reshape(point, variable.shape)
        values += [expression.value] if limit.value() else []
    problem = cp.Problem(sense(expression), [limit])
    assert problem.solve(method="jaxmp") == pytest.approx((min if sense is cp.Minimize else max)(values))
    assert limit.dual_value is None


def test_parameters_conversion_and_batches():
    x, demand = cp.Variable(2, nonneg=True, name="x"), cp.Parameter(name="demand")
    problem = cp.Problem(cp.Minimize((x[0] + 2 * x[1] + 1) * (3 * x[0] + x[1] + 1)), [cp.sum(x) >= demand])
    with pytest.raises(cp.error.ParameterError, match="demand"):
        problem.solve(method="jaxmp")
    converted = []
    for demand.value in (1, 3, 2):
        converted.append(jaxmp.cvxpy.convert(problem))
    assert converted[0].variables == ("x[0]", "x[1]") and isinstance(converted[0].objective, jaxmp.Product)
    assert jaxmp.solve_batch(converted).fun == pytest.approx([6, 28, 15])
    assert problem.solve(method="jaxmp", time_limit=1e6, warm_start=True) == pytest.approx(15)
    assert x.value == pytest.approx([0, 2]) and problem.constraints[0].dual_value == pytest.approx(11)
    assert problem.solver_stats.extra_stats["result"].gap <= 1e-6


def test_attributes_of_variables():
    some = cp.Variable((2, 2), integer=[(0, 1), (1, 1)], bounds=[None, np.array([[0.5, 1.5], [2.5, 3.5]])])
    flag, low = cp.Variable(boolean=True), cp.Variable(nonpos=True)
    cp.Problem(cp.Maximize(cp.sum(some) + flag + low)).solve(method="jaxmp")
    assert some.value.tolist() == [[0.5, 1], [2.5, 3]] and (flag.value, low.value) == (1, 0)


def test_a_bilinear_equality():
    x = cp.Variable(2, bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [x[0] * x[1] == 2])
    assert problem.solve(method="jaxmp") == pytest.approx(-6 - 2 / 3)
    assert problem.constraints[0].dual_value == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("objective", "constraints", "status", "value"),
    [
        (cp.Minimize(X[0] * X[1]), [X >= 1, cp.sum(X) <= 1], cp.INFEASIBLE, np.inf),
        (cp.Maximize(X[0]), [cp.sum_squares(X) <= -1], cp.INFEASIBLE, -np.inf),
        (cp.Minimize(X[0] * X[1]), [X[2] == 0], cp.UNBOUNDED, -np.inf),
        (cp.Maximize(cp.prod(X)), [X >= 1], cp.UNBOUNDED, np.inf),
        (cp.Minimize(2 + 1 / X[0]), [X >= 1], cp.UNBOUNDED, 2),
    ],
)
def test_without_an_optimum_the_values_are_cleared(objective, constraints, status, value):
    X.value = np.ones(3)
    problem = cp.Problem(objective, constraints)
    assert problem.solve(method="jaxmp") == value and problem.status == status
    assert X.value is None and constraints[0].dual_value is None


@pytest.mark.parametrize("limit", [{"node_limit": 0}, {"time_limit": 0}])
def test_a_limit_gives_a_warning(limit):
    problem = cp.Problem(cp.Minimize(cp.prod(A @ X) * (9 - W @ X)), [X >= 0.1, X <= 1, cp.sum(X) >= 1])
    with pytest.warns(UserWarning, match="ran out"):
        problem.solve(method="jaxmp", **limit)
    assert problem.status == cp.USER_LIMIT and (X.value is None) == ("time_limit" in limit)


@pytest.mark.parametrize(
    ("objective", "constraint", "shown"),
    [
        (cp.sum_largest(X, 2), X >= 0, r"^sum_largest is none of.*sum_largest\("),
        (X[0], cp.ExpCone(X[0], X[1], X[2]), "only constraints with"),
        (cp.trace(cp.Variable((2, 2), PSD=True)), X >= 0, "attribute PSD"),
    ],
)
def test_a_refusal_shows_the_expression_and_the_cause(objective, constraint, shown):
    with pytest.raises(cp.SolverError, match=shown) as refusal:
        cp.Problem(cp.Minimize(objective), [constraint]).solve(method="jaxmp")
    assert isinstance(refusal.value, ValueError)


def test_a_refusal_quotes_only_the_start_of_a_long_expression():
    long = sum(k * X[0] * X[1] for k in range(1, 40)) + X[2]
    with pytest.raises(cp.SolverError, match=r"^ceil is none of.*\.\.\.$") as refusal:
        jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(cp.ceil(long))))
    assert len(str(refusal.value)) < 250


def test_the_value_at_a_pole_has_the_sign_of_the_feasible_side():
    y = cp.Variable(bounds=[-2, 0])
    assert cp.Problem(cp.Minimize(1 / y)).solve(method="jaxmp") == -np.inf


@pytest.mark.parametrize("atom", [cp.real, cp.imag])
def test_atoms_that_only_pass_for_affine_are_refused(atom):
    with pytest.raises(cp.SolverError, match=atom.__name__):
        cp.Problem(cp.Minimize(cp.sum(atom(X))), [X >= 1]).solve(method="jaxmp")


def test_a_geometric_program_and_a_cone():
    w, d, h = (cp.Variable(pos=True) for _ in range(3))
    box = cp.Problem(cp.Minimize(40 / (w * d * h) + 40 * d * h + 20 * w * h + 10 * w * d))
    assert box.solve(method="jaxmp", gp=True) == pytest.approx(100)
    assert box.solver_stats.extra_stats["result"].stats.nodes == 1
    cone = cp.Problem(cp.Minimize(X[0]), [cp.SOC(X[0], X[1:]), X[1:] == [3, 4]])
    assert cone.solve(method="jaxmp") == pytest.approx(5)
