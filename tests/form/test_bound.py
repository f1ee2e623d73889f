"""The kernels against the mathematics: sampled feasible points must respect every bound and reduction."""

import jax
import numpy as np
import pytest

import jaxmp
from jaxmp.form.bound import lagrangian
from jaxmp.form.form import ImageProblem, phi
from jaxmp.form.reduction import Reduced, tighten, tighten_again, tighten_closed_form
from jaxmp.form.relaxation import chord_error, chord_value, largest_chord_error, tangent_pieces
from jaxmp.pipeline.options import Options
from jaxmp.runtime.alone import run_alone
from jaxmp.search.branching import choose_split, midpoints

P, M, N, K = 4, 3, 3, 2


@pytest.fixture(autouse=True)
def infinite_values_are_ordinary():
    with np.errstate(all="ignore"):
        yield


def sampled_form(rng, open_ends):
    """An image form and a rectangle, with the coordinates and objective values of feasible points in it."""
    square = rng.random(P) < 0.4
    C, A = rng.uniform(-1, 1, (P, N)), rng.uniform(-1, 1, (M, N))
    d = np.where(square, rng.uniform(-1, 1, P), rng.choice([1e-3, 1], P) - np.minimum(C, 0).sum(axis=1))
    weights = rng.uniform(-2, 2, (1 + K, P)) * (rng.random((1 + K, P)) < 0.8)
    weights[1:, square] = 0
    x = np.clip(rng.uniform(-0.3, 1.3, (3000, N)), 0, 1)
    t, rows, linear = x @ C.T + d, x @ A.T, rng.uniform(-1, 1, N) * rng.integers(2)
    values = phi(square, t) @ weights.T
    constants = -np.quantile(values, 0.8, axis=0)
    values += constants
    row_lower, row_upper = np.quantile(rows, [0.05, 0.9], axis=0)
    row_lower[0] = -np.inf
    lower, upper = np.quantile(t, [rng.uniform(0, 0.2), rng.uniform(0.7, 1)], axis=0)
    x_upper = np.ones(N)
    if open_ends:
        lower = np.where(rng.random(P) < 0.2, np.where(square, -np.inf, 0), lower)
        upper = np.where(rng.random(P) < 0.2, np.inf, upper)
        x_upper[rng.random(N) < 0.2] = np.inf
    keep = ((t >= lower) & (t <= upper)).all(axis=1) & (values[:, 1:] <= 0).all(axis=1)
    keep &= ((rows >= row_lower) & (rows <= row_upper)).all(axis=1)
    matrix = np.vstack([C, A])
    sums = np.abs(matrix).sum(axis=0)
    image = ImageProblem(
        matrix, d, row_lower, row_upper, np.zeros(N), x_upper, sums, linear, weights, constants, square
    )
    return image, lower, upper, t[keep], (values[:, 0] + x @ linear)[keep]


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
        image, lower, upper, t, values = sampled_form(rng, open_ends)
        if not len(values):
            continue
        multipliers, mu = arbitrary_multipliers(rng)
        cutoff = np.quantile(values, rng.choice([0.002, 0.05, 0.5]))
        certificate = lagrangian(image, lower, upper, multipliers, mu)
        assert (certificate.value <= mu[:, 0] * values.min()).all()
        assert_keeps(tighten_closed_form(image, lower, upper, cutoff), t, values, cutoff)
        reduced = tighten(image, lower, upper, multipliers, mu, cutoff)
        for _ in range(3):
            assert_keeps(reduced, t, values, cutoff)
            reduced = tighten_again(certificate, mu[:, 0] > 0, reduced, cutoff)
        shrunk += (reduced.lower > lower).any() or (reduced.upper < upper).any()
    assert shrunk > 50


def test_the_jitted_bound_is_valid_too():
    rng, jitted = np.random.default_rng(2), jax.jit(tighten)
    with jax.enable_x64(True):
        for _ in range(200):
            image, lower, upper, t, values = sampled_form(rng, open_ends=True)
            cutoff = np.quantile(values, 0.02) if len(values) else 0.0
            reduced = jitted(image, lower, upper, *arbitrary_multipliers(rng), cutoff)
            assert_keeps(jax.tree.map(np.asarray, reduced), t, values, cutoff)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300])
def test_broken_multipliers_never_prune(poison):
    rng = np.random.default_rng(3)
    for _ in range(100):
        image, lower, upper, t, values = sampled_form(rng, open_ends=False)
        multipliers, mu = arbitrary_multipliers(rng)
        multipliers[rng.random(multipliers.shape) < 0.2] = poison
        mu[:, 1:][rng.random((len(mu), K)) < 0.2] = poison
        cutoff = values.max(initial=0) + 1
        assert_keeps(tighten(image, lower, upper, multipliers, mu, cutoff), t, values, cutoff)


def test_chords_and_tangents_enclose_the_terms():
    rng = np.random.default_rng(4)
    square = np.arange(200) % 2 == 0
    lower = 10 ** rng.uniform(-4, 1, 200)
    upper = lower * (1 + 10 ** rng.uniform(-3, 3, 200))
    bends_up, noise = np.where(square, 1, -1), 1e-12 * (1 + np.abs(phi(square, upper)))
    points = np.sort(rng.uniform(lower, upper, (5, 200)), axis=0).T
    slopes, kinks = tangent_pieces(square, points)
    for t in rng.uniform(lower, upper, (50, 200)):
        error = bends_up * (chord_value(square, lower, upper, t) - phi(square, t))
        assert (np.abs(error - chord_error(square, lower, upper, t)) <= noise).all()
        assert (error <= largest_chord_error(square, lower, upper) + noise).all()
        tangents = phi(square[:, None], points) + slopes * (t[:, None] - points)
        assert (bends_up * (phi(square, t) - tangents.T) >= -noise).all()
    heights = phi(square[:, None], points)
    from_left = heights[:, :-1] + slopes[:, :-1] * (kinks - points[:, :-1])
    from_right = heights[:, 1:] + slopes[:, 1:] * (kinks - points[:, 1:])
    assert (noise >= np.abs(from_left - from_right).T).all()


def test_a_violated_constraint_is_split_once_the_objective_is_settled():
    nothing, weights = np.zeros(0), np.array([[-1.0, 0], [0, 1]])
    image = ImageProblem(*[nothing] * 8, weights, np.zeros(2), np.array([True, False]))
    lower, upper, point, mu = np.array([1.0, 0]), np.array([1.1, 4]), np.array([1.05, 3]), np.array([1.0, 0])
    assert choose_split(image, lower, upper, point, mu, 1.0).coordinate == 1
    assert choose_split(image, lower, upper, point, mu, 1e-3).coordinate == 0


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

    def check(state, ended):
        subproblem, nodes, _ = ended
        t = x @ subproblem.C.T + subproblem.d
        values = subproblem.image.constants[0] + np.log(t) @ subproblem.image.weights[0]
        for node in nodes:
            inside = ((t >= node.lower) & (t <= node.upper)).all(axis=1)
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
        image, lower, upper, _, _ = sampled_form(rng, open_ends)
        middle = midpoints(image.square, lower, upper)
        lower, upper = np.array([lower, middle, lower]), np.array([upper, upper, middle])
        multipliers, mu = map(np.array, zip(*(arbitrary_multipliers(rng) for _ in lower), strict=True))
        rows = lower, upper, multipliers, mu, rng.normal(size=3)

        def work(lower, upper, multipliers, mu, cutoff, image=image):
            certificate = lagrangian(image, lower[..., None, :], upper[..., None, :], multipliers, mu)
            reduced = tighten_again(certificate, mu[..., 0] > 0, Reduced(cutoff - 9, lower, upper), cutoff)
            point = midpoints(image.square, lower, upper)
            return *reduced, *choose_split(image, lower, upper, point, abs(mu[..., 0, :]), abs(cutoff))

        for together, *alone in zip(work(*rows), *map(work, *rows), strict=True):
            np.testing.assert_allclose(together, alone, rtol=1e-9)
