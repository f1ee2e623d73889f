"""Decimals that a reader or the bridge subtracts still mean what they say."""

import cvxpy as cp
import numpy as np
import pytest

import jaxmp
import jaxmp.cvxpy

RANGE = """NAME t
ROWS
 N obj
 L c
COLUMNS
 M1 'MARKER' 'INTORG'
 k obj 1 c 0.1
 M2 'MARKER' 'INTEND'
RHS
 rhs c 100.9
RANGES
 rng c 100.6
BOUNDS
 UP b k 2000
ENDATA
"""
FILES = {
    "constant.lp": "Maximize\n obj: k\nSubject To\n c: 0.1 k + 100.2 <= 100.5\nGeneral\n k\nEnd\n",
    "repeated.lp": "Maximize\n obj: k\nSubject To\n c: 100.7 k - 100.6 k <= 0.3\nGeneral\n k\nEnd\n",
    "range.mps": RANGE,
}


@pytest.mark.parametrize("name", FILES)
def test_in_a_file(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    assert jaxmp.solve(jaxmp.read(tmp_path / name)).fun == 3


@pytest.mark.parametrize("seed", range(10))
def test_in_cvxpy(seed):
    """A budget in cents that three items use up exactly."""
    price, spent = np.random.default_rng(seed).integers(1, [10**3, 10**8]).tolist()
    k = cp.Variable(integer=True, nonneg=True)
    for budget in (
        price / 100 * k + spent / 100 <= (3 * price + spent) / 100,
        (price + spent) / 100 * k - spent / 100 * k <= 3 * price / 100,
    ):
        assert cp.Problem(cp.Maximize(k), [budget]).solve(method="jaxmp") == 3
