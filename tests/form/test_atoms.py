"""Each atom in the list, and their mixture, against sampled values and finite differences."""

import jax
import numpy as np
import pytest

from jaxmp.form.atoms import ATOMS, FACTORABLE_ATOMS
from jaxmp.form.atoms.atom import Term
from jaxmp.form.atoms.mixture import Mixture
from jaxmp.form.atoms.size import Size

COUNT = 200
MIXTURE = Mixture(np.arange(COUNT) % len(ATOMS), ATOMS)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def name_of(atom):
    return type(atom).__name__


@pytest.fixture(params=[*ATOMS, *FACTORABLE_ATOMS, MIXTURE], ids=name_of)
def atom(request):
    return request.param


def edges(atom, rng):
    """Lower and upper ends, and points between them."""
    lower = np.where(atom.is_positive, 10 ** rng.uniform(-4, 1, COUNT), rng.uniform(-10, 10, COUNT))
    upper = atom.moved(lower, 10 ** rng.uniform(-3, 0.8, COUNT))
    return lower, upper, np.vstack([lower, upper, rng.uniform(lower, upper, (300, COUNT))])


def is_only_factorable(atom):
    return any(atom is each for each in FACTORABLE_ATOMS)


def any_term(rng):
    on_t, on_z = (
        rng.normal(size=(2, COUNT)) * (rng.random((2, COUNT)) < 0.8) * 10 ** rng.uniform(-2, 2, (2, COUNT))
    )
    return Term(on_t, on_z, np.abs(on_z), 1e-15)


@pytest.mark.parametrize("is_jitted", [False, True])
def test_least_is_under_every_value_and_about_equal_to_one(atom, is_jitted):
    rng = np.random.default_rng(0)
    (lower, upper, t), term = edges(atom, rng), any_term(rng)
    with jax.enable_x64(True):
        least = np.asarray(
            (jax.jit(type(atom).least) if is_jitted else type(atom).least)(atom, term, lower, upper)
        )
    t = np.vstack([t, np.clip(np.nan_to_num(atom.stationary(term)), lower, upper)])
    values = term.on_t * t + term.on_z * atom.value(t)
    assert (least <= values).all() and least == pytest.approx(values.min(axis=0), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("far", [1e3, 1e200, np.inf])
def test_least_holds_where_an_end_is_far_or_at_a_pole(atom, far):
    rng = np.random.default_rng(1)
    (lower, upper, t), term = edges(atom, rng), any_term(rng)
    t = np.vstack([t, *(atom.moved(upper, side * 2.0**k) for k in range(-2, 9) for side in (-1, 1))])
    for ends in (np.where(atom.is_positive, 0, -far) + 0 * lower, upper), (lower, far + upper):
        values = np.where((t >= ends[0]) & (t <= ends[1]), term.on_t * t + term.on_z * atom.value(t), np.inf)
        assert not (atom.least(term, *ends) > values).any()


def test_the_derivatives_and_their_inverse(atom):
    t = edges(atom, np.random.default_rng(2))[0]
    left, right = atom.moved(t, -1e-5), atom.moved(t, 1e-5)
    for function, derivative in (atom.value, atom.slope), (atom.slope, atom.curvature):
        assert (function(right) - function(left)) / (right - left) == pytest.approx(derivative(t), rel=1e-6)
    if isinstance(atom, Size):  # every slope between its two is that of its kink
        assert (atom.where_slope_is(atom.slope(t) / 2) == 0).all()
    else:
        assert atom.where_slope_is(atom.slope(t)) == pytest.approx(t)
        assert (atom.bend * atom.curvature(t) > 0).all()


def test_chords_and_tangents_enclose_it(atom):
    lower, upper, t = edges(atom, np.random.default_rng(3))
    z, noise = atom.value(t), 1e-11 * (1 + np.abs(atom.value(t)).max(axis=0))
    error = atom.bend * (atom.chord(lower, upper, t) - z)
    assert (np.abs(error - atom.error(lower, upper, t)) <= noise).all()
    assert is_only_factorable(atom) or (error <= atom.largest_error(lower, upper) + noise).all()
    assert (z >= atom.range(lower, upper)[0] - noise).all() and (
        z <= atom.range(lower, upper)[1] + noise
    ).all()

    def tangent(at, t):
        return atom.value(at) + atom.slope(at) * (t - at)

    assert (atom.bend * (z - tangent(t[2], t)) >= -noise).all()
    crossing = atom.where_tangents_cross(lower, upper)
    assert (np.abs(tangent(lower, crossing) - tangent(upper, crossing)) <= noise).all()


def test_a_split_is_inside_its_edge_even_if_that_is_open(atom):
    lower, upper, _ = edges(atom, np.random.default_rng(4))
    lowest = np.where(atom.is_positive, 0, -np.inf) + 0 * lower
    for ends in (lower, upper), (lowest, upper), (lower, upper + np.inf), (lowest, upper + np.inf):
        assert ((ends[0] < atom.split(*ends)) & (atom.split(*ends) < ends[1])).all()


@pytest.mark.parametrize("atom", [*ATOMS, MIXTURE], ids=name_of)
def test_the_terms_level_is_found_outside_the_values_under_it(atom):
    rng = np.random.default_rng(5)
    (lower, upper, t), term = edges(atom, rng), any_term(rng)
    term = term._replace(on_t=0 * term.on_t, on_z=np.where(term.on_z == 0, 1, term.on_z))
    level = term.on_z * atom.value(t[2])
    for outward in -1.0, 1.0:
        found = atom.where_term_is(term, level, lower, upper, outward)
        assert term.on_z * atom.value(found) == pytest.approx(level, rel=1e-9, abs=1e-12)
