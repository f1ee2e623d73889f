"""The squares of a quadratic form never exceed it, and large Hessians are decomposed or refused."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxmp
from jaxmp import Problem, Quadratic, Status
from jaxmp.base.arrays import dense
from jaxmp.base.budget import Budget
from jaxmp.lowering import spectrum

exact = np.vectorize(Fraction, otypes=[object])


def tridiagonal(n, diagonal):
    return sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("seed", range(20))
def test_small_curvatures_survive_beside_large_ones(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-3, 4, (3, 4)).astype(float)
    weights = np.array([2.0 ** rng.integers(20, 42), 1, -1])
    needs = spectrum.Needs(0.0, Budget(np.inf, np.inf))
    forms = (
        spectrum.of_hessian(2 * (rows.T * weights) @ rows, needs),
        spectrum.of_products(weights[:, None] * rows, rows, needs),
    )
    for _ in range(10):
        # Where the steep square is zero, the others are all that there is.
        x = rng.integers(-9, 10, 4)
        x = exact(x * (rows[0] @ rows[0]) - rows[0] * (rows[0] @ x))
        truth, size = exact(weights) @ (exact(rows) @ x) ** 2, x @ x
        for directions, curvatures, lost in forms:
            squares = exact(curvatures) @ (exact(dense(directions)) @ x) ** 2 - exact(lost) @ x**2
            assert -1e-12 * size <= truth - squares <= 1e-6 * size


def test_a_convex_tridiagonal_hessian_in_many_variables():
    Q, q = tridiagonal(20_000, 4.0), -np.ones(20_000)
    inside = scipy.sparse.linalg.spsolve(sp.csc_array(Q), -q)
    result = jaxmp.solve(Problem(Quadratic(Q, q), bounds=(0, 1)))
    assert result.success and result.fun == pytest.approx(q @ inside / 2, rel=1e-6)


def test_a_large_indefinite_block_is_refused_with_the_limit():
    problem = Problem(Quadratic(tridiagonal(100_000, 1.0)), bounds=(0, 1))
    with pytest.raises(ValueError, match=r"couples 100000 variables .* limit is 10000"):
        jaxmp.solve(problem)
    assert Status(int(jaxmp.solve_batch([problem]).status[0])) is Status.INVALID


def test_many_small_blocks_give_a_valid_bound_at_a_limit():
    # Each block is xy − x/4 − y/4, which is least at (1, 0).
    Q = sp.kron(sp.eye_array(5_000), [[0.0, 1.0], [1.0, 0.0]], format="csr")
    result = jaxmp.solve(Problem(Quadratic(Q, -0.25), bounds=(0, 1)), node_limit=1)
    assert -np.inf < result.bound <= -1250 <= result.fun
