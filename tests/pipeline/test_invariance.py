"""Restating a problem changes neither its status nor its answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.instances.ordinary import in_other_units
from jaxmp import Problem, Product, ProductConstraint, Quadratic, Status, SumOfProducts, solve

N = 3
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)


def product(rng, p):
    return Product(rng.uniform(0, 1, (p, N)), rng.uniform(0.1, 1, p), rng.uniform(-1, 2, p))


@st.composite
def problems(draw, kinds=("product", "sum", "quadratic")):
    rng, kind = draw(generators), draw(st.sampled_from(kinds))
    C, D, e, g = rng.normal(size=(2, N)), rng.normal(size=(2, N)), rng.normal(size=2), rng.normal(size=2)
    objectives = {
        "product": product(rng, 3),
        "sum": SumOfProducts(C, e, D, g),
        "quadratic": Quadratic(rng.normal(size=(N, N)), C[0]),
    }
    A, f, boxed = rng.normal(size=(3, N)), product(rng, 2), draw(st.booleans())
    constraints = [ProductConstraint(f, ub=np.prod((f.C.sum(axis=1) + f.d) ** f.gamma))]
    return Problem(
        objectives[kind],
        A_ub=A,
        b_ub=A.sum(axis=1) + rng.uniform(-0.5, 1, 3),
        bounds=(0, 2 if boxed else None),
        product_constraints=constraints if boxed and draw(st.booleans()) else (),
        maximize=draw(st.booleans()),
    )


def assert_same(problem, restated, shift=0.0):
    first, second = solve(problem), solve(restated)
    assert first.status == second.status
    assert first.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
    if first.success and isinstance(problem.objective, Product):
        assert second.log_fun - shift == pytest.approx(first.log_fun, abs=1e-6)
    elif first.success:
        assert second.fun / np.exp(shift) == pytest.approx(first.fun, rel=1e-6, abs=1e-6)


@settings(quick, max_examples=36)
@given(problems(), generators)
def test_units_of_rows_columns_factors_and_objective(problem, rng):
    restated, _, shift = in_other_units(problem, rng)
    assert_same(problem, restated, shift)


@quick
@given(problems(), generators)
def test_permuted_duplicated_and_redundant_rows(problem, rng):
    mixtures = np.vstack([np.eye(3), np.eye(3)[rng.integers(3, size=2)], rng.random((2, 3)), np.zeros(3)])
    mixtures = rng.permutation(mixtures)
    assert_same(problem, problem.replace(A_ub=mixtures @ problem.A_ub, b_ub=mixtures @ problem.b_ub))


@quick
@given(problems(kinds=["product"]), generators)
def test_repeated_and_constant_factors_and_zero_exponents(problem, rng):
    f, share = problem.objective, rng.uniform(-1, 2)
    C = np.vstack([f.C, 3 * f.C[0], np.zeros(N), -np.ones(N)])  # the last one is negative, but unused
    gamma = [share * f.gamma[0], *f.gamma[1:], (1 - share) * f.gamma[0], 2, 0]
    restated = problem.replace(objective=Product(C, [*f.d, 3 * f.d[0], 5, 0], gamma))
    assert_same(problem, restated, gamma[3] * np.log(3) + 2 * np.log(5))


@quick
@given(problems(), st.integers(0, N - 1), st.floats(0, 2))
def test_a_fixed_variable_is_an_equality(problem, i, value):
    value, bounds = round(value, 3), problem.bounds.copy()
    bounds[i] = value
    assert_same(problem.replace(bounds=bounds), problem.replace(A_eq=np.eye(N)[i], b_eq=[value]))


@quick
@given(problems())
def test_no_rows_are_as_good_as_void_ones(problem):
    bare = problem.replace(A_ub=None, b_ub=None)
    assert_same(bare, problem.replace(b_ub=np.inf))
    assert_same(bare, problem.replace(A_ub=-np.ones(N), b_ub=[1]))


@quick
@given(problems(), generators)
def test_a_region_of_one_point(problem, rng):
    x, E = rng.uniform(0.1, 2, N), rng.normal(size=(N, N))
    bare = problem.replace(A_ub=None, b_ub=None, product_constraints=())
    by_bounds = bare.replace(bounds=np.stack([x, x], axis=1))
    assert (solve(by_bounds).x == x).all()
    assert_same(by_bounds, bare.replace(A_eq=E, b_eq=E @ x))
    simplex = np.vstack([E, -E.sum(axis=0)])
    assert_same(by_bounds, bare.replace(A_ub=simplex, b_ub=simplex @ x))
