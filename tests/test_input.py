"""What the constructors and `solve` accept, and how they refuse the rest."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import jaxmp
from jaxmp import Problem, Product, ProductConstraint, Quadratic, SumOfProducts, solve

C = [[1, 2], [3, 1]]
F = Product(C, 1)
ROWS = {"A_ub": [[-1, -1]], "b_ub": [-2]}
GOOD = Problem(F, **ROWS)

BAD = {
    r"C\[1, 0\] is nan": lambda: Problem(Product([[1, 2], [np.nan, 1]])),
    r"gamma\[1\] is inf": lambda: Problem(Product(C, 1, [1, np.inf])),
    r"A_eq\[0, 1\] is -inf": lambda: Problem(F, A_eq=sp.csr_array([[1, -np.inf]]), b_eq=[1]),
    r"b_ub\[0\] is nan": lambda: Problem(F, A_ub=[[1, 1]], b_ub=[np.nan]),
    r"bounds\[1, 0\] is nan": lambda: Problem(F, bounds=[(0, 1), (np.nan, 1)]),
    r"Q\[0, 0\] is nan": lambda: Problem(Quadratic([[np.nan]])),
    r"constant is inf": lambda: Problem(SumOfProducts(C, 0, C, 0, constant=np.inf)),
    r"product_constraints\[0\].ub is nan": lambda: Problem(
        F, product_constraints=[ProductConstraint(F, ub=np.nan)]
    ),
    r"C\[0, 1\] must be a real number.*2j": lambda: Product([[1, 2j]]),
    r"d\[1\] must be a real number.*'x'": lambda: Product(C, [1, "x"]),
    r"d\[0\] must be a real number.*None": lambda: Product(C, [None, 1]),
    r"C must be a rectangular": lambda: Product([[1, 2], [3]]),
    r"d must have 2 entries": lambda: Product(C, [1, 2, 3]),
    r"D must have the shape of C": lambda: SumOfProducts(C, 0, [[1, 2]], 0),
    r"Q must be square": lambda: Quadratic([[1, 2]]),
    r"A_ub must have 2 columns": lambda: Problem(F, A_ub=[[1]], b_ub=[1]),
    r"A_ub is given without b_ub": lambda: Problem(F, A_ub=C),
    r"bounds must be one .* or 2 pairs": lambda: Problem(F, bounds=[(0, 1)] * 3),
    r"objective must be": lambda: Problem(C),
    r"maximize must be": lambda: Problem(F, maximize="yes"),
    r"product_constraints\[0\] must be": lambda: Problem(F, product_constraints=[F]),
    r"problem must be a Problem": lambda: F,
    r"stack of 3.*solve_batch": lambda: Problem(Product(C, np.ones((3, 2)))),
    r"family must be one of": lambda: jaxmp.random_problem("box", 2, 2, 2, 0),
    r"n must be an integer": lambda: jaxmp.random_problem("mixed", 2, 2, 2.5, 0),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_data(cause):
    with pytest.raises(ValueError, match=cause):
        solve(BAD[cause]())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("tol", tol) for tol in (0, -1, np.nan, "1e-6")],
        *[("time_limit", -1), ("node_limit", 1.5), ("batch_size", 0), ("memory_limit", 0)],
        *[("method", "best"), ("device", "gpu"), ("progress", "yes"), ("callback", 3)],
        *[("x0", [1]), ("x0", [1, np.nan])],
    ],
)
def test_bad_option(name, value):
    with pytest.raises(ValueError, match=name):
        solve(GOOD, **{name: value})


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda a, dtype=dtype: np.array(a, dtype) for dtype in (np.int8, np.float16, np.float32, object)),
        lambda a: jnp.array(a, jnp.bfloat16),
        np.asfortranarray,
        sp.csr_matrix,
        sp.coo_array,
    ],
)
def test_any_real_array(convert):
    assert solve(Problem(Product(convert(C), 1), A_ub=convert(ROWS["A_ub"]), b_ub=[-2])).fun == pytest.approx(
        15
    )


@pytest.mark.parametrize(
    "bounds", [None, (0, np.inf), [(0, None), (0, 9)], scipy.optimize.Bounds(0, [7, np.inf])]
)
def test_bounds_as_linprog_takes_them(bounds):
    assert solve(Problem(F, **ROWS, bounds=bounds)).x.tolist() == [0, 2]


def test_problems_and_results_are_immutable_pytrees():
    given = np.array(C, float)
    problem = Problem(Product(given, 1), **ROWS)
    given[:] = np.nan
    result = solve(pickle.loads(pickle.dumps(jax.tree.map(jnp.asarray, problem))))
    assert jax.tree.map(np.asarray, result).fun == pytest.approx(15)
    assert "OPTIMAL" in repr(result) and "Product" in repr(problem)
    for frozen, field in ((problem, "maximize"), (result, "fun")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, field, True)


def test_a_negative_factor_in_a_constraint_gets_advice_that_constraints_allow():
    limit = jaxmp.ProductConstraint(Product([[1, 0], [1, -1]]), ub=1)
    with pytest.raises(ValueError, match=r"Factor 1 of product_constraints\[0\]") as refusal:
        jaxmp.solve(Problem(Product([[1, 1]], 1), bounds=(0, 2), product_constraints=[limit]))
    assert "SumOfProducts" not in str(refusal.value)


def test_crossed_bounds_and_limits_are_named():
    result = jaxmp.solve(Problem(Product([[1, 1]], 1), bounds=[(0, 1), (3, 2)]))
    assert result.status is jaxmp.Status.INFEASIBLE and "bounds[1]" in result.message
    limit = jaxmp.ProductConstraint(Product(np.eye(2)), lb=2, ub=1)
    result = jaxmp.solve(Problem(Product([[1, 1]], 1), product_constraints=[limit]))
    assert result.status is jaxmp.Status.INFEASIBLE and "product_constraints[0]" in result.message


def test_the_x_of_an_infeasible_instance_is_no_start():
    def problem(demand):
        return Problem(Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=[-demand], bounds=(0, 2))

    earlier = jaxmp.solve_batch([problem(1), problem(5)])
    assert np.isnan(earlier.x[1]).all()
    assert jaxmp.solve_batch([problem(1), problem(2)], x0=earlier.x).fun == pytest.approx([2, 3])
    assert jaxmp.solve(problem(2), x0=earlier.x[1]).fun == pytest.approx(3)
    assert jax.jit(lambda x0: jaxmp.solve(problem(2), x0=x0).fun)(earlier.x[1]) == pytest.approx(3)
