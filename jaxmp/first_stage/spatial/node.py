"""One round on a box: propagate, solve its LP, prove its bound, and reduce it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.first_stage.spatial import basis as bases
from jaxmp.first_stage.spatial import branching, propagation
from jaxmp.first_stage.spatial.basis import Basis, Vertex
from jaxmp.first_stage.spatial.bound import bound_of, reduced
from jaxmp.first_stage.spatial.branching import Choice
from jaxmp.first_stage.spatial.form import Form, arguments_of
from jaxmp.first_stage.spatial.incumbent import Incumbent
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.planes import rows_of
from jaxmp.first_stage.spatial.root import Root

_PASSES = 2  # of propagation. The second takes a split of t to x, and on to the other t
_PIVOTS_PER_COLUMN = 6  # in one round. An LP that needs more is cycling
_OTHER_WORK = 8  # pivots that the rest of a round is worth
_ASIDE = 0.3  # of the way from the last vertex to each end, for two more tangents
_MOST_SHORTFALL = 0.3  # of the gap. A basis whose proof is further from its vertex's value has drifted


class Node(NamedTuple):
    box: Array
    basis: Basis
    w: Array  # the vertex of that basis
    bound: Array


class Outcome(NamedTuple):
    node: Node
    is_closed: Array
    choice: Choice  # if not
    steps: Array


def bounded(form: Form, root: Root, node: Node, best: Incumbent, is_patient: Array) -> Outcome:
    """Unless it `is_patient`, the box is not left whole in the hope of another round."""
    cutoff = best.cutoff(root)
    layout, most_steps = form.layout, _PIVOTS_PER_COLUMN * form.layout.columns
    margins = jnp.stack([root.margins[layout.columns :]] * 2)
    box = propagation.with_ceiling(node.box, cutoff)
    box = jax.lax.fori_loop(0, _PASSES, lambda _, box: propagation.after_a_pass(form, box, margins), box)
    closed = Outcome(node, jnp.asarray(True), branching.no_choice(), jnp.int32(1))

    def by_its_lp() -> Outcome:
        rows = rows_of(layout, root, box, _tangents(layout, box, node.w, best.w))
        vertex = bases.solve(form, rows, node.basis, node.w, cutoff + best.slack, root.scales[-1], most_steps)
        bound = jnp.fmax(bound_of(form, root, rows, vertex, box), node.bound)
        solved = closed._replace(
            node=Node(box, vertex.basis, vertex.w, bound), steps=vertex.steps + _OTHER_WORK
        )
        return jax.lax.cond(
            bound >= cutoff,
            lambda: solved,
            lambda: _continued(form, root, solved, vertex, cutoff, is_patient),
        )

    return jax.lax.cond(propagation.is_empty(box) | (node.bound >= cutoff), lambda: closed, by_its_lp)


def _tangents(layout: Layout, box: Array, w: Array, incumbent: Array) -> Array:
    """At the last vertex and on either side of it, at the incumbent, and in the middle."""
    arguments = np.arange(layout.size)
    arguments[layout.n : layout.columns] = arguments_of(layout)[0]
    at, ends = jnp.clip(w, *box)[arguments], box[:, arguments]
    middle = (ends[0] + ends[1]) / 2
    best = jnp.where(incumbent[-1] < jnp.inf, incumbent[arguments], middle)
    return jnp.stack([at, *(at + _ASIDE * (ends - at)), best, middle])


def _continued(
    form: Form, root: Root, solved: Outcome, vertex: Vertex, cutoff: Array, is_patient: Array
) -> Outcome:
    """Reduce an open box, and choose its split. After a failure it is bounded again from a new basis."""
    layout, (box, _, w, bound) = form.layout, solved.node
    is_wanted = layout.mask(np.append(branching.dividers_of(layout), np.arange(layout.n)))
    new = propagation.tidied(layout, reduced(form, root, vertex, box, is_wanted))
    gap = jnp.minimum(cutoff - bound, root.scales[-1])
    is_sound = (vertex.miss == 0) & (w[-1] - bound < _MOST_SHORTFALL * gap)
    choice, basis = jax.lax.cond(
        is_sound,
        lambda: (branching.chosen(form, root, vertex, box, new, gap, is_patient), vertex.basis),
        lambda: (solved.choice, bases.of_the_box(form, new)),
    )
    node = Node(new, basis, jnp.where(w == w, jnp.clip(w, *box), new[0]), bound)
    return Outcome(node, propagation.is_empty(new), choice, solved.steps)
