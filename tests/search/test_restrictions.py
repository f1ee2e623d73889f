"""Integer variables and quadratic constraints, against enumeration, SCIP and known optima."""

import itertools
import json

import jax
import numpy as np
import pytest

import jaxmp
from experiments.instances import models
from experiments.judges import scip
from experiments.judges.campaign import check
from jaxmp import Linear, Problem, Product, Quadratic, QuadraticConstraint, Status, SumOfProducts
from tests.paths import FIXTURES

EXPECTED = json.loads((FIXTURES / "models" / "expected.json").read_text())
XY, FREE = SumOfProducts([1, 0], 0, [0, 1], 0), (None, None)


@pytest.mark.parametrize("method", ["auto", "chord"])
@pytest.mark.parametrize("name", EXPECTED)
def test_files_with_known_answers(name, method):
    result = jaxmp.solve(jaxmp.read(FIXTURES / "models" / name), method=method)
    assert result.success and result.fun == pytest.approx(EXPECTED[name]["fun"], rel=1e-6)


@pytest.mark.parametrize("kind", ["integers", "bilinear"])
@pytest.mark.parametrize("seed", range(2, 16))
def test_random_models_are_judged_right(kind, seed):
    verdict = check(kind, seed, rescaled=seed % 3 == 0)
    assert verdict.finding in ("agrees", "checked"), verdict


@pytest.mark.parametrize("seed", [1052, 1356])
def test_a_constraint_whose_terms_cancel_to_rounding_error_excludes_nothing(seed):
    verdict = check("bilinear", seed, rescaled=True)
    assert verdict.status == "optimal" and verdict.finding != "wrong"


@pytest.mark.parametrize("build", [models.knapsack, models.assignment, models.path])
def test_products_of_costs_agree_with_scip(build):
    problem = build(3, 40, 0)
    result = jaxmp.solve(problem)
    assert result.success and set(result.x) == {0, 1}
    assert result.log_fun == pytest.approx(scip.solve(problem).value, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_indivisible_goods_agree_with_enumeration_and_need_no_tree(seed):
    problem = models.indivisible_goods(3, 7, seed)
    allocations = np.eye(3)[list(itertools.product(range(3), repeat=7))].swapaxes(1, 2).reshape(-1, 21)
    result = jaxmp.solve(problem)
    assert result.fun == pytest.approx((allocations @ problem.objective.C.T).prod(axis=1).max())
    assert result.success and result.stats.splits == 0


@pytest.mark.parametrize("unit", [1, 0.37])
def test_an_allocation_that_must_leave_someone_with_nothing(unit):
    problem = models.indivisible_goods(4, 3, 0)
    result = jaxmp.solve(problem.replace(objective=Product(unit * problem.objective.C)))
    assert result.success and result.fun == result.bound == 0 and (problem.A_eq @ result.x == 1).all()


def test_a_factor_that_only_a_fraction_makes_zero():
    problem = Problem(Product([[2, -1], [0, 1]], [0, 1]), A_ub=[[-2, 1]], b_ub=0, bounds=[(0, 3), (1, 1)])
    assert jaxmp.solve(problem).fun == 0 and jaxmp.solve(problem.replace(integrality=1)).fun == pytest.approx(
        2
    )


def test_large_integers_are_exactly_whole():
    f = SumOfProducts(np.eye(2), [-1e9 - 0.3, -12345.6], np.eye(2), [-1e9 - 0.3, -12345.6])
    result = jaxmp.solve(Problem(f, bounds=[(1e9 - 50.5, 1e9 + 50), (0, 1e5)], integrality=1))
    assert result.success and result.x.tolist() == [1e9, 12346]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bounds": [(0, 1), (0.2, 0.8)], "integrality": 1}, r"bounds[1], of an integer"),
        ({"A_eq": [[2, -2]], "b_eq": 1, "integrality": 1}, "No point satisfies"),
        ({"A_ub": [[4, 0], [-4, 0]], "b_ub": [3, -1], "integrality": 1}, "No point satisfies"),
        ({"quadratic_constraints": QuadraticConstraint(XY, 2, 1)}, "quadratic_constraints[0] is 1 below"),
        ({"quadratic_constraints": QuadraticConstraint(XY, 2), "bounds": (-1, 1)}, "No point satisfies"),
        (
            {"quadratic_constraints": QuadraticConstraint(Quadratic(np.eye(2), 1), ub=-1.1), "bounds": FREE},
            "No point",
        ),
    ],
)
def test_infeasible_models(changes, cause):
    result = jaxmp.solve(Problem(Linear([1, 1]), **changes))
    assert result.status is Status.INFEASIBLE and cause in result.message


def test_rays_keep_the_integers_whole_and_the_quadratic_limits():
    steps = jaxmp.solve(Problem(Linear([-1, 0]), A_eq=[[3, -7]], b_eq=1, integrality=1))
    assert steps.status is Status.UNBOUNDED and steps.ray.tolist() == [7, 3] and steps.x @ [3, -7] == 1
    curved = jaxmp.solve(Problem(Linear([-1, 2]), quadratic_constraints=QuadraticConstraint(XY, lb=1)))
    assert curved.status is Status.UNBOUNDED and np.prod(curved.x + 1e6 * curved.ray) >= 1


def test_open_regions_are_solved_or_said_to_be_undecided():
    hyperbola = Problem(Linear([1, 4]), quadratic_constraints=QuadraticConstraint(XY, lb=1))
    assert jaxmp.solve(hyperbola).fun == pytest.approx(4)
    parabola = QuadraticConstraint(Quadratic([[2, 0], [0, 0]], [0, -1]), ub=0)  # x² ≤ y
    assert jaxmp.solve(
        Problem(Linear([-2, 1]), bounds=FREE, quadratic_constraints=parabola)
    ).fun == pytest.approx(-1)
    along_a_curve = jaxmp.solve(Problem(Linear([-1, 0]), quadratic_constraints=parabola))
    assert along_a_curve.status is Status.NUMERICAL and "region is unbounded" in along_a_curve.message


def test_stacks_lists_and_transforms():
    def best(limit, integrality=(1, 0)):
        area = QuadraticConstraint(XY, ub=limit)
        return Problem(
            Linear([2, 1]),
            bounds=(0, 3.5),
            quadratic_constraints=area,
            integrality=integrality,
            maximize=True,
        )

    limits = np.array([1.5, 3, 6])
    assert jaxmp.solve_batch(best(limits)).fun == pytest.approx(6 + limits / 3)
    assert jax.jit(jax.vmap(jax.grad(lambda limit: jaxmp.solve(best(limit)).fun)))(limits) == pytest.approx(
        [1 / 3] * 3
    )
    plain = Problem(Linear([2, 1]), bounds=(0, 3.5), maximize=True)
    assert jaxmp.solve_batch([plain, plain.replace(integrality=1)]).fun == pytest.approx([10.5, 9])


@pytest.mark.parametrize("method", ["piecewise", "branch-reduce", "outer-space"])
def test_the_published_methods_say_what_they_need(method):
    with pytest.raises(
        ValueError, match=r'continuous variables and no quadratic constraints. Use "auto" or "chord"'
    ):
        jaxmp.solve(models.knapsack(2, 5, 0), method=method)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Problem(XY, integrality=[0, 2]), r"integrality\[1\] must be 0 \(continuous\) or 1"),
        (lambda: Problem(XY, integrality=[0, 1, 1]), "integrality must be one number or 2"),
        (lambda: jax.jit(lambda marks: Problem(XY, integrality=marks))(np.ones(2)), "cannot be traced"),
        (lambda: QuadraticConstraint(Product([1, 1])), "use ProductConstraint"),
        (
            lambda: Problem(Linear([1]), quadratic_constraints=QuadraticConstraint(XY)),
            r"\[0\].function.C must have 1",
        ),
        (lambda: Problem(XY, quadratic_constraints=[XY]), "must be a QuadraticConstraint"),
        (
            lambda: Problem(XY, quadratic_constraints=QuadraticConstraint(XY, np.nan)),
            r"quadratic_constraints\[0\].lb is nan",
        ),
        (
            lambda: Problem(XY, quadratic_constraints=QuadraticConstraint(Linear([1, np.inf]))),
            r"\[0\].c\[1\] is inf",
        ),
        (lambda: Problem(Linear([1, np.nan])), r"^c\[1\] is nan"),
        (lambda: Linear(3), "c must have one entry per variable"),
        (lambda: Problem(XY, A_ub=[[1, 1]], b_ub=[1, 2, 3]), r"to stack 3 instances .* the shape \(3, 1\)"),
        (lambda: Problem(Product([2, 0], -1), bounds=(0, 3), integrality=1), "goes negative"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        jaxmp.solve(build())


def test_replace_changes_only_what_it_is_given():
    problem = models.haverly(1).replace(name="pool", integrality=[1] + [0] * 6)
    changed = problem.replace(b_ub=[600, 200])
    assert (changed.name, changed.integrality, changed.maximize) == ("pool", (1, 0, 0, 0, 0, 0, 0), True)
    assert problem.b_ub[0] == 100 and jaxmp.solve(changed).fun == pytest.approx(600)
    with pytest.raises(TypeError, match="no argument 'b'"):
        problem.replace(b=1)


@pytest.mark.parametrize("seed", range(24))
def test_integers_with_wide_ranges_and_tiny_prices(seed):
    """Open some of six plants. Each then makes up to `most` items, which share one resource."""
    rng, most = np.random.default_rng(seed), 10.0 ** (5 + seed % 8)
    sizes, uses, margin = 2.0 * rng.integers(2, 9, 6), rng.uniform(0.5, 2, 6), 10 ** rng.uniform(-4, -1)
    costs, prices = sizes + margin * rng.random(6), margin * rng.random(6) / most
    needed, resource, none = sizes.sum() // 4 * 2 + 1, most * rng.uniform(1, 3), np.zeros(6)
    rows = [np.append(-sizes, none), np.append(none, uses), *np.hstack([-most * np.eye(6), np.eye(6)])]
    bounds = [(0, 1)] * 6 + [(0, most)] * 6
    problem = Problem(Linear([*costs, *-prices]), A_ub=rows, b_ub=[-needed, resource, *none], bounds=bounds)

    def greedy(opened):
        left, total = resource, costs @ opened
        for i in np.argsort(-prices / uses):
            made = min(left // uses[i], most * opened[i])
            left, total = left - uses[i] * made, total - prices[i] * made
        return total

    best = min(greedy(opened) for opened in itertools.product((0, 1), repeat=6) if sizes @ opened >= needed)
    result = jaxmp.solve(problem.replace(integrality=1))
    assert result.success and result.bound <= best and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_planes_under_products_close_an_open_region(seed):
    """A limit on positive products of variables that are at least 1, with some signs flipped."""
    rng = np.random.default_rng(seed)
    signs, Q = rng.choice([-1, 1], 3), np.triu(rng.uniform(0.2, 2, (3, 3)), 1)
    limit = QuadraticConstraint(Quadratic(2 * Q * np.outer(signs, signs)), ub=Q.sum() * rng.uniform(1.1, 9))
    objective, bounds = Linear(signs * rng.uniform(0.5, 2, 3)), np.sort(signs[:, None] * [1, np.inf])
    problem = Problem(objective, bounds=bounds, quadratic_constraints=limit, maximize=True)
    result, peer = jaxmp.solve(problem), scip.solve(problem.replace(bounds=np.clip(bounds, -500, 500)))
    assert result.success and result.fun == pytest.approx(peer.value, rel=1e-5)


def test_a_ray_that_descends_only_from_some_whole_points():
    problem = Problem(SumOfProducts([-1, 0], 2, [0, 1], 0), bounds=[(0, 4), (0, None)], integrality=1)
    result = jaxmp.solve(problem)
    assert result.status is Status.UNBOUNDED and result.x[0] in (3, 4) and result.ray.tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(3))
def test_a_large_tree_is_searched_again_with_presolve(seed, monkeypatch):
    monkeypatch.setattr("jaxmp.lp.milp.program._SMALL_TREE", 1)
    rng = np.random.default_rng(seed)
    A, points = rng.integers(20, 99, (3, 16)), np.array(list(itertools.product((0, 1), repeat=16)))
    values, limits = A.sum(axis=0) + rng.random(16), A.sum(axis=1) // 2
    problem = Problem(Linear(values), A_ub=A, b_ub=limits, bounds=(0, 1), integrality=1, maximize=True)
    result, best = jaxmp.solve(problem), (points[(points @ A.T <= limits).all(axis=1)] @ values).max()
    assert result.success and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("sizes", "whole"), [((318, 975), (293, 184)), ((189, 701), (143, 708))])
def test_an_exact_fit_is_found_where_a_constant_cancels_large_values(sizes, whole):
    room = np.dot(sizes, whole)
    result = jaxmp.solve(
        Problem(Linear(sizes, -room), A_ub=[sizes], b_ub=[room], integrality=1, maximize=True)
    )
    assert result.success and result.fun == 0


def test_a_point_that_runs_off_to_infinity_leads_to_no_false_refusal():
    """No numerator can be 0, since x₂ ≥ 1. The objective tends to 0 along a curve, so nothing is proved."""
    verdict = check("bilinear", 851968, rescaled=False)
    assert verdict.finding != "wrong", verdict
