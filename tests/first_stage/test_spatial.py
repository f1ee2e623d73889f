"""The compiled search with constraints, integers and formulas. Each structure compiles, so they are few."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from pytest import approx

import jaxmp
from experiments.instances import families
from experiments.judges import scip
from jaxmp import Constraint, Function, Problem, Product, ProductConstraint, Status
from jaxmp.first_stage import program, records, shapes
from jaxmp.first_stage.constants import without_constants
from jaxmp.first_stage.disguises import undisguised
from jaxmp.first_stage.spatial.form import form_of
from jaxmp.first_stage.spatial.layout import layout_of
from jaxmp.pipeline.options import Options
from jaxmp.runtime import alone, local
from jaxmp.runtime.transforms import worker

pytestmark = pytest.mark.usefixtures("compiled", "spatial_stage")

POOLS = [families.pooling(seed) for seed in range(64)]


def is_staged(results):
    return results.bounders["first stage"].closures == 1


def on_the_host(problem):
    return jaxmp.solve(problem, callback=lambda _: None)


def with_demands(problem, least):
    """Both products must be sold in at least that amount."""
    return problem.replace(bounds=[(0, None)] * 4 + [(least, None)] * 2 + [(1, 3)])


def test_pooling_agrees_with_scip_and_has_the_hosts_marginals():
    results = jaxmp.solve_batch(POOLS)
    assert results.success.all() and is_staged(results).all()
    assert results.fun[:20] == approx([scip.solve(each).value for each in POOLS[:20]], rel=1e-5, abs=1e-4)
    for problem, result in zip(POOLS[:5], results, strict=False):
        assert result.ineqlin.marginals == approx(on_the_host(problem).ineqlin.marginals, abs=1e-6)


def test_each_bad_instance_gets_its_own_answer():
    first, quality = POOLS[0], POOLS[0].quadratic_constraints
    other = jaxmp.SumOfProducts(np.eye(7)[4], 0, np.eye(7)[0], 0)  # it has entries that the others lack
    bad = [
        with_demands(first, 700),
        with_demands(first, 99).replace(b_ub=[100, 100]),
        first.replace(b_ub=[np.nan, 1]),
        first.replace(b_ub=[np.inf, 200], objective=jaxmp.Linear([-1, -9, 5, 0, 0, 0, 0])),
        first.replace(quadratic_constraints=[*quality[:2], jaxmp.QuadraticConstraint(other, ub=1)]),
    ]
    results = jaxmp.solve_batch(POOLS + bad)[len(POOLS) :]
    assert list(results.status[:3]) == [Status.INFEASIBLE, Status.INFEASIBLE, Status.INVALID]
    assert list(is_staged(results)) == [True, True, False, False, False]
    assert "A_ub" in results[0].message and results[1].message == on_the_host(bad[1]).message
    assert results[3].status != Status.OPTIMAL and results[4].fun == approx(on_the_host(bad[4]).fun)


def test_a_limit_leaves_a_point_and_a_valid_bound():
    exact, stopped = jaxmp.solve_batch(POOLS), jaxmp.solve_batch(POOLS, node_limit=6)
    assert 0 < is_staged(stopped).sum() < len(POOLS) and (stopped.bound >= exact.fun * (1 - 1e-9)).all()
    assert np.isfinite(stopped.fun).all() and (stopped.fun <= exact.bound + 1e-9).all()
    assert jaxmp.solve_batch(POOLS, x0=exact.x).fun == approx(exact.fun, rel=1e-6, abs=1e-6)


def test_a_lone_solve_gets_it_once_its_structure_has_come_often(monkeypatch):
    monkeypatch.setattr(alone, "LEAST_COUNT", 2)
    alone._solves.cache_clear()
    assert ["planes" in jaxmp.solve(each).bounders for each in POOLS[:3]] == [True, True, False]


def test_a_batch_waits_only_if_the_host_would_take_longer(monkeypatch):
    waits = []
    monkeypatch.setattr(local.Stage, "is_ready", lambda self, wait, count: waits.append(wait))
    shape = shapes.shape_of(POOLS[0], Options())
    for parts, count in (1, 64), (1, 1000), (32, 32):
        local.Local(Options(), parts)._new_stage(shape, POOLS[0], count)
    assert waits == [False, True, True]


def test_integers_under_a_product_constraint_against_enumeration():
    def problem(seed):
        limited = jaxmp.random_problem("opposed", 2, 0, 6, 100 + seed).objective
        limit = ProductConstraint(limited, ub=np.prod(limited.C.sum(axis=1) / 2 + limited.d) / 10)
        f = (plain := jaxmp.random_problem("opposed", 3, 2, 6, seed)).objective
        return plain.replace(
            objective=Product(f.C, f.d, [1, 2, -0.5]), product_constraints=limit, integrality=1
        )

    problems, points = list(map(problem, range(40))), np.array(list(itertools.product((0, 1), repeat=6)))
    results = jaxmp.solve_batch(problems)
    assert is_staged(results).all() and set(results.status) == {Status.OPTIMAL, Status.INFEASIBLE}
    for each, result in zip(problems, results, strict=True):
        f, [limit] = each.objective, each.product_constraints
        x = points[(points @ each.A_ub.T <= each.b_ub).all(axis=1)]
        x = x[(x @ limit.product.C.T + limit.product.d).prod(axis=1) <= limit.ub]
        assert result.log_bound == approx((np.log(x @ f.C.T + f.d) @ f.gamma).min(initial=np.inf), abs=1e-6)


def on_a_curve(a):
    """With every kind of operation, and an equality that leaves one direction."""

    def cost(x, a):
        return (
            jnp.log(1 + a[0] * x[0] / (x[1] + 1)) / (2 + x[0])
            + (x[0] - a[1]) ** 3
            + x[1] * jnp.log(x[1])
            + jnp.exp(-x[0] * x[1])
        )

    curve = Constraint(Function(lambda x: x[0] ** 2 + x[1] ** 1.5, 2), a[2], a[2])
    return Problem(Function(cost, 2, (a,)), bounds=(0, 2), constraints=curve)


def along_the_curve(a):
    u = np.linspace(0, a[2] ** 0.5, 200_001)[:-1]
    v = (a[2] - u**2) ** (2 / 3)
    return (np.log(1 + a[0] * u / (v + 1)) / (2 + u) + (u - a[1]) ** 3 + v * np.log(v) + np.exp(-u * v)).min()


def test_a_formula_and_its_derivatives_never_leave_the_device(monkeypatch):
    monkeypatch.setattr(worker, "call", None)
    data = np.random.default_rng(0).uniform([0.1, 0.2, 0.5], [1, 0.8, 2], (12, 3))

    def solved(a):
        result = jaxmp.solve(on_a_curve(a))
        return jnp.append(result.fun, result.x), result

    with jax.enable_x64(True):
        step = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True)))
        (slopes, results), (_, ahead), (_, behind) = (step(data + shift) for shift in (0, 1e-4, -1e-4))
    assert results.success.all() and np.array(results.fun) == approx(
        list(map(along_the_curve, data)), abs=1e-6
    )
    moves = np.column_stack([np.subtract(ahead.fun, behind.fun), np.subtract(ahead.x, behind.x)]) / 2e-4
    assert np.sum(np.array(slopes), axis=-1) == approx(moves, abs=1e-5)


def test_formulas_that_close_over_their_data_share_a_layout():
    def problem(seed):
        N, D = families.ratio_data(seed)
        return without_constants(
            Problem(Function(lambda x: families.sum_of_ratios(x, N, D) + (N[0] @ x) ** 2, 10))
        )

    one, other, x = problem(0), problem(1), np.linspace(0, 1, 10)
    assert layout_of(one) is layout_of(other) is not None
    with jax.enable_x64(True):
        value = jax.jit(lambda problem: form_of(problem, layout_of(one))[0].lifted(x)[-1])(other)
    N, D = families.ratio_data(1)
    assert value == approx(families.sum_of_ratios(x, N, D) + (N[0] @ x) ** 2)


def test_a_dense_quadratic_is_diagonalised_within_its_error():
    rng = np.random.default_rng(0)
    f, x = jaxmp.Quadratic(rng.normal(size=(9, 9)), rng.normal(size=9), 2), rng.normal(size=9)
    layout = layout_of(problem := Problem(f, integrality=1))
    with jax.enable_x64(True):
        value, error = jax.jit(
            lambda: ((form := form_of(problem, layout)[0]).lifted(x)[-1], form.errors[-1])
        )()
    assert layout.columns == 18 and abs(float(value) - f.at(x).value) <= float(error) * x @ x < 1e-10


def test_it_lowers_for_cuda_and_lanes_give_the_same_answers():
    shape, stack = (
        shapes.shape_of(POOLS[0], Options()),
        jax.tree.map(lambda *leaves: np.stack(leaves), *POOLS[:8]),
    )
    data = stack, np.full((1, shape.n), np.nan), shapes.allowed_for(shape, Options()), np.int32(8)
    with jax.enable_x64(True):
        traced = jax.jit(functools.partial(program.solve_stack, shape, 4)).trace(*data)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        staged = records.from_records(np.asarray(traced.lower().compile()(*data)), POOLS[0], shape)
    assert not any(word in text for word in ("lapack", "callback", "xla_cpu_small_call"))
    assert not staged.reason.any() and -staged.value == approx(jaxmp.solve_batch(POOLS).fun[:8], abs=1e-6)


def with_a_size(x):
    return jnp.log(1 + jnp.sqrt(x[0] ** 2) / x[1])


K = 1e8
TRAPS = {
    "a size in a ratio": (
        Problem(Function(with_a_size, 2), bounds=[(-1.5, 1), (2, 3)], maximize=True),
        np.log(1.75),
    ),
    "xlogy at the origin": (
        Problem(
            jaxmp.Linear([1, 1]),
            bounds=(0, 1),
            integrality=[0, 1],
            constraints=Constraint(
                Function(lambda x: jnp.stack([xlogy(*x), -jnp.exp(x[1] ** 2)]), 2), [-1, -2]
            ),
        ),
        0,
    ),
    "weights that cancel": (
        Problem(
            jaxmp.SumOfProducts([[K + 1, 0], [K, 0]], 0, [[0, K - 1], [0, -K]], 0, linear=[0.25, 0.25]),
            bounds=(0, 3),
            integrality=1,
        ),
        -7.5,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_rewrite_loses_no_optimum(name):
    problem, optimum = TRAPS[name]
    results = jaxmp.solve_batch([problem] * local.LEAST_COUNT)
    assert results.success.all() and results.fun == approx(optimum, abs=1e-6)


def test_a_pole_is_no_part_of_a_quadratic():
    problem = Problem(Function(lambda x: (x[0] - 0.5) ** 2 + 1 / (2 / x[1]), 2))
    assert isinstance(undisguised(problem).objective, Function)


def test_the_cut_off_never_rises_when_the_allowed_gap_shrinks():
    """At x = 0 the objective has no terms, so the gap is wider there than at a slightly better point."""
    f = jaxmp.Quadratic(
        [[2.8004, 0, 0], [0.7072, -0.0004, 0.1031], [0, -1.6421, -0.0102]], [0.003, -0.1343, -0.009]
    )
    A, b = np.array([[-0.32, 0.57, 0.25], [0.38, -0.16, -1.88], [-0.22, 0.77, -2.18]]), [0.79, 0.37, 0.44]
    points = np.array(list(itertools.product(range(-2, 3), repeat=3)), float)
    optimum = min(f.at(x).value for x in points[(points @ A.T <= b).all(axis=1)])
    problem = Problem(f, A_ub=A, b_ub=b, bounds=(-2, 2), integrality=1)
    assert (jaxmp.solve_batch([problem] * local.LEAST_COUNT, tol=0.1).bound <= optimum).all()
