"""Optima that are known in closed form, and random expression trees against dense sampling."""

import concurrent.futures
import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

import jaxmp
from experiments.instances.formulas import draw
from experiments.judges import formulas
from jaxmp import Constraint, Function, Problem, Status
from jaxmp.form.factorable.propagation import narrowed, propagator_of
from jaxmp.form.factorable.relaxation import Relaxation
from jaxmp.form.factorable.unary import SLOTS
from jaxmp.pipeline import steps
from jaxmp.pipeline.cases import factorable
from tests.form.test_factorable import boxes_around, holds

RNG = np.random.default_rng(1)
A, B, C = RNG.normal(size=(7, 3)), RNG.normal(size=7), RNG.uniform(size=(4, 5))
FREE, SIMPLEX = (None, None), LinearConstraint(np.ones(3), 1, 1)


def camel(v):
    x, y = v
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def least_deviations(A, b):
    rows = np.block([[A, -np.eye(len(b))], [-A, -np.eye(len(b))]])
    return linprog(np.append(np.zeros(3), np.ones(len(b))), rows, np.append(b, -b), bounds=FREE).fun


# The function, its bounds, other arguments, the optimum, and a ceiling on the nodes.
KNOWN = {
    "six humps, without bounds": (camel, [FREE] * 2, {}, -1.0316284535, 600),
    "an odd power": (lambda x: x[0] ** 5 - 5 * x[0], [(-1.5, 2)], {}, -4, 30),
    "least deviations": (lambda x: abs(A @ x - B).sum(), [FREE] * 3, {}, least_deviations(A, B), 1),
    "least squares by a norm": (
        lambda x: jnp.linalg.norm(A @ x - B),
        [FREE] * 3,
        {},
        np.linalg.lstsq(A, B)[1][0] ** 0.5,
        1,
    ),
    "entropy": (
        lambda x: x @ jnp.log(x) + A[0] @ x,
        [(0, 1)] * 3,
        {"constraints": SIMPLEX},
        -np.log(np.exp(-A[0]).sum()),
        1,
    ),
    "a soft maximum": (jax.nn.logsumexp, [(-800, 800)] * 3, {"constraints": SIMPLEX}, 1 / 3 + np.log(3), 1),
    "a geometric program": (
        lambda x: 40 / x.prod() + x @ (jnp.roll(x, 1) * np.array([20, 10, 40])),
        [(0, None)] * 3,
        {},
        100,
        1,
    ),
    "a geometric mean": (lambda x: x.sum() - 6 * jnp.prod(x**0.25), [(0, 99)] * 3, {}, -(1.5**4), 1),
    "the farthest corner": (lambda x: -abs(x - 0.2).sum(), [(-1, 1)] * 3, {}, -3.6, 20),
    "beside a pole": (lambda x: 1 / x[0] + x[0] ** 2, [(0, 1)], {}, 3 / 4 ** (1 / 3), 1),
    "a pole between integers": (
        lambda x: 1 / (x[0] - 2) + x[0] / 9,
        [(-4, 5)],
        {"integrality": 1},
        -8 / 9,
        20,
    ),
    "a quotient's pole between integers": (
        lambda x: jnp.exp(x[0]) / (x[0] - 1),
        [(-3, 5)],
        {"integrality": 1},
        -1,
        20,
    ),
    "an exponential that overflows": (
        lambda x: jnp.exp(x[0]) - 1000 * x[0],
        [(0, 800)],
        {},
        1000 - 1000 * np.log(1000),
        1,
    ),
    "a mean of a size": (
        lambda x: x[0] ** 2 - jnp.sqrt(abs(x[0]) * (x[1] + 1)),
        [(-5, 5), (1, 4)],
        {"integrality": 1},
        1 - 5**0.5,
        30,
    ),
    "a sign that a later domain gives": (
        lambda x: (q := (x[0] + 1) ** 2) * 0 - 0.43 * jnp.sqrt(x[0]) + q**0.25 - 0.06 * x[0],
        [(-3, 99)],
        {},
        4.06 - 0.43 * 99**0.5,
        200,
    ),
    "a line that outgrows a root": (
        lambda x: x[0] - jnp.sqrt(x[0]),
        [(100, None)],
        {"integrality": 1},
        90,
        5,
    ),
    "the edge of a domain": (lambda x: jnp.sqrt(1 - x @ x) - x[0], [(-2, 2)] * 2, {}, -1, 60),
    "a limit that is never reached": (lambda x: -x[0] * jnp.log(x[0]) + x[0], [(0, 1)], {}, 0, 60),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_optimum(name):
    f, bounds, arguments, optimum, nodes = KNOWN[name]
    result = jaxmp.minimize(f, bounds, **arguments)
    assert result.success and result.fun == approx(optimum, rel=2e-6, abs=2e-6) and np.isnan(result.log_fun)
    assert result.bound <= optimum + 1e-9 * abs(optimum) and result.stats.nodes <= nodes
    with jax.enable_x64(True):
        assert float(f(jnp.asarray(result.x))) == approx(result.fun, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize(
    ("f", "bounds", "statuses", "bound"),
    [
        (lambda x: jnp.log(x[0] - 2) + x[0], [(-1, 1)], {Status.INFEASIBLE}, np.inf),
        (lambda x: 0 * jnp.log(x[0]) + x[0], [(-1, 0)], {Status.INFEASIBLE}, np.inf),
        (lambda x: 1 / x[0], [(-3, 0)], {Status.UNBOUNDED}, -np.inf),
        (lambda x: jnp.log(x[0]), [(0, 1)], {Status.UNBOUNDED}, -np.inf),
        (lambda x: jnp.exp(x[0]) - x[1], [(0, 1), (0, None)], {Status.UNBOUNDED}, -np.inf),
        (lambda x: 1 / x[0] + x[0] ** 2, [(-1, 1)], {Status.UNBOUNDED, Status.NUMERICAL}, -np.inf),
        (lambda x: jnp.log(-jnp.expm1(-jnp.exp(x[0]))), [(-50, -40)], {Status.NUMERICAL}, -np.inf),
        (lambda x: x[0] - jnp.exp(x[0]), [(0, 800)], {Status.NUMERICAL}, -np.inf),
    ],
)
def test_without_an_optimum_the_status_is_honest(f, bounds, statuses, bound):
    result = jaxmp.minimize(f, bounds, node_limit=2000)
    assert result.status in statuses and result.bound == bound


def test_random_expression_trees_are_not_beaten_by_sampling():
    verdicts = {seed: formulas.judge(seed, None, with_peer=False) for seed in range(2, 25)}
    assert {seed: each for seed, each in verdicts.items() if each.finding != "checked"} == {}


@pytest.mark.parametrize("first", [0, 40])
def test_the_form_of_a_random_tree_keeps_its_feasible_points(first, monkeypatch):
    """A good incumbent would hide a bad bound, so this takes the form before any search."""
    lowered, checked = [], 0

    def keep(searcher, problem, chart, region, logs, functions, form):
        lowered.append((chart, form))
        raise KeyboardInterrupt

    monkeypatch.setattr(factorable, "_searched", keep)
    monkeypatch.setattr(steps, "recognised", lambda *_: None)
    for seed in range(first, first + 40):
        model, rng = draw(seed), np.random.default_rng(seed)
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            jaxmp.solve(formulas.problem_of(model))
        points = formulas._inside(model, rng.uniform(*model.bounds.T, (20, len(model.bounds))).T)
        for chart, form in (lowered.pop() for _ in lowered[:]):
            with np.errstate(all="ignore"):
                for x in points.T[np.abs(formulas._values(model, points)) < 1e6][:3]:
                    checked += survives(form, form.lifted(chart.from_point(chart.scaling.from_user(x))), rng)
    assert checked > 40


def survives(form, v, rng):
    if not np.abs(v).max() < 1e6:
        return False
    for box in boxes_around(v, form, rng, count=3):
        box = narrowed(propagator_of(form), box, np.inf, passes=8)
        assert holds(box, v)
        rows = Relaxation(form).rows(box, v + rng.normal(size=(SLOTS, len(v))))
        values, noise = rows.A @ v, 1e-9 * (1 + abs(rows.A) @ np.abs(v))
        assert (rows.row_lower - noise <= values).all() and (values <= rows.row_upper + noise).all()
    return True


def test_constraints_have_marginals_in_their_order_beside_the_older_lists():
    def solved(limits):
        pair = Function(lambda x: jnp.array([x[0] * jnp.exp(x[1]), abs(x[2] - 1) + x[2] ** 3]), 4)
        constraints = [
            Constraint(jaxmp.Product([[1, 0, 0, 0], [0, 0, 0, 1]], 1), lb=limits[0]),
            Constraint(pair, [limits[1], -np.inf], [np.inf, limits[2]]),
            Constraint(jaxmp.Linear([1, 1, 1, 1]), ub=limits[3]),
        ]
        disc = jaxmp.QuadraticConstraint(jaxmp.Quadratic(2 * np.eye(4)), ub=99)
        return jaxmp.solve(
            Problem(
                jaxmp.Linear([1, 1, -1, 1]),
                constraints=constraints,
                quadratic_constraints=disc,
                bounds=(0, 3),
            )
        )

    limits, moves = np.array([5.0, 3.0, 4.0, 20.0]), 1e-4 * np.eye(4)
    result = solved(limits)
    slopes = [(solved(limits + step).fun - solved(limits - step).fun) / 2e-4 for step in moves]
    assert (
        result.constraints.marginals == approx(slopes, abs=1e-5)
        and np.count_nonzero(result.constraints.marginals) == 3
    )
    assert (
        result.constraints.residual[3] == approx(20 - result.x.sum())
        and len(result.quadratic_constraints.marginals) == 1
    )


def test_minimize_takes_scipys_arguments():
    limits = (
        NonlinearConstraint(lambda x: [x[0] * x[1], x[0] ** 3], [2, -np.inf], [np.inf, 30]),
        Bounds(0, [2.5, 9]),
    )
    result = jaxmp.minimize(
        lambda x, a: a * x[0] + x[1],
        Bounds([0, 0], 9),
        args=(0.1,),
        constraints=limits,
        integrality=[True, False],
    )
    assert result.x == approx([2, 1]) and len(result.constraints.residual) == 4
    with pytest.raises(TypeError, match="no option 'seed'"):
        jaxmp.minimize(sum, [(0, 1)], seed=1)


@pytest.mark.parametrize(
    ("f", "same", "in_logarithms"),
    [
        (
            lambda x: jnp.prod((C @ x + 0.1) ** np.array([1, -2, 0.5, 1])),
            jaxmp.Product(C, 0.1, [1, -2, 0.5, 1]),
            False,
        ),
        (
            lambda x: jnp.log(1 + C[:2] @ x / (C[2:] @ x + 1)).sum(),
            jaxmp.Product([*(C[:2] + C[2:]), *C[2:]], 1, [1, 1, -1, -1]),
            True,
        ),
        (lambda x: (C[:2] @ x - 1) @ (C[2:] @ x - 2), jaxmp.SumOfProducts(C[:2], -1, C[2:], -2), False),
    ],
)
def test_a_class_in_disguise_is_searched_as_that_class(f, same, in_logarithms):
    rows = {"A_ub": -np.ones((1, 5)), "b_ub": [-2], "bounds": (0, 1)}
    ours, theirs = (jaxmp.solve(Problem(each, **rows)) for each in (Function(f, 5), same))
    assert ours.fun == approx(theirs.log_fun if in_logarithms else theirs.fun) and np.isnan(ours.log_fun)
    assert ours.bounders.keys() == theirs.bounders.keys() and ours.stats.nodes <= 1.5 * theirs.stats.nodes
    assert ours.ineqlin.marginals == approx(
        theirs.ineqlin.log_marginals if in_logarithms else theirs.ineqlin.marginals
    )


def test_a_product_whose_factors_change_sign_keeps_them():
    result = jaxmp.minimize(lambda x: x.prod(), [(-2, 1), (-1, 3), (1, 2)])
    assert result.success and result.fun == approx(-12)


def test_a_product_that_can_vanish_beside_a_formula():
    far = Constraint(Function(lambda x: abs(x[0] - x[1]), 2), lb=1)
    results = [
        jaxmp.solve(
            Problem(jaxmp.Product(np.eye(2)), constraints=far, A_ub=[[1, -4], [-4, 1]], b_ub=b, bounds=(0, 3))
        )
        for b in (9, 0)
    ]
    assert [result.fun for result in results] == approx([0, 4 / 9]) and all(
        result.success for result in results
    )


def test_batches_stacks_and_executors():
    def problem(a):
        return Problem(Function(lambda x, a: x[0] + a / x[0] ** 2, 1, (a,)), bounds=(0.1, 9))

    data = np.array([4.0, 13.5, np.nan, 32.0])
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        batches = (
            jaxmp.solve_batch(list(map(problem, data)), executor=threads),
            jaxmp.solve_batch(jax.vmap(problem)(data)),
        )
    for results in batches:
        assert results.x[[0, 1, 3], 0] == approx([2, 3, 4], rel=1e-5) and results[2].status is Status.INVALID


@pytest.mark.parametrize(
    "solved",
    [
        lambda b: jaxmp.minimize(lambda x, b: abs(A @ x - b).sum(), [(-9, 9)] * 3, args=(b,)).fun,
        lambda b: jaxmp.minimize(
            lambda x: abs(A @ x - b).max() + jnp.exp(x @ jnp.sin(b[:3])), [(-2, 2)] * 3
        ).x.sum(),
        lambda b: (
            jaxmp.minimize(
                lambda x: x[0] ** 0.5 + x[1],
                [(0, 9)] * 2,
                constraints=Constraint(
                    Function(lambda x, b: (1 + x[0]) * jnp.exp(b[0] ** 2 * x[1]), 2, (b,)), lb=3 + b[1]
                ),
            ).fun
        ),
    ],
    ids=["at kinks", "of x, by a closure", "of a constraint"],
)
def test_derivatives_are_those_of_finite_differences(solved):
    direction = np.random.default_rng(2).normal(size=7)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(solved)))(np.stack([B, 1.1 * B]))
    slope = (solved(B + 1e-4 * direction) - solved(B - 1e-4 * direction)) / 2e-4
    assert values[0] == approx(solved(B), rel=1e-5) and gradients[0] @ direction == approx(slope, rel=1e-3)
