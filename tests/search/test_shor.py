"""The Shor bound against the mathematics: its cuts hold at feasible points, and it exceeds no value."""

import itertools

import numpy as np
import pytest

from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Form
from jaxmp.search.bounders.shor.ascent import ascend, extended, setting_for
from jaxmp.search.bounders.shor.bound import certify, lagrangian_of
from jaxmp.search.bounders.shor.cuts import Catalogue
from jaxmp.search.bounders.shor.form import fixed_by_slopes, form_on, quadratic_of
from jaxmp.search.bounders.shor.reduction import narrowed

N, POOL = 4, 60


@pytest.fixture(autouse=True)
def infinite_values_are_ordinary():
    with np.errstate(all="ignore"):
        yield


def sampled_quadratic(rng):
    """A form of squares, with the feasible points of a grid and their values."""
    m, lower = rng.integers(3), rng.uniform(-2, 1, N)
    upper = lower + rng.uniform(0, 2, N) * (rng.random(N) < 0.9)
    matrix = rng.uniform(-1, 1, (N + m, N))
    matrix[N:] *= rng.random(N) < 0.6
    x = lower + np.array(list(itertools.product(np.linspace(0, 1, 7), repeat=N))) * (upper - lower)
    rows, (d, linear, weights) = x @ matrix[N:].T, rng.normal(size=(3, N))
    row_lower, row_upper = np.quantile(rows, [0.1, 0.7], axis=0)
    row_lower[:1] = -np.inf
    x = x[((rows >= row_lower) & (rows <= row_upper)).all(axis=1)]
    sums = np.abs(matrix).sum(axis=0)
    problem = Form(
        matrix, d, row_lower, row_upper, lower, upper, sums, linear, weights[None], np.ones(1), Square()
    )
    return problem, x, 1 + x @ linear + (x @ matrix[:N].T + d) ** 2 @ weights


def test_every_cut_holds_at_every_feasible_point():
    rng = np.random.default_rng(0)
    for _ in range(20):
        problem, x, values = sampled_quadratic(rng)
        form = form_on(quadratic_of(problem), problem.x_lower, problem.x_upper)
        widths = problem.x_upper - problem.x_lower
        catalogue = Catalogue(N, len(form.slacks))
        cuts = catalogue.cuts(np.arange(len(catalogue)))
        for point, value in zip(x[::29], values[::29], strict=True):
            v = np.append(1, np.nan_to_num(2 * (point - problem.x_lower) / widths - 1, posinf=0, neginf=0))
            u = extended(form.slacks, v[:, None])
            assert cuts.values(u @ u.T).min() > -1e-12
            assert value - 1e-9 < form.constant + v @ form.matrix @ v <= value


def certificates(rng, f, lower, upper):
    """From random multipliers and from an ascent's, in turn."""
    form, catalogue = form_on(f, lower, upper), Catalogue(N, len(f.limits))
    is_used = np.concatenate([[True], lower < upper, form.slacks.any(axis=1)])
    vectors, numbers, weights = rng.normal(size=(1 + N, 3)), np.zeros(POOL, int), np.zeros(POOL)
    for _ in range(5):
        u = extended(form.slacks, vectors)
        numbers, weights = catalogue.renewed(numbers, weights, u @ u.T, is_used)
        cuts = catalogue.cuts(numbers)
        setting = setting_for(form.matrix, form.slacks, cuts, 0.5)
        vectors, weights = ascend(np.append(True, f.is_binary), vectors, weights, *setting)
        for mu, guess in (rng.normal(size=POOL), rng.normal(size=vectors.shape)), (weights, vectors):
            yield certify(lagrangian_of(form, cuts, mu), guess, lower < upper, f.is_binary)


def test_no_bound_exceeds_a_value_and_the_ascent_comes_near_it():
    rng, gaps = np.random.default_rng(1), []
    for _ in range(25):
        problem, _, values = sampled_quadratic(rng)
        f = quadratic_of(problem)
        bounds = [
            each.value for each in certificates(rng, f, *fixed_by_slopes(f, problem.x_lower, problem.x_upper))
        ]
        assert max(bounds) <= values.min(initial=np.inf)
        gaps.append(values.min(initial=np.inf) - bounds[-1])
    assert np.median(gaps) < 0.02


def test_a_narrowed_box_keeps_every_point_under_the_cutoff():
    rng, kept = np.random.default_rng(3), []
    for _ in range(25):
        problem, x, values = sampled_quadratic(rng)
        f = quadratic_of(problem)._replace(is_binary=np.zeros(N, bool))
        box = (problem.x_lower, problem.x_upper)
        for certificate in certificates(rng, f, *box):
            for cutoff in np.quantile(values, [0.3, 0.02, 0.001]) if len(values) else ():
                lower, upper = narrowed(certificate, *box, cutoff)
                better = np.clip(x[values < cutoff], *box)
                assert ((lower <= better) & (better <= upper)).all()
        kept.append((upper - lower).sum() / (box[1] - box[0]).sum())
    assert np.median(kept) < 0.4


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e308])
def test_broken_weights_or_vectors_never_prune(poison):
    problem, _, values = sampled_quadratic(np.random.default_rng(2))
    f = quadratic_of(problem)
    form, cuts = form_on(f, problem.x_lower, problem.x_upper), Catalogue(N, len(f.limits)).cuts(np.arange(9))
    for weight, entry in (poison, 1.0), (1.0, poison):
        lagrangian, vectors = lagrangian_of(form, cuts, np.full(9, weight)), np.full((1 + N, 2), entry)
        assert (
            certify(lagrangian, vectors, problem.x_lower < problem.x_upper, f.is_binary).value <= values.min()
        )
