"""Raising the Shor bound. Nothing here needs to be right: `shor.bound` checks the result.

Each entry of v = (1, z) becomes a short vector in the unit ball, so that vvᵀ becomes a semidefinite matrix
(Burer and Monteiro). The cuts are priced by an augmented Lagrangian, which Nesterov's method minimises.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import iterate, stored
from jaxmp.base.tolerances import TINY
from jaxmp.search.bounders.shor.cuts import Cuts

UPDATES, STEPS = 5, 20  # of the weights between two renewals of the pool, and of the vectors in each
_FIRST_STIFFNESS = 3.0
_STIFFNESS_MARGIN, _STIFFNESS_DECAY = 1.5, 0.9  # over what the last step met, and per step that met less
_SLACK_PENALTY = 5  # times a triangle's, since a slack of length 1 varies less than a bound's
_LEAST_INERTIA = 0.1  # of the mean one


class Setting(NamedTuple):
    """What stays fixed in one call."""

    matrix: Array  # of a `Homogeneous`
    slacks: Array
    constant: Array  # this and the next two are `Cuts`
    signs: Array
    entries: Array
    penalties: Array  # (cuts,)
    inertia: Array  # (1 + n, 1): the inverse of each vector's relative step


class Momentum(NamedTuple):
    vectors: Array
    ahead: Array  # where the gradient is taken
    gradient: Array
    weights: Array  # what the cuts' weights would become there
    stiffness: Array  # an estimate of the gradient's Lipschitz constant
    run: Array  # steps since the momentum last led uphill


def weighted(cuts: Cuts, weights: Array, start: Array) -> Array:
    """A square matrix plus Σ weights · cuts, without their constants. Only its symmetric part counts."""
    terms, entries = (cuts.signs * weights).ravel(), cuts.entries.ravel()
    if isinstance(terms, np.ndarray):
        return start + np.bincount(entries, terms, start.size).reshape(start.shape)
    return start.ravel().at[entries].add(terms, mode="promise_in_bounds").reshape(start.shape)


def extended(slacks: Array, vectors: Array) -> Array:
    """The vectors of u = (v, slacks)."""
    return namespace(vectors).concatenate([vectors, slacks @ vectors]) if len(slacks) else vectors


def ascend(on_sphere: Array, vectors: Array, weights: Array, *fields: Array) -> tuple[Array, Array]:
    """Better vectors and weights. `fields` are a `Setting`'s, and vectors `on_sphere` have the length 1."""
    xp, (matrix, slacks, constant, signs, entries, penalties, inertia) = namespace(vectors), Setting(*fields)
    cuts, size, transposed = Cuts(constant, signs, entries), len(matrix), stored(slacks.T)
    objective = xp.pad(matrix, (0, len(slacks)))
    shortest = xp.where(on_sphere, TINY, 1.0)[:, None]

    def projected(vectors: Array) -> Array:
        return vectors / xp.maximum(xp.sqrt((vectors * vectors).sum(axis=1, keepdims=True)), shortest)

    def gradient_at(vectors: Array, weights: Array) -> tuple[Array, Array]:
        u = extended(slacks, vectors)
        weights = xp.maximum(weights - penalties * cuts.values(u @ (across := stored(u.T))), 0)
        lagrangian = weighted(cuts, -weights, objective)
        on_u = (stored(lagrangian @ u) + stored(across @ lagrangian).T) / 2  # quicker than transposing it
        return on_u[:size] + transposed @ on_u[size:] if len(slacks) else on_u, weights

    def update(_: Array, last: Momentum) -> Momentum:
        def step(_: Array, now: Momentum) -> Momentum:
            moved = projected(now.ahead - now.gradient / (now.stiffness * inertia))
            advance = moved - now.vectors
            run = xp.where(xp.vdot((now.ahead - moved) * inertia, advance) > 0, 0.0, now.run + 1)
            ahead = projected(moved + run / (run + 3) * advance)
            gradient, weights = gradient_at(ahead, last.weights)
            rise, way = gradient - now.gradient, ahead - now.ahead
            met = xp.sqrt(xp.vdot(rise / inertia, rise) / (xp.vdot(way * inertia, way) + TINY))
            stiffness = xp.maximum(_STIFFNESS_DECAY * now.stiffness, _STIFFNESS_MARGIN * met)
            return Momentum(moved, ahead, gradient, weights, stiffness, run)

        gradient, weights = gradient_at(last.vectors, last.weights)
        return iterate(xp, STEPS, step, last._replace(ahead=last.vectors, gradient=gradient, weights=weights))

    vectors = projected(vectors)
    first = Momentum(vectors, vectors, vectors, weights, xp.asarray(_FIRST_STIFFNESS), xp.zeros(()))
    last = iterate(xp, UPDATES, update, first)
    return last.ahead, last.weights


def setting_for(matrix: np.ndarray, slacks: np.ndarray, cuts: Cuts, penalty: float) -> Setting:
    """`penalty` is relative to the matrix's rows. A vector in many cuts takes short steps."""
    size, k = len(matrix), len(matrix) + len(slacks)
    lengths = np.linalg.norm(matrix, axis=1)
    penalties = penalty * lengths.mean() * np.where(cuts.constant > 0, 1, _SLACK_PENALTY)
    shares = (np.abs(cuts.signs) * penalties).ravel() / 2
    degrees = np.add(*(np.bincount(ends.ravel(), shares, k) for ends in np.divmod(cuts.entries, k)))
    inertia = lengths + _LEAST_INERTIA * lengths.mean() + degrees[:size] + degrees[size:] @ slacks**2 + TINY
    return Setting(matrix, slacks, *cuts, penalties, inertia[:, None])
