"""The kernels against the mathematics: sampled feasible points must respect every bound and reduction."""

import jax
import numpy as np
import pytest

import jaxmp
from jaxmp.form.atoms import ATOMS, joined
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.mixture import Mixture
from jaxmp.form.atoms.square import Square
from jaxmp.form.bound import lagrangian
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced, tighten, tighten_again, tighten_closed_form
from jaxmp.pipeline.options import Options
from jaxmp.runtime.alone import run_alone
from jaxmp.search.branching import choose_split

P, M, N, K = 4, 3, 3, 2


@pytest.fixture(autouse=True)
def infinite_values_are_ordinary():
    with np.errstate(all="ignore"):
        yield


def sampled_form(rng, open_ends):
    """A form and a rectangle, with the coordinates and objective values of feasible points in it."""
    atom = Mixture(rng.integers(len(ATOMS), size=P), ATOMS)
    is_free = ~atom.is_positive
    C, A = rng.uniform(-1, 1, (P, N)), rng.uniform(-1, 1, (M, N))
    d = np.where(is_free, rng.uniform(-1, 1, P), rng.choice([1e-3, 1], P) - np.minimum(C, 0).sum(axis=1))
    weights = rng.uniform(-2, 2, (1 + K, P)) * (rng.random((1 + K, P)) < 0.8)
    x = np.clip(rng.uniform(-0.3, 1.3, (3000, N)), 0, 1)
    t, rows, linear = x @ C.T + d, x @ A.T, rng.uniform(-1, 1, N) * rng.integers(2)
    values = atom.value(t) @ weights.T
    constants = -np.quantile(values, 0.8, axis=0)
    values += constants
    row_lower, row_upper = np.quantile(rows, [0.05, 0.9], axis=0)
    row_lower[0] = -np.inf
    lower, upper = np.quantile(t, [rng.uniform(0, 0.2), rng.uniform(0.7, 1)], axis=0)
    x_upper = np.ones(N)
    if open_ends:
        lower = np.where(rng.random(P) < 0.2, np.where(is_free, -np.inf, 0), lower)
        upper = np.where(rng.random(P) < 0.2, np.inf, upper)
        x_upper[rng.random(N) < 0.2] = np.inf
    keep = ((t >= lower) & (t <= upper)).all(axis=1) & (values[:, 1:] <= 0).all(axis=1)
    keep &= ((rows >= row_lower) & (rows <= row_upper)).all(axis=1)
    matrix = np.vstack([C, A])
    sums = np.abs(matrix).sum(axis=0)
    form = Form(matrix, d, row_lower, row_upper, np.zeros(N), x_upper, sums, linear, weights, constants, atom)
    return form, lower, upper, t[keep], (values[:, 0] + x @ linear)[keep]


def arbitrary_multipliers(rng, sets=6):
    size = 10 ** rng.uniform(-3, 0.5, (sets, 1))
    multipliers = rng.normal(size=(sets, P + M)) * size * (rng.random((sets, P + M)) < 0.7)
    mu = rng.normal(size=(sets, 1 + K)) * size
    mu[:, 0] = rng.random(sets) < 0.8
    return multipliers, mu


def assert_keeps(reduced, t, values, cutoff):
    better = values < cutoff
    assert reduced.bound <= values[better].min(initial=np.inf)
    assert ((t[better] >= reduced.lower) & (t[better] <= reduced.upper)).all()


@pytest.mark.parametrize("open_ends", [False, True])
def test_no_bound_exceeds_a_value_and_no_reduction_loses_a_better_point(open_ends):
    rng, shrunk = np.random.default_rng(int(open_ends)), 0
    for _ in range(400):
        form, lower, upper, t, values = sampled_form(rng, open_ends)
        if not len(values):
            continue
        multipliers, mu = arbitrary_multipliers(rng)
        cutoff = np.quantile(values, rng.choice([0.002, 0.05, 0.5]))
        certificate = lagrangian(form, lower, upper, multipliers, mu)
        assert (certificate.value <= mu[:, 0] * values.min()).all()
        assert_keeps(tighten_closed_form(form, lower, upper, cutoff), t, values, cutoff)
        reduced = tighten(form, lower, upper, multipliers, mu, cutoff)
        for _ in range(3):
            assert_keeps(reduced, t, values, cutoff)
            reduced = tighten_again(certificate, mu[:, 0] > 0, reduced, cutoff)
        shrunk += (reduced.lower > lower).any() or (reduced.upper < upper).any()
    assert shrunk > 50


def test_the_jitted_bound_is_valid_too():
    rng, jitted = np.random.default_rng(2), jax.jit(tighten)
    with jax.enable_x64(True):
        for _ in range(200):
            form, lower, upper, t, values = sampled_form(rng, open_ends=True)
            cutoff = np.quantile(values, 0.02) if len(values) else 0.0
            reduced = jitted(form, lower, upper, *arbitrary_multipliers(rng), cutoff)
            assert_keeps(jax.tree.map(np.asarray, reduced), t, values, cutoff)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300])
def test_broken_multipliers_never_prune(poison):
    rng = np.random.default_rng(3)
    for _ in range(100):
        form, lower, upper, t, values = sampled_form(rng, open_ends=False)
        multipliers, mu = arbitrary_multipliers(rng)
        multipliers[rng.random(multipliers.shape) < 0.2] = poison
        mu[:, 1:][rng.random((len(mu), K)) < 0.2] = poison
        cutoff = values.max(initial=0) + 1
        assert_keeps(tighten(form, lower, upper, multipliers, mu, cutoff), t, values, cutoff)


def test_a_violated_constraint_is_split_once_the_objective_is_settled():
    nothing, weights = np.zeros(0), np.array([[-1.0, 0], [0, 1]])
    form = Form(*[nothing] * 8, weights, np.zeros(2), joined([(Square(), 1), (Log(), 1)]))
    lower, upper, point, mu = np.array([1.0, 0]), np.array([1.1, 4]), np.array([1.05, 3]), np.array([1.0, 0])
    assert choose_split(form, lower, upper, point, mu, 1.0).coordinate == 1
    assert choose_split(form, lower, upper, point, mu, 1e-3).coordinate == 0


@pytest.mark.parametrize("seed", range(6))
def test_every_round_of_a_search_keeps_the_better_points(seed, monkeypatch):
    """The whole screening kernel, with its own multipliers, under an incumbent that is kept poor."""
    rng = np.random.default_rng(seed)
    problem = jaxmp.random_problem("opposed", 4, 10, 20, seed)
    best = jaxmp.solve(problem, method="chord")
    monkeypatch.setattr("jaxmp.search.incumbent.PRUNING_SHARE", -3e5)  # the cut-off is 0.3 above it
    x = best.x + rng.uniform(0, 0.3, (20000, 1)) ** 2 * (rng.random((20000, 20)) - best.x)
    x = x[(x @ problem.A_ub.T <= problem.b_ub).all(axis=1)]
    assert len(x) > 20
    checked = []

    def check(state, subproblem, ended):
        t = x @ subproblem.C.T + subproblem.d
        values = subproblem.form.constants[0] + np.log(t) @ subproblem.form.on_z[0]
        for node in ended.nodes:
            inside = ((t >= node.box.t.lower) & (t <= node.box.t.upper)).all(axis=1)
            assert (values[inside] >= min(node.bound, best.log_fun + 0.3)).all()
            checked.append(inside.sum())
        if state.budget.rounds == 1:
            assert inside[values < best.log_fun + 0.29].all()

    run_alone(problem, Options(node_limit=60), check)
    assert sum(checked) > 20


@pytest.mark.parametrize("open_ends", [False, True])
def test_rectangles_on_a_leading_axis_are_treated_each_on_its_own(open_ends):
    rng = np.random.default_rng(5)
    for _ in range(30):
        form, lower, upper, _, _ = sampled_form(rng, open_ends)
        middle = form.atom.split(lower, upper)
        lower, upper = np.array([lower, middle, lower]), np.array([upper, upper, middle])
        multipliers, mu = map(np.array, zip(*(arbitrary_multipliers(rng) for _ in lower), strict=True))
        rows = lower, upper, multipliers, mu, rng.normal(size=3)

        def work(lower, upper, multipliers, mu, cutoff, form=form):
            certificate = lagrangian(form, lower[..., None, :], upper[..., None, :], multipliers, mu)
            reduced = tighten_again(certificate, mu[..., 0] > 0, Reduced(cutoff - 9, lower, upper), cutoff)
            point = form.atom.split(lower, upper)
            return *reduced, *choose_split(form, lower, upper, point, abs(mu[..., 0, :]), abs(cutoff))

        for together, *alone in zip(work(*rows), *map(work, *rows), strict=True):
            np.testing.assert_allclose(together, alone, rtol=1e-9)
