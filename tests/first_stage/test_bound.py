"""The first stage's bounds and reductions against sampled points. Each atom is compiled once."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxmp.base.compiling.settings import kernel_settings
from jaxmp.first_stage import bound, simplex
from jaxmp.first_stage.form import DenseForm, artificial_box, next_anchor, relaxation
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square

P, M, N = 4, 3, 4
K = P + M
SAMPLES = 3000


@jax.jit
def compiled(form, ends, anchor, share, noise, cutoff):
    """Everything about a rectangle, for the multipliers share × the simplex method's + noise."""
    box, lines = artificial_box(form).with_ends(*ends), bound.chords(form, *ends)
    program = relaxation(form, box, lines.slopes, anchor)
    tableau, vertex = simplex.solve(simplex.first_tableau(form.matrix), program, 1000)
    y = share * vertex.multipliers + noise
    proof = bound.objective_bound(form, box, lines, y)
    return {
        "box": box,
        "lines": lines,
        "vertex": vertex,
        "anchor": next_anchor(form, anchor, vertex.point[:P]),
        "cost": program.cost,
        "least_cost": bound.least_cost(form, box, program.cost, y),
        "bound": proof.bound,
        "ends": bound.reduced_ends(form, box, proof, tableau, cutoff),
    }


class Rectangle(NamedTuple):
    form: DenseForm
    ends: np.ndarray
    anchor: np.ndarray
    points: Any = None  # feasible v, one in each row

    def outcome(self, share=1.0, noise=0.0, cutoff=np.inf):
        with kernel_settings():
            return jax.device_get(compiled(*self[:3], float(share), noise + np.zeros(K), float(cutoff)))

    @property
    def concave(self):
        return self.form.weights * (1 if self.form.is_product else -1) > 0

    def terms(self, t):
        return self.form.weights * (np.log(t) if self.form.is_product else t**2)

    def values(self):
        """The least that the true objective can be at each point."""
        t, x = self.points[:, :P], self.points[:, K:]
        return self.terms(t).sum(axis=1) + x @ self.form.linear - x**2 @ self.form.error


def draw(atom, seed):
    """In even seeds no term is convex. Some have a weight of 0, an error, or an edge of no length."""
    rng = np.random.default_rng(seed)
    centre = np.append(rng.uniform(0.2, 0.8, N), 1)
    matrix = rng.uniform(-1, 1, (K, N + 1))
    if atom.is_positive:
        matrix[:P, -1] = 0.2 - np.minimum(matrix[:P, :N], 0).sum(axis=1)
    if is_flat := seed % 7 == 6:
        matrix[0, :N] = 0
    is_concave = np.arange(P) < (2 if seed % 2 else P)
    weights = rng.uniform(0.3, 2, P) * np.where(is_concave == atom.is_positive, 1, -1)
    weights[-1] *= seed % 5 != 4
    row_upper = matrix[P:] @ centre + rng.uniform(0.05, 0.5, M)
    form = DenseForm(
        matrix,
        np.concatenate([np.full(K - 1, -np.inf), row_upper[-1:] - 1, np.zeros(N), [1]]),
        np.concatenate([np.full(P, np.inf), row_upper, np.ones(N + 1)]),
        rng.uniform(-1, 1, N + 1),
        weights,
        np.full(N + 1, 0.01 * (seed % 3 == 2)),
        atom,
        True,
    )
    t, slopes = matrix[:P] @ centre, matrix[:P, :N]
    widest = matrix[:P, -1] + np.stack([np.minimum(slopes, 0), np.maximum(slopes, 0)]).sum(axis=2)
    ends = t + (widest - t) * np.where(is_concave, rng.uniform(0.3, 1, (2, P)), 1)
    assert (ends[0, 0] == ends[1, 0]) == is_flat
    rectangle = Rectangle(form, ends, t)
    for _ in range(30 * (seed % 2)):  # Newton's method, so that the parabolas touch at the optimum
        rectangle = rectangle._replace(anchor=rectangle.outcome()["anchor"])

    # The points crowd around the relaxation's optimum, where a wrong bound would show first.
    best = rectangle.outcome()["vertex"].point[K:-1]
    x = np.clip(rng.uniform(-0.3, 1.3, (SAMPLES, N)), 0, 1)
    x += (best - x) * (1 - np.minimum(1, 10 ** rng.uniform(-4, 2, (SAMPLES, 1))))
    x = np.column_stack([x, np.ones(SAMPLES)])
    v = np.hstack([x @ matrix.T, x])
    lower, upper = np.append(ends[0], form.lower[P:]), np.append(ends[1], form.upper[P:])
    points = v[((lower <= v) & (v <= upper)).all(axis=1)]
    assert len(points) > 50
    return rectangle._replace(points=points)


@pytest.fixture(scope="module", params=[Log(), Square()], ids=["log", "square"])
def rectangles(request):
    return [draw(request.param, seed) for seed in range(30)]


def multipliers():
    """Shares of the optimal ones, with noise: they themselves, near ones, and arbitrary ones."""
    rng = np.random.default_rng(0)
    pairs = (1, 0), (1, 1e-3), (1, 0.1), (0.5, 0), (0, 0), (-1, 0), (0, 1), (0, 1e6)
    return [(share, size * rng.normal(size=K)) for share, size in pairs]


def test_chords_lie_under_the_concave_terms_and_meet_them_at_both_ends(rectangles):
    for rectangle in rectangles:
        lines, concave = rectangle.outcome()["lines"], rectangle.concave
        t = np.linspace(*rectangle.ends, 21)
        hidden = (rectangle.terms(t) - lines.intercepts - lines.slopes * t)[:, concave]
        assert hidden.min() > -1e-14 and hidden[[0, -1]].max() < 1e-14
        assert not lines.slopes[~concave].any() and not lines.intercepts[~concave].any()


def test_no_bound_exceeds_a_value_whatever_the_multipliers(rectangles):
    for rectangle in rectangles:
        for share, noise in multipliers():
            outcome = rectangle.outcome(share, noise)
            assert outcome["bound"] <= rectangle.values().min()
            assert outcome["least_cost"] <= (rectangle.points @ outcome["cost"]).min()


def test_optimal_multipliers_give_the_least_value_of_the_relaxation(rectangles):
    for rectangle in rectangles:
        outcome, form = rectangle.outcome(), rectangle.form
        v, lines = outcome["vertex"].point, outcome["lines"]
        terms = np.where(rectangle.concave, lines.intercepts + lines.slopes * v[:P], rectangle.terms(v[:P]))
        relaxed = terms.sum() + form.linear @ v[K:] - form.error.sum()
        assert outcome["vertex"].is_optimal and relaxed - 1e-7 <= outcome["bound"] <= relaxed


def test_the_duals_of_highs_give_its_least_cost(rectangles):
    for rectangle in rectangles:
        outcome, rows = rectangle.outcome(), np.hstack([-np.eye(K), rectangle.form.matrix])
        bounds = np.column_stack(outcome["box"][:2])
        peer = linprog(outcome["cost"], A_eq=rows, b_eq=np.zeros(K), bounds=bounds)
        assert peer.fun - 1e-9 <= rectangle.outcome(0, -peer.eqlin.marginals)["least_cost"] <= peer.fun


def test_no_reduction_loses_a_point_under_the_cutoff(rectangles):
    for rectangle in rectangles:
        values = rectangle.values()
        for cutoff in np.quantile(values, [0.02, 0.5, 0.9]):
            t = rectangle.points[values <= cutoff, :P]
            for share, noise in multipliers():
                lower, upper = rectangle.outcome(share, noise, cutoff)["ends"]
                assert (rectangle.ends[0] <= lower).all() and (upper <= rectangle.ends[1]).all()
                assert (lower <= t).all() and (t <= upper).all()


def test_a_cutoff_near_the_bound_leaves_little_of_the_concave_edges(rectangles):
    shares = []
    for rectangle in rectangles:
        ends = np.array(rectangle.outcome(cutoff=rectangle.outcome()["bound"] + 1e-4)["ends"])
        (before,), (after,) = np.diff(rectangle.ends, axis=0), np.diff(ends, axis=0)
        np.testing.assert_equal(ends[:, ~rectangle.concave], rectangle.ends[:, ~rectangle.concave])
        is_edge = rectangle.concave & (before > 0)
        shares.extend(after[is_edge] / before[is_edge])
    assert np.median(shares) < 0.01 and np.mean(shares) < 0.05


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300])
def test_broken_multipliers_prove_nothing_false(rectangles, poison):
    for index, rectangle in enumerate(rectangles):
        values, noise = rectangle.values(), np.where(np.arange(K) == index % K, poison, 0)
        outcome = rectangle.outcome(1, noise, values.max())
        (lower, upper), t = outcome["ends"], rectangle.points[:, :P]
        assert not outcome["bound"] > values.min()
        assert not outcome["least_cost"] > (rectangle.points @ outcome["cost"]).min()
        assert (lower <= t).all() and (t <= upper).all()


def test_the_ray_of_an_empty_rectangle_closes_it(rectangles):
    for rectangle in rectangles:
        ends = rectangle.ends.copy()
        ends[:, 1] = np.abs(rectangle.form.matrix[1]).sum() + np.array([0.01, 1])
        outcome = rectangle._replace(ends=ends).outcome()
        assert outcome["vertex"].is_empty and outcome["bound"] > 1e20
