"""A `Function` against JAX's own values and derivatives, and what it refuses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxmp

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(4, 4)), RNG.uniform(0.5, 2, 4), RNG.uniform(0.5, 2, 4)
FORMULAS = {
    "arithmetic": lambda x, b: (A @ x - b) * x / (b + x) - 1 / b,
    "einsum": lambda x, b: jnp.einsum("i,ij,j,k->k", x, A, x * b, x) + jnp.trace(jnp.outer(x, b)),
    "reductions": lambda x, b: jnp.stack(
        [x.prod(), (x * b).mean(), jnp.var(x), jnp.outer(x, b).max(0).min()]
    ),
    "running": lambda x, b: jnp.cumsum(x * b)[::-1] * jnp.cumprod(x) + jnp.diff(x, append=1.0),
    "indexing": lambda x, b: (
        x[np.array([3, 0])] * x.reshape(2, 2).T[1] + jnp.tile(x, 2)[5:7] + jnp.roll(x, 1)[:2]
    ),
    "updates": lambda x, b: x.at[1].set(x[0] ** 2).at[np.array([2, 2])].add(b[:2] * x[3]) + jnp.pad(x[:2], 1),
    "choices by the data": lambda x, b: (
        jnp.where(b > 1, x**2, -x)[jnp.argsort(b)] + jnp.where(B > 1, jnp.log(x), 0)
    ),
    "powers": lambda x, b: x**b + b**x + x**-3 + jnp.sqrt(x) + jax.lax.rsqrt(x) + x ** x[0],
    "exponentials": lambda x, b: (
        jnp.exp2(x) + jnp.expm1(x * b) + jnp.log10(x) + jnp.log1p(x) + jax.nn.sigmoid(x)
    ),
    "soft maxima": lambda x, b: jax.nn.logsumexp(A * x, axis=1) + jax.nn.softplus(x - b) + jax.nn.softmax(x),
    "kinks": lambda x, b: abs(A @ x) + jnp.clip(x, 0.8, b + 0.5) + jax.nn.relu(x - 1) + jnp.hypot(x, b),
    "norms": lambda x, b: jnp.array([jnp.linalg.norm(x - b, order) for order in (1, 2, 3, np.inf)]),
    "entropy": lambda x, b: jax.scipy.special.xlogy(x, x / b),
    "any work on the data": lambda x, b: jnp.linalg.solve(A + jnp.diag(b), jnp.sin(b)) @ jax.jit(jnp.exp)(x),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_derivatives_are_jaxs_own(name):
    f = FORMULAS[name]
    function = pickle.loads(pickle.dumps(jaxmp.Function(f, 4, (B,))))
    weights, at = RNG.normal(size=function.graph.outputs), function.evaluation(X)

    def total(x):
        return weights @ f(x, B).ravel()

    with jax.enable_x64(True):
        value, gradient, hessian = jax.jit(lambda x: (f(x, B), jax.grad(total)(x), jax.hessian(total)(x)))(X)
    assert function.shape == value.shape and at.values == approx(np.ravel(value), rel=1e-12)
    assert weights @ at.of_rows(at.outputs) == approx(np.asarray(gradient), rel=1e-9)
    assert at.hessian_times(weights, np.eye(4)) == approx(np.asarray(hessian), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: jnp.sin(x).sum(), "take sin"),
        (lambda x: jnp.where(x > 0, x, 0).sum(), "take gt"),
        (lambda x: jnp.sort(x)[0], "take sort"),
        (lambda x: x.astype(int).sum(), "use integrality"),
        (lambda x: x[0] / 0, "divides by 0"),
        (lambda x: x[0] if x[1] > 0 else 0, "asks for the value"),
        (lambda x: np.exp(x).sum(), "asks for the value"),
    ],
)
def test_a_refusal_names_the_operation_and_its_line(f, cause):
    with pytest.raises(ValueError, match=rf"{cause}.*") as refusal:
        jaxmp.Function(f, 2)
    assert f"test_tracing.py:{f.__code__.co_firstlineno}" in str(refusal.value)


def test_it_is_traced_again_only_for_new_shapes_or_a_changed_closure():
    shift, traces = np.array([1.0]), []

    class Counter:  # which the function's key does not look into
        add = staticmethod(traces.append)

    def f(x, a):
        Counter.add(1)
        return (x[0] - a.sum() - shift[0]) ** 4

    def solved(a):
        return jaxmp.minimize(f, [(-9, 9)], args=(np.array(a),)).x[0]

    assert [solved([1.0]), solved([2.0])] == approx([2, 3], abs=0.05) and len(traces) == 1
    shift[0] = 4
    assert [solved([2.0]), solved([1.0, 2.0])] == approx([6, 7], abs=0.05) and len(traces) == 3


def test_tracing_is_in_float64():
    result = jaxmp.minimize(lambda x, a: abs(x[0] - (a + 0.1)), [(0, 2e8)], args=(1e8,))
    assert result.x[0] == approx(1e8 + 0.1, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jaxmp.Problem(jaxmp.Function(lambda x: x, 2)), "one number"),
        (lambda: jaxmp.Problem(lambda x: x[0]), "wrap it in Function"),
        (lambda: jaxmp.Function(lambda x: x[0], 0), "n must be"),
        (lambda: jaxmp.Function(lambda x: None, 1), "must return an array"),
        (lambda: jaxmp.Constraint(jaxmp.Function(lambda x: x, 2), lb=[1, 2, 3]), "fit the function's shape"),
        (
            lambda: jaxmp.Problem(jaxmp.Linear([1]), constraints=jaxmp.Constraint(jaxmp.Function(sum, 2))),
            "has 2 variables",
        ),
        (lambda: jaxmp.minimize(sum, (0, 1)), "a .lower, upper. pair for each"),
        (lambda: jaxmp.minimize(sum, [(0, 1)], constraints={"type": "eq"}), "must be a Constraint"),
        (lambda: jaxmp.minimize(lambda x, a: x[0] ** 3 / a, [(0, 1)], args=(0.0,)), "coefficient inf"),
        (
            lambda: jaxmp.minimize(lambda x, a: jnp.log(a * x[0]) + x[0], [(0, 1)], args=(0.0,)),
            "coefficient -inf",
        ),
        (lambda: jaxmp.minimize(lambda x: jnp.exp(x[0]), [(0, 1)], method="piecewise"), "does not apply"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
