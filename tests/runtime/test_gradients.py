"""Derivatives of a solution, against finite differences and closed forms."""

import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit

from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, SumOfProducts, solve, solve_batch
from tests.paths import ROOT

pytestmark = pytest.mark.usefixtures("best_first_only")

STEP = 1e-4  # central differences are then good to about 1e-6, if x is good to 1e-10

# For each kind, seeds whose optimum lies in each of four places.
PLACES = ("vertex", "face", "vertex on a product's lb", "face on a product's ub")
SEEDS = {"product": (12, 92, 108, 76), "sum": (56, 45, 44, 26), "quadratic": (72, 94, 49, 102)}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


def example(kind, seed):
    """A feasible problem in four variables that has every array there is."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.uniform(-1, 1, shape)

    def product(p):
        C = draw(p, 4)
        return Product(C, 0.3 + abs(C).sum(axis=1), draw(p))

    objective = {
        "product": product(3),
        "sum": SumOfProducts(draw(2, 4), draw(2), draw(2, 4), draw(2), linear=draw(4) / 3, constant=1),
        "quadratic": Quadratic(draw(4, 4) + np.eye(4) / 2, draw(4) / 2, 1),
    }[kind]
    x, A_ub, A_eq, limited = draw(4) / 3, draw(2, 4), draw(1, 4), product(2)
    level = np.prod((limited.C @ x + limited.d) ** limited.gamma)
    return Problem(
        objective,
        A_ub=A_ub,
        b_ub=A_ub @ x + 0.3,
        A_eq=A_eq,
        b_eq=A_eq @ x,
        bounds=(-1, 1),
        product_constraints=[ProductConstraint(limited, level / 1.2, level * 1.2)],
        maximize=kind == "sum",
    )


def place_of(problem, x):
    (constraint,) = problem.product_constraints
    level = np.prod((constraint.product.C @ x + constraint.product.d) ** constraint.product.gamma)
    limits = [f" on a product's {end}" for end in ("lb", "ub") if np.isclose(level, getattr(constraint, end))]
    linear = np.isclose(abs(x), 1).sum() + np.isclose(problem.A_ub @ x, problem.b_ub).sum() + 1
    return ("vertex" if linear + len(limits) == 4 else "face") + "".join(limits)


def outputs(problem):
    result = solve(problem)
    logarithm = [result.log_fun] if isinstance(problem.objective, Product) else []
    return jnp.hstack([result.fun, *logarithm, result.x])


@jit
def jacobians(problem):
    return jax.jacfwd(outputs)(problem), jax.jacrev(outputs)(problem)


def difference(function, point, direction):
    ahead, behind = (
        function(jax.tree.map(lambda value, change, h=h: value + h * change, point, direction))
        for h in (STEP, -STEP)
    )
    return (ahead - behind) / (2 * STEP)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", SEEDS)
def test_both_modes_match_finite_differences_for_every_array(kind, place):
    problem = example(kind, SEEDS[kind][PLACES.index(place)])
    assert place_of(problem, solve(problem).x) == place
    arrays, structure = jax.tree.flatten_with_path(problem)
    forward, reverse = map(jax.tree.leaves, jacobians(problem))
    rng = np.random.default_rng(0)
    for i, (path, _) in enumerate(arrays):
        np.testing.assert_allclose(forward[i], reverse[i], atol=1e-10, err_msg=str(path))
    # Several arrays move at once, each in a random direction, so their errors cannot cancel.
    for group in np.array_split(range(len(arrays)), 3):
        changes = [rng.uniform(-1, 1, array.shape) * (i in group) for i, (_, array) in enumerate(arrays)]
        np.testing.assert_allclose(
            sum(np.tensordot(forward[i], changes[i], np.ndim(changes[i])) for i in group),
            difference(outputs, problem, structure.unflatten(changes)),
            rtol=2e-6,
            atol=1e-6,
            err_msg=str([arrays[i][0] for i in group]),
        )


def fair_shares(weights, budget, matrix=np.asarray):
    """Maximise x^w₁ y^w₂ z^w₃ with x + y + z <= budget. Each gets its weight's share."""
    objective = Product(matrix(np.eye(3)), gamma=weights)
    return Problem(objective, A_ub=matrix(np.ones((1, 3))), b_ub=budget, maximize=True)


def test_second_derivatives():
    def welfare(weights):
        return jnp.sum(weights * jnp.log(2 * weights / weights.sum()))

    weights = jnp.array([1.0, 2.0, 3.0])
    found = jit(jax.hessian(lambda weights: solve(fair_shares(weights, 2)).log_fun))(weights)
    np.testing.assert_allclose(found, jit(jax.hessian(welfare))(weights), rtol=1e-8)


def test_float32_with_sparse_data_and_a_product_that_overflows():
    def answers(weights):
        result = solve(fair_shares(weights, 600, sp.csr_array))
        return result.x[0] + result.log_fun, result.fun

    weights = np.array([10, 20, 30], np.float32)
    with jax.enable_x64(False):
        gradient, fun = jit(jax.grad(answers, has_aux=True))(weights)
    assert (fun, gradient.dtype) == (np.inf, np.float32)
    np.testing.assert_allclose(gradient, np.log(10 * weights) + np.array([50, -10, -10]) / 6, rtol=1e-5)


def test_a_linear_objective_with_x64_and_then_without():
    def best(limit):
        return solve(Problem(Linear([3, 1]), A_ub=[[2, 1]], b_ub=limit, bounds=(0, 2), maximize=True)).fun

    for x64, dtype in (True, np.float64), (False, np.float32):
        with jax.enable_x64(x64):
            slope = jit(jax.grad(best))(3.0)
        assert (slope, slope.dtype) == (1.5, dtype)


def edge(d, b_ub, top):
    """(x + d₁)(y + d₂) with x + y >= −b_ub and both in [0, top]."""
    return Problem(Product(np.eye(2), d), A_ub=[[-1, -1]], b_ub=b_ub, bounds=(0, top))


@functools.partial(jit, static_argnums=0)
def edge_slopes(mode, *data):
    def fun_and_x(*data):
        result = solve(edge(*data))
        return jnp.hstack([result.fun, result.x])

    return jnp.column_stack(mode(fun_and_x, argnums=(0, 1, 2))(*data))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "data",
    [([1, 2], -2, 0.5), ([np.nan, 2], -2, 9), ([-1, 2], -2, 9), ([0, 2], -2, 9)],
    ids=["infeasible", "nan", "negative factor", "zero factor"],
)
def test_nan_where_there_is_no_derivative(mode, data):
    assert np.isnan(edge_slopes(mode, *(np.array(part, float) for part in data))).all()


def test_at_a_tie_the_derivative_is_that_of_the_point_returned():
    d, b_ub, top = np.ones(2), np.array(-2.0), np.array(9.0)
    x = solve(edge(d, b_ub, top)).x
    assert sorted(x) == [0, 2]
    np.testing.assert_allclose(edge_slopes(jax.jacrev, d, b_ub, top)[0], [*(x + d)[::-1], -1, 0], atol=1e-12)


def test_at_a_degenerate_vertex_the_derivative_lies_between_the_one_sided_ones():
    # At (0, 2) three constraints bind. Lowering top costs 3 per unit, and raising it gains nothing.
    slopes = edge_slopes(jax.jacrev, np.array([1.0, 2.0]), np.array(-2.0), np.array(2.0))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[0, :2], [4, 1])
    assert -3 - 1e-9 <= slopes[0, 3] <= 1e-9
    # Moving the row and top together keeps the vertex, and there the derivative is exact.
    np.testing.assert_allclose(slopes[:, 3] - slopes[:, 2], [1, 0, 1], atol=1e-9)


def test_instances_that_are_masked_out_do_not_spoil_a_shared_gradient():
    def loss(d):
        results = solve_batch(edge(d, [[-2], [-50], [np.nan], [-3]], 9))
        return jnp.where(results.success, results.fun + results.x[:, 1], 0).sum()

    np.testing.assert_allclose(jit(jax.grad(loss))(jnp.array([1.0, 2.0])), [4 + 5, 1 + 1])


def test_a_limit_gives_a_value_but_no_derivative():
    value, slope = jit(jax.value_and_grad(lambda b: solve(edge([1, 2], b, 9), node_limit=0).fun))(-2.0)
    assert value >= 4
    assert np.isnan(slope)


def test_the_fitting_example_recovers_the_weights(capsys):
    with jax.enable_x64(False):
        names = runpy.run_path(str(ROOT / "examples" / "fit_with_optax.py"))
        np.testing.assert_allclose(names["fitted"], names["TRUE_WEIGHTS"], atol=0.01)
    assert "fitted weights" in capsys.readouterr().out
