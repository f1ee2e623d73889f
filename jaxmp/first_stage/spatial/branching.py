"""Where to split a box, by what its LP's vertex hides. None of this affects a proof."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import total
from jaxmp.first_stage.spatial.basis import Vertex
from jaxmp.first_stage.spatial.form import Form, arguments_of, joined
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.planes import pattern_of
from jaxmp.first_stage.spatial.root import Root
from jaxmp.first_stage.vectors import take
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.unary import Unary

_FRACTIONAL = 1e-7
_NARROWEST = 1e-9  # of its range on the root: a narrower entry is not divided
_SHRINK = 0.6  # a box is bounded again whole if reduction leaves less than this share of its error
_LOOSE = 0.1  # the same if tangents hide this share of the gap, and more than all else
_UNPRICED = 1e-3  # of the gap: what an error over an atom's whole range is worth, beside its price
_LEAST_PENALTY = 0.1  # of the gap: what a whole step of an integer is worth, beside its price
_FOR_INTEGERS = 3.0  # a split of one gains more than its penalty shows
_TOWARD_THE_MIDDLE = 0.4  # from the vertex, so that neither piece is a sliver


class Choice(NamedTuple):
    entry: Array  # of w, to split; −1 to bound the box again whole
    cuts: Array  # the upper end of the lower piece, and the lower end of the upper one
    hidden: Array  # about how much worse than the vertex a feasible point near it is; ∞ without a vertex
    is_whole: Array  # the vertex is, where it must be


def no_choice() -> Choice:
    return Choice(jnp.int32(-1), jnp.zeros(2), jnp.float64(jnp.inf), jnp.asarray(False))


def dividers_of(layout: Layout) -> np.ndarray:
    """(2, atoms): the entries of w whose ends make each atom's planes."""
    dividers = arguments_of(layout)
    for each in layout.operations:
        if isinstance(each, Quotient):
            dividers[0, each.outputs - layout.n] = each.outputs
    return dividers


def chosen(
    form: Form, root: Root, vertex: Vertex, box: Array, new: Array, gap: Array, is_patient: Array
) -> Choice:
    """For the `new` box that reduction has left. It stays whole while that, or new tangents, promise more."""
    layout, w, dividers = form.layout, jnp.clip(vertex.w, *box), dividers_of(form.layout)
    inside = jnp.clip(w, *new)
    by_tangents, by_boxes = _hidden(form, root, vertex, w, gap)
    shares = jnp.where(box[1] > box[0], (new[1] - new[0]) / (box[1] - box[0]), 1.0)[dividers]
    has_shrunk = total(by_boxes * shares[0] * shares[1]) < _SHRINK * total(by_boxes)
    has_shrunk |= jnp.any((abs(w - inside) > _FRACTIONAL) & layout.is_integer)

    widths = ((new[1] - new[0]) / root.scales)[dividers]
    penalties = _penalties(layout, vertex, w, gap)
    merits = jnp.append(
        _FOR_INTEGERS * penalties,
        (by_boxes + ~is_patient * by_tangents) * (jnp.maximum(*widths) > _NARROWEST),
    )
    entries = jnp.append(np.arange(layout.n), jnp.where(widths[0] >= widths[1], dividers[0], dividers[1]))
    entry, merit = take(entries, jnp.argmax(merits)).astype(jnp.int32), jnp.max(merits)
    is_loose = total(by_tangents) > jnp.maximum(total(by_boxes), _LOOSE * gap)

    at = inside + _TOWARD_THE_MIDDLE * ((new[0] + new[1]) / 2 - inside)
    at = jnp.where(layout.is_integer, jnp.minimum(jnp.floor(inside + _FRACTIONAL), new[1] - 1), at)
    return Choice(
        entry=jnp.where(is_patient & (has_shrunk | is_loose) | ~(merit > 0), -1, entry),
        cuts=jnp.stack([take(at, entry), take(at + layout.is_integer, entry)]),
        hidden=total(by_tangents + by_boxes),
        is_whole=jnp.max(penalties) == 0,
    )


def _hidden(form: Form, root: Root, vertex: Vertex, w: Array, gap: Array) -> tuple[Array, Array]:
    """What each atom's error is worth: that which a tangent would remove, and that which takes a split."""
    layout, z = form.layout, slice(form.layout.n, form.layout.columns)
    errors = jnp.clip(jnp.nan_to_num(form.outputs(w)), -2 * root.sizes[z], 2 * root.sizes[z]) - w[z]
    errors = jnp.where(jnp.where(errors > 0, root.pushes[0, z], root.pushes[1, z]), errors, 0.0)
    owners = take(jnp.asarray(pattern_of(layout).owners), vertex.basis.sources)
    prices = abs(vertex.basis.multipliers) @ (1.0 * (owners[:, None] == np.arange(len(errors))))
    weights, bends = [], []  # of z in the atom's planes, and of its graph
    for each in layout.operations:
        ones = np.ones(len(each.outputs))
        weights.append(abs(w[each.arguments[1]]) if isinstance(each, Quotient) else ones)
        bends.append(ones * (each.atom.bend if isinstance(each, Unary) else 0.0))
    hidden = (prices * joined(weights) + _UNPRICED * gap / root.scales[z]) * abs(errors)
    is_convex = joined(bends) * errors > 0
    return jnp.where(is_convex, hidden, 0.0), jnp.where(is_convex, 0.0, hidden)


def _penalties(layout: Layout, vertex: Vertex, w: Array, gap: Array) -> Array:
    """For each integer, what rounding it costs by one dual step: the geometric mean of down and up."""
    n, ways = layout.n, vertex.ways
    if not layout.is_integer.any():
        return jnp.zeros(n)
    fractions = jnp.stack([w[:n] - jnp.floor(w[:n]), jnp.ceil(w[:n]) - w[:n]])
    moves, costs = (
        vertex.basis.directions[:, :n] * ways[:, None],
        abs(vertex.basis.multipliers * ways)[:, None],
    )
    rates = [
        jnp.where(side * moves > _FRACTIONAL, costs / abs(moves), jnp.inf).min(axis=0) for side in (-1, 1)
    ]
    gains = jnp.minimum(fractions * (jnp.stack(rates) + _LEAST_PENALTY * gap), gap)
    is_fractional = layout.is_integer[:n] & (jnp.minimum(*fractions) > _FRACTIONAL)
    return jnp.where(is_fractional, jnp.sqrt(gains[0] * gains[1]), 0.0)
