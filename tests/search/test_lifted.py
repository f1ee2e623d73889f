"""The lifted bound against the mathematics: sampled feasible points must respect it and its reduction."""

import tracemalloc
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxmp
from experiments.judges.forcing import auto_with, force
from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced
from jaxmp.search import methods
from jaxmp.search.bounders.lifted import bound, kernel, narrowing
from jaxmp.search.bounders.lifted.bound import Multipliers, lagrangians_of
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.bounders.lifted.rows import dearest_rows, with_rows_as_coordinates
from tests.form.test_bound import M, N, P, assert_keeps, sampled_form

SETS = 5


@pytest.fixture(autouse=True)
def infinite_values_are_ordinary():
    with np.errstate(all="ignore"):
        yield


def tighten(form, rectangle, multipliers, cutoff):
    return bound.tighten(form, rectangle, lagrangians_of(form, *rectangle[1:], multipliers), cutoff)


def arbitrary_multipliers(rng, form, lower, upper):
    """Their κ is near where definiteness ends, on either side."""
    size = 10 ** rng.uniform(-2, 0, (SETS, 1))
    lam, kappa = size * rng.uniform(0.1, 2, (SETS, N)), rng.uniform(-0.5, 1, (SETS, P))
    scaled = form.matrix[:P] / np.sqrt(lam)[:, None]
    largest = np.linalg.eigvalsh(scaled.mT @ (kappa[..., None] * scaled))[:, -1:]
    kappa *= rng.choice([0.3, 0.9, 1.0, 1.005, 1.3, 30], (SETS, 1)) / np.maximum(largest, 0.1)
    return Multipliers(
        size * rng.normal(size=(SETS, P + M)), kappa, lam, rng.uniform(lower, upper, (SETS, P))
    )


@pytest.mark.parametrize(("is_jitted", "is_scaled"), [(False, False), (False, True), (True, True)])
def test_no_bound_exceeds_a_value_and_no_reduction_loses_a_better_point(is_jitted, is_scaled, monkeypatch):
    if not is_scaled:
        monkeypatch.setattr(bound, "largest_eigenvalue", lambda stack, _: 0 * stack[:, 0, 0])
    rng = np.random.default_rng(int(is_jitted))
    function = jax.jit(tighten) if is_jitted else tighten
    shrunk = 0
    for _ in range(300):
        form, lower, upper, t, values = sampled_form(rng, open_ends=False)
        if not len(values):
            continue
        cutoff, multipliers = np.quantile(values, 0.02), arbitrary_multipliers(rng, form, lower, upper)
        with jax.enable_x64(True):
            reduced = function(form, Reduced(-np.inf, lower, upper), multipliers, cutoff)
        reduced = Reduced(*map(np.asarray, reduced))
        assert_keeps(reduced, t, values, cutoff)
        shrunk += (reduced.upper - reduced.lower < upper - lower).any()
    assert shrunk > 50


def test_the_diagonal_of_the_inverse_is_overestimated_but_slightly():
    rng, ratios = np.random.default_rng(2), []
    for _ in range(300):
        form, lower, upper, *_ = sampled_form(rng, open_ends=False)
        one = Multipliers(*(field[:1] for field in arbitrary_multipliers(rng, form, lower, upper)))
        lagrangians, C = lagrangians_of(form, lower, upper, one), form.matrix[:P]
        if lagrangians.rest[0] > -np.inf:
            exact = np.linalg.inv(np.diag(lagrangians.lam[0]) - C.T * lagrangians.kappa[0] @ C).diagonal()
            ratios += list(narrowing._inverse_diagonal(form, lagrangians) / exact)
    assert 1 <= min(ratios) < np.median(ratios) < 1.01


@pytest.mark.parametrize("family", ["opposed", "mixed-box"])
def test_a_narrowed_box_keeps_every_point_under_the_cutoff(family, monkeypatch):
    """With a search's own multipliers, and cut-offs that leave a few sampled points."""
    rng, cut_away = np.random.default_rng(0), []

    def checked(form, rectangle, lagrangians, least_widths, cutoff):
        shares = np.clip(rng.uniform(-1.5, 2.5, (4000, len(form.cost))), 0, 1)
        x = form.x_lower + shares * (form.x_upper - form.x_lower)
        t, rows = np.split(x @ form.matrix.T, [len(form.offset)], axis=1)
        t += form.offset
        x = x[
            keep := ((t >= rectangle.lower) & (t <= rectangle.upper)).all(1) & (rows <= form.row_upper).all(1)
        ]
        values = form.values(t[keep])[:, 0]
        for level in np.unique(values)[1:30:4]:
            low, high = narrowing.narrowed(form, rectangle, lagrangians, least_widths, level)
            is_inside = ((x >= low) & (x <= high)).all(axis=1)
            assert is_inside[values < level].all()
            cut_away.append(not is_inside.all())
        return narrowing.narrowed(form, rectangle, lagrangians, least_widths, cutoff)

    force("lifted", monkeypatch.setattr)
    monkeypatch.setattr(kernel, "narrowed", checked)
    for seed in range(8):
        assert jaxmp.solve(jaxmp.random_problem(family, 6, 2, 8, seed)).success
    assert sum(cut_away) > 20


@pytest.mark.parametrize("p", [3, 200])
def test_the_gram_matrices_take_no_more_memory_than_the_sets_own(p):
    C, weights = (np.random.default_rng(p).random((rows, 200)) for rows in (p, SETS))
    tracemalloc.start()
    grams, (_, peak) = bound._grams(C, weights), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(grams, [C * each @ C.T for each in weights])
    assert peak < 3 * SETS * C.nbytes + 100_000


def square_of_a_sum():
    """The least of −(x₁ + x₂)² − (x₁ − x₂)² on [−1, 1]² is −4. Chords give −8."""
    C, nothing, ones = np.array([[1.0, 1], [1, -1]]), np.zeros(0), np.ones(2)
    form = Form(
        C, 0 * ones, nothing, nothing, -ones, ones, 2 * ones, 0 * ones, -ones[None], np.zeros(1), Square()
    )
    return (
        form,
        Reduced(-np.inf, -2 * ones, 2 * ones),
        Multipliers(*np.array([0, 1, 2, 0])[:, None, None] * ones),
    )


def test_it_is_exact_where_the_shor_relaxation_is():
    assert -4.01 < tighten(*square_of_a_sum(), np.inf).bound <= -4


def test_multipliers_that_are_not_definite_prove_nothing_until_they_are_scaled(monkeypatch):
    form, rectangle, multipliers = square_of_a_sum()
    multipliers = multipliers._replace(lam=multipliers.lam / 2)
    assert -6.01 < tighten(form, rectangle, multipliers, 0.0).bound <= -6
    monkeypatch.setattr(bound, "largest_eigenvalue", lambda stack, _: 0 * stack[:, 0, 0])
    assert tighten(form, rectangle, multipliers, 0.0).bound == -np.inf


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, -1e308, 1e308, -1.0, 0.0])
@pytest.mark.parametrize("field", Multipliers._fields)
def test_broken_multipliers_never_prune(field, poison):
    form, rectangle, multipliers = square_of_a_sum()
    getattr(multipliers, field)[0, 0] = poison
    t = np.array([[2.0, 0], [0, -2], [-2, 0], [0, 2]])
    assert_keeps(tighten(form, rectangle, multipliers, -3.9), t, np.full(4, -4.0), -3.9)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_row_that_becomes_a_coordinate_loses_no_point_on_its_limit(size):
    rng = np.random.default_rng(0)
    for _ in range(50):
        form = sampled_form(rng, open_ends=False)[0]
        x = np.where(rng.random(N) < 0.5, form.x_lower, form.x_upper)
        matrix = form.matrix * np.append(np.ones(P), size * rng.integers(0, 3, M))[:, None]
        exact = [sum(map(Fraction.__mul__, map(Fraction, row), map(Fraction, x))) for row in matrix[P:]]
        near = np.array(exact, float)
        below = np.where(exact < near, np.nextafter(near, -np.inf), near)
        above = np.where(exact > near, np.nextafter(near, np.inf), near)
        form = form._replace(
            matrix=matrix,
            row_lower=np.where(rng.random(M) < 0.5, below, -np.inf),
            row_upper=np.where(rng.random(M) < 0.5, above, np.inf),
        )
        chosen = dearest_rows(form, rng.normal(size=P + M), M - 1)
        moved, (lower, upper) = with_rows_as_coordinates(form, chosen)
        assert (moved.matrix[P:-1] == matrix[P + chosen]).all() and len(moved.row_upper) == 1
        for row, shift, low, high in zip(chosen, moved.offset[P:], lower, upper, strict=True):
            assert 0 < low <= exact[row] + Fraction(shift) <= high < np.inf


@pytest.mark.parametrize("seed", range(3))
def test_equalities_as_coordinates_raise_the_roots_bound_but_not_past_the_optimum(seed, monkeypatch):
    drawn = jaxmp.random_problem("opposed", 8, 10, 20, seed)
    problem = jaxmp.Problem(drawn.objective, A_eq=drawn.A_ub, b_eq=drawn.A_ub.sum(axis=1) / 2, bounds=(0, 1))
    optimum = jaxmp.solve(problem).log_fun

    def gap(rows):
        lifted = Lifted(first_split=0, terms_for_rows=0, capped_rows=rows, stall=0.0)
        monkeypatch.setattr(methods, "AUTO", auto_with(lifted))
        return optimum - jaxmp.solve(problem, node_limit=1).log_bound

    assert 0 <= gap(8) < 0.95 * gap(0)
