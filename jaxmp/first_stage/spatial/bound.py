"""What a basis proves of a box. It holds for any multipliers, and NaN proves nothing.

The ends of each row of the basis have room for the rounding of these sums, so only the cost's is left.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import total
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.first_stage.spatial import basis as bases
from jaxmp.first_stage.spatial.basis import Basis, Vertex
from jaxmp.first_stage.spatial.form import Form
from jaxmp.first_stage.spatial.planes import Rows
from jaxmp.first_stage.spatial.root import Root
from jaxmp.first_stage.vectors import take

_WORTH_A_PROOF = 0.05  # of an entry's width: the least that an end must promise to move


def least(basis: Basis, box: Array, cost: Array, y: Array) -> Array:
    """A lower bound on cost·v, but for the rounding of the cost's own terms."""
    reduced, (lower, upper) = cost - y @ basis.normals, box[:, : len(y)]
    return total(
        jnp.minimum(reduced * lower, reduced * upper) + jnp.minimum(y * basis.ends[0], y * basis.ends[1])
    )


def bound_of(form: Form, root: Root, rows: Rows, vertex: Vertex, box: Array) -> Array:
    """On the objective. It is +∞ if the missed row is proven to be out of reach."""
    basis, side = vertex.basis, jnp.sign(vertex.miss)
    bound = least(basis, box, form.matrix[-1], basis.multipliers) + form.offsets[-1] - root.margins[-1]

    def refuted() -> Array:
        normal, ends, rates = bases.missed_row(form, rows, vertex)
        is_refuted = least(basis, box, side * normal, side * rates) > side * jnp.where(
            side > 0, ends[1], ends[0]
        )
        return jnp.where(is_refuted, jnp.inf, bound)

    return jax.lax.cond(vertex.is_empty, refuted, lambda: bound)


def reduced(form: Form, root: Root, vertex: Vertex, box: Array, is_wanted: Array) -> Array:
    """The box without slabs in which the objective would be over its own upper end.

    For an entry wᵢ and any step s ≥ 0, a bound on s·objective ∓ wᵢ limits wᵢ.
    """
    basis, size, ceiling = vertex.basis, form.layout.size, box[1, -1]
    steps, gains = _promises(vertex, box)
    is_due = is_wanted & (box[1] > box[0]) & (gains > np.where(form.layout.is_integer, 0, _WORTH_A_PROOF))
    normals, offsets = bases.first_directions(form).T, jnp.pad(form.offsets, (form.layout.columns, 0))
    highest = ceiling - form.offsets[-1] + root.margins[-1] + 4 * EPS * abs(ceiling)

    def proven(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reaches, is_due = state
        end = jnp.argmax(is_due)
        i, side, step = end % size, jnp.where(end < size, -1.0, 1.0), take(steps.ravel(), end)
        cost = step * form.matrix[-1] - side * take(normals, i)
        value = least(basis, box, cost, step * basis.multipliers - side * take(basis.directions.T, i))
        reach = step * highest - value + side * take(offsets, i) + take(root.margins, i)
        is_it = jnp.arange(2 * size) == end
        return jnp.where(is_it & (reach < reaches) & jnp.isfinite(reach), reach, reaches), is_due & ~is_it

    reaches, _ = jax.lax.while_loop(
        lambda state: state[1].any(), proven, (jnp.append(-box[0], box[1]), is_due.ravel())
    )
    return jnp.stack([-reaches[:size], reaches[size:]])


def _promises(vertex: Vertex, box: Array) -> tuple[Array, Array]:
    """For each end, a step, and the share of the width that it should gain, if the directions are right.

    The step is the farthest move that one row of the basis can afford, for each unit of slack.
    """
    slack = jnp.maximum(box[1, -1] - vertex.w[-1], TINY)
    costs = abs(vertex.basis.multipliers * vertex.ways)[:, None] / slack
    steps, gains = [], []
    for side, room in (-1, vertex.w - box[0]), (1, box[1] - vertex.w):
        moves = side * vertex.basis.directions * vertex.ways[:, None]
        farthest = jnp.maximum(jnp.max(moves / jnp.maximum(costs, 1), axis=0), 0)
        others = jnp.ones(len(costs)) @ jnp.maximum(moves - costs * farthest, 0)
        steps.append(farthest / slack)
        gains.append((room - farthest - others) / (box[1] - box[0]))
    return jnp.stack(steps), jnp.stack(gains)
