"""Zero factors, rays, empty regions and product constraints, on problems solved by hand."""

import numpy as np
import pytest
import scipy.sparse as sp

from experiments.instances.ordinary import KINDS
from experiments.judges.judge import judge, value_at, violation
from jaxmp import Problem, Product, ProductConstraint, Quadratic, Status, SumOfProducts, random_problem, solve

I2, FREE = np.eye(2), (None, None)
BUDGET = {"A_ub": [[1, 1]], "b_ub": [4]}
X_TIMES_Y = SumOfProducts([1, 0], 0, [0, 1], 0)


def linear(*q):
    return Quadratic(np.zeros((len(q), len(q))), q)


def limit(C, d, gamma, lb=0, ub=np.inf):
    return {"product_constraints": [ProductConstraint(Product(C, d, gamma), lb, ub)]}


OPTIMA = {
    "denominators reach zero": (Problem(Product(I2), **BUDGET, maximize=True), 4),
    "negative exponents reach zero": (Problem(Product(I2, 0, -1), **BUDGET), 1 / 4),
    "free variables": (Problem(Product(I2, 3), A_ub=-I2, b_ub=[2, 1], bounds=FREE), 2),
    "equalities": (Problem(Product(I2, 1), A_eq=[[1, 1]], b_eq=[3]), 4),
    "the infimum is at infinity": (Problem(Product([[2], [1]], [3, 1], [1, -1])), 2),
    "a ratio and a bounded factor": (
        Problem(Product([[2, 0], [1, 0], [0, 1]], [1, 1, 0], [1, -1, 2]), bounds=[(1, None), (3, 4)]),
        13.5,
    ),
    "grows along every ray": (Problem(Product([[1], [1]], [1, 0], [2, -1])), 4),
    "convex and free": (Problem(Quadratic(2 * I2, [-2, 4]), bounds=FREE), -5),
    "flat along a ray": (Problem(X_TIMES_Y), 0),
    "copositive": (Problem(Quadratic([[2, 6], [6, 2]], [-2, -4])), -4),
    "a hyperbola from above": (Problem(linear(1, 4), **limit(I2, 0, 1, lb=4)), 8),
    "a hyperbola from below": (Problem(linear(-1, -1), bounds=(0, 4), **limit(I2, 0, 1, ub=2)), -4.5),
    "on a hyperbola": (Problem(linear(-1, -2), bounds=(0.5, 4), **limit(I2, 0, 1, 4, 4)), -9),
    "a limit of zero": (Problem(linear(-1, -2), bounds=(0, 4), **limit(I2, 0, 1, ub=0)), -8),
    "the objective's own product": (Problem(Product(I2, 1), **limit(I2, 1, 1, lb=7)), 7),
    "a limit on one factor": (
        Problem(X_TIMES_Y, bounds=(0, 4), maximize=True, **limit([0, 1], 0, 2, ub=4)),
        8,
    ),
    "a limit on a ratio": (Problem(linear(-1, 0), **BUDGET, **limit(I2, 0, [1, -1], ub=3)), -3),
    "a factor that is always zero": (
        Problem(linear(-1, -1), bounds=(0, 2), **limit([[1, 0], [0, 0]], [1, 0], 1, ub=1)),
        -4,
    ),
    "factors that vanish in a constraint": (
        Problem(X_TIMES_Y, bounds=(0, 4), maximize=True, **limit(I2, 0, [1, 2], ub=1)),
        2,
    ),
    "constraints that close the region together": (
        Problem(
            Product(I2),
            maximize=True,
            product_constraints=[
                ProductConstraint(Product(I2, 0, gamma), ub=1) for gamma in ([2, 1], [1, 2])
            ],
        ),
        1,
    ),
    "a constraint keeps a factor off zero": (Problem(Product([1, 1]), **limit(I2, 0, 1, lb=1e-4)), 0.02),
    "loose bounds": (Problem(linear(1, 1), A_ub=[[-1, 1]], b_ub=[0], bounds=[(0, 1e12), (1, 1e12)]), 2),
    "loose rows": (Problem(linear(1, 2), A_ub=[[-1, -1], *[[1, 2]] * 6], b_ub=[-1, *[1e12] * 6]), 1),
    "loose bounds on a hyperbola": (Problem(linear(1, 1), bounds=(0, 1e9), **limit(I2, 0, 1, lb=1)), 2),
    "loose bounds on a product": (
        Problem(SumOfProducts([1, 0], 1, [0, 1], 1), A_ub=[[-1, -2]], b_ub=[-2], bounds=(0, 1e6)),
        2,
    ),
    "a slope that is tiny beside the curvature": (
        Problem(SumOfProducts([1e9, -1e9], 0, [1, -1], 0, linear=[0, -1e-5]), bounds=(0, 1e9)),
        -1e4,
    ),
    "only a constraint bounds the region": (
        Problem(linear(-1), **limit([[1], [1]], [1, 5], [2, -1], ub=2)),
        -3,
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("method", ["auto", "chord"])
def test_optimum(name, method):
    problem, optimum = OPTIMA[name]
    result = solve(problem, method=method)
    assert result.status is Status.OPTIMAL and result.gap <= 1e-6
    assert result.fun == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert (result.bound - optimum) * (problem.sign) <= 1e-7 * max(1, abs(optimum))


@pytest.mark.parametrize("maximize", [False, True])
def test_a_zero_factor_comes_before_a_ray(maximize):
    sign = -1 if maximize else 1
    result = solve(Problem(Product(I2, [0, 1], [sign, -sign]), maximize=maximize))
    assert result.status is Status.OPTIMAL and result.x[0] == 0 and result.gap == 0
    assert (result.fun, result.log_fun) == ((np.inf, np.inf) if maximize else (0, -np.inf))


def test_within_rounding_of_zero_is_zero():
    result = solve(Problem(Product([[1, 1], [1, 0]], [-0.3, 1]), bounds=[(0.1, 1), (0.2, 1)]))
    assert (result.status, result.fun) == (Status.OPTIMAL, 0)


def test_a_negative_factor_is_refused_with_its_least_value():
    with pytest.raises(ValueError, match=r"Factor 1 of the objective.*-3\b.*>= 0.*SumOfProducts"):
        solve(Problem(Product([[1, 0], [-1, 0]], 1), **BUDGET))
    with pytest.raises(ValueError, match=r"Factor 0 of product_constraints\[0\]"):
        solve(Problem(linear(1, 1), **BUDGET, **limit([[-1, 0], [0, 1]], 1, 1, ub=1)))


def test_huge_bounds_do_not_turn_a_factor_into_zero():
    def problem(offset):
        return Problem(Product([[-1, 1], [1, 1]], [offset, 1]), A_ub=[[1, -1]], b_ub=[0], bounds=(0, 1e9))

    with pytest.raises(ValueError, match="least value is -1"):
        solve(problem(-1))
    result = solve(problem(1e-5), node_limit=50)
    assert result.bound <= 1e-5 and result.fun >= 1e-5 * (1 - 1e-6)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (Problem(Product([1, 1]), **limit(I2, 0, 1, lb=1e-18)), 2e-9),
        (Problem(SumOfProducts([[1e15, -1e15], [0, 1]], 0, [[1, -1], [0, -1]], 0), bounds=(-1, 2)), -4),
    ],
)
def test_beyond_the_arithmetic_the_bound_stays_valid(problem, optimum):
    result = solve(problem, node_limit=15)
    assert result.bound <= optimum
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-6, abs=0)


def test_the_rows_may_be_what_keeps_a_factor_positive():
    assert solve(Problem(Product([[-1, 0]], 5), **BUDGET)).fun == pytest.approx(1)


def test_zero_over_zero_is_refused():
    with pytest.raises(ValueError, match="0/0"):
        solve(Problem(linear(1, 1), **BUDGET, **limit(I2, 0, [1, -1], ub=3)))


RAYS = {
    "a product falls": Problem(Product(I2, 1, [1, -1])),
    "a product grows": Problem(Product(I2, 1), maximize=True),
    "only between the extreme rays": Problem(Product([[1, 1], [1, 0], [0, 1]], 1, [2, -1.5, -1.5])),
    "linear": Problem(Quadratic([[2, 0], [0, 0]], [0, -1])),
    "bilinear": Problem(X_TIMES_Y, maximize=True),
    "bilinear with a bounded factor": Problem(X_TIMES_Y, bounds=[(-1, 1), (0, None)]),
    "where a constraint allows it": Problem(
        Quadratic([[-2, 0], [0, -4]]), bounds=(1, None), **limit(I2, 0, [-1, 2], ub=1)
    ),
}


@pytest.mark.parametrize("name", RAYS)
def test_ray(name):

    problem = RAYS[name]
    result = solve(problem)
    assert result.status is Status.UNBOUNDED
    points = [result.x + step * result.ray for step in (0, 1e3, 1e6, 1e9)]
    assert max(violation(problem, x) for x in points) <= 1e-7
    assert (np.diff([value_at(problem, x) for x in points[1:]]) < -1).all()


def test_a_curve_has_no_ray():
    result = solve(Problem(Product([1, 0], 0, 1), **limit(I2, 0, 1, lb=1)))
    assert result.status is Status.UNBOUNDED and np.isnan(result.ray).all()
    assert result.x.prod() >= 1 - 1e-7


EMPTY = {
    "rows": Problem(Product(I2, 1), A_ub=[[1, 1], [-1, -1]], b_ub=[1, -2], bounds=(0, 5)),
    "bounds": Problem(Product(I2, 1), bounds=(2, 1)),
    "before a negative factor": Problem(Product(I2, -9), A_eq=[[1, 1]], b_eq=[5], bounds=(0, 1)),
    "a product constraint": Problem(linear(1, 1), **BUDGET, **limit(I2, 0, 1, lb=4.001)),
    "a concave constraint": Problem(linear(1, 1), A_eq=[[1, 1]], b_eq=[4], **limit(I2, 1, 1, ub=4.99)),
    "a factor that is always zero": Problem(linear(1, 1), **limit([[1, 0], [0, 0]], [1, 0], 1, lb=1)),
    "a ratio at infinity": Problem(linear(1), **limit([[3], [2]], [1, 2], [1, -1], lb=2)),
    "powers at infinity": Problem(Product([1], 1, -1), **limit([[1], [1]], [1, 2], [1, -2], lb=1)),
}


@pytest.mark.parametrize("name", EMPTY)
def test_infeasible(name):
    result = solve(EMPTY[name])
    assert result.status is Status.INFEASIBLE and np.isnan(result.x).all() and not result.success


def test_the_default_bounds_are_named_when_they_may_be_the_cause():
    rows = {"A_ub": [[1, 1]], "b_ub": [-1]}
    assert "x >= 0" in solve(Problem(Product(I2, 9), **rows)).message
    assert "x >= 0" not in solve(Problem(Product(I2, 9), **rows, bounds=(0, 1))).message


@pytest.mark.parametrize("p", [3, 40])
def test_a_convex_problem_needs_no_tree(p):
    shares = np.random.default_rng(p).uniform(1, 2, p)
    result = solve(Problem(Product(np.eye(p), 0, shares), A_ub=np.ones(p), b_ub=[1], maximize=True))
    assert result.success and result.stats.splits == 0
    np.testing.assert_allclose(result.x, shares / shares.sum(), rtol=1e-6)


def test_two_factors_need_no_tree():
    for seed in range(10):
        problem = random_problem("two-factor", 2, 100, 100, seed)
        result = solve(problem)
        assert result.success and result.stats.splits == 0


def test_a_sum_of_products_keeps_the_accuracy_of_its_factors():
    """Multiplied out, its terms are 1e16 and cancel to nothing."""
    f = SumOfProducts([1, 0], -1e8, [0, 1], -1e8)
    assert solve(Problem(f, bounds=(1e8 - 2, 1e8 + 3))).fun == -6


def test_a_large_sparse_problem_is_never_made_dense():
    """Dense, its rows would take 40 GB."""
    n = 100_000
    pairs = sp.eye_array(n // 2, n) - sp.eye_array(n // 2, n, k=n // 2)
    ends = sp.csr_array(([1.0, 1.0], ([0, 1], [0, n - 1])), shape=(2, n))
    for objective in Product(ends, 1), SumOfProducts(ends[:1], 1, ends[1:], 1):
        assert solve(Problem(objective, A_ub=pairs, b_ub=0, bounds=(1, 2))).fun == pytest.approx(4)


@pytest.mark.parametrize(
    ("product", "rows", "optimum"),
    [
        # (2y + z + 1)·√y / z falls toward 1 as z grows at y = 1.
        (Product([[2, 1], [1, 0], [0, 1]], [1, 0, 0], [1, 0.5, -1]), {"bounds": (1, None)}, 1),
        # (2y + 1)²(3x + 2) / (3x + 2y + 3) is least at (4.5, 0), and tends to 1 along x.
        (
            Product([[0, 2], [3, 0], [3, 2]], [1, 2, 3], [2, 1, -1]),
            {"A_ub": [[-2, -3]], "b_ub": [-9]},
            31 / 33,
        ),
    ],
)
def test_exponents_that_cancel_along_a_ray_beside_a_factor_that_stays(product, rows, optimum):
    result = solve(Problem(product, **rows))
    assert result.success and result.fun == pytest.approx(optimum, rel=1e-6) and result.bound <= optimum


@pytest.mark.parametrize("seed", [22934, 24034, 25131])
def test_one_failed_way_to_a_ray_leaves_the_others(seed):
    assert judge(KINDS["degenerate"](seed)).finding in ("agrees", "checked")


def test_a_face_that_only_the_lps_tolerance_reaches_is_no_reason_to_refuse():
    """The first factor is at least 7.5 on the region, and the least ratio is 7.5 / 3.25."""
    C = [[-1.5, -841085727, 841085725], [0, 630814295.25, -630814296]]
    A = [[1, 1682171454, -1682171452], [0, -841085727, 841085727]]
    problem = Problem(Product(C, [9.75, 3.25], [1, -1]), A_ub=A, b_ub=[1.5, 0], bounds=(0, 10))
    result = solve(problem, node_limit=200)
    assert not result.bound > 7.5 / 3.25
    assert result.status.name in ("NUMERICAL", "NODE_LIMIT") or result.fun == pytest.approx(7.5 / 3.25)


@pytest.mark.parametrize("integrality", [0, 1])
def test_a_far_end_of_a_concave_coordinate_is_searched_though_its_other_side_is_open(integrality):
    """x² + 2xy − y² + 8y has a local optimum at 0, and is least at (0, 30)."""
    saddle = Quadratic([[2, 2], [2, -2]], [0, 8])
    result = solve(Problem(saddle, bounds=[(0, None), (0, 30)], integrality=integrality))
    assert result.success and result.fun == pytest.approx(-660)


@pytest.mark.parametrize("seed", range(20))
def test_opening_a_bound_never_makes_a_quadratics_optimum_worse(seed):
    rng = np.random.default_rng([seed, 77])
    n = rng.integers(2, 4)
    f = Quadratic(rng.integers(-2, 3, (n, n)) + np.diag([4] + [0] * (n - 1)), rng.integers(-9, 10, n))
    bounds = np.column_stack([np.zeros(n), rng.choice([3, 30, 300], n)])
    boxed = solve(Problem(f, bounds=bounds))
    bounds[0, 1] = np.inf
    assert solve(Problem(f, bounds=bounds), node_limit=200).bound <= boxed.fun
