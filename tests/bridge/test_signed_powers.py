"""cvxpy's odd and negative powers keep their base at least 0: when that warns, and what to write instead."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import jaxmp.cvxpy
from jaxmp.cvxpy import signed_powers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, V, N = cp.Variable(bounds=[-2, 3], name="x"), cp.Variable(2), cp.Variable(integer=True)


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr(signed_powers, "_SECONDS", np.inf)


@pytest.mark.parametrize(
    ("objective", "constraints", "value"),
    [
        (X**3, [], 0),
        (X**-2, [], 1 / 9),
        (X + 0 * X**5, [], 0),
        (X, [X**3 <= 8], 0),
        (X, [X**3 <= -1], np.inf),
        (cp.sum(V), [V**3 <= 8, V[0] == V[1]], 0),
        (X**3, [X**2 >= 1], 1),
    ],
)
def test_a_domain_that_cuts_off_points_stays_and_warns(objective, constraints, value):
    with pytest.warns(UserWarning, match=r"cut off.*cp.multiply\(x, x\*\*2\).*Power") as caught:
        assert cp.Problem(cp.Minimize(objective), constraints).solve(method="jaxmp") == approx(
            value, abs=1e-5
        )
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        ((X + 2) ** 3, []),
        (X**3, [X >= 0]),
        (X**3, [cp.square(X - 1) <= 1]),
        (X**3, [cp.log(X) <= 1]),
        (X, [X**3 >= 1]),
        (X, [X**-1 >= 1]),
        (cp.sum(V), [V**3 >= 1]),
        (cp.sum(V) ** 3, [2 * V[0] + V[1] >= 1, V[0] + 2 * V[1] >= 1]),
        (N**3, [2 * N >= -1]),
        (X**1.5, []),
        (X**4, []),
        (cp.quad_over_lin(V[0], X), []),
    ],
)
def test_otherwise_there_is_no_warning(objective, constraints):
    jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(objective), constraints))


def test_convert_warns_too():
    with pytest.warns(UserWarning, match="cut off") as caught:
        jaxmp.cvxpy.convert(cp.Problem(cp.Minimize(X**3)))
    assert caught[0].filename == __file__


def test_the_advice_gives_the_signed_power():
    cube = cp.multiply(X, X**2)
    assert cp.Problem(cp.Minimize(cube)).solve(method="jaxmp") == approx(-8)
    assert cp.Problem(cp.Maximize(X), [cube <= -1]).solve(method="jaxmp") == approx(-1, rel=1e-5)
    assert cp.Problem(cp.Maximize(1 / X), [X <= 0]).solve(method="jaxmp") == approx(-0.5)
