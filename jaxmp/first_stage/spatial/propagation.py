"""Narrowing a box through the rows and the operations. A box is (2, size), and its ends may be infinite."""

import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import total
from jaxmp.base.tolerances import EPS
from jaxmp.first_stage.spatial.form import Form
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.form.factorable.propagation import LEAST_REACH


def after_a_pass(form: Form, box: Array, margins: Array, is_complete: Array = True) -> Array:
    """`margins` (2, rows) cover the rounding of each row's least and greatest value.

    Unless it `is_complete`, integers and the operations' domains do not narrow x.
    """
    box = tidied(form.layout, _through_rows(form, box, margins), is_complete)
    return tidied(form.layout, _through_operations(form.layout, box, is_complete), is_complete)


def _through_rows(form: Form, box: Array, margins: Array) -> Array:
    """Each row's range, and what its limits leave to each column."""
    N, M = form.layout.columns, form.matrix
    (lower, upper), (row_lower, row_upper) = box[:, :N], box[:, N:]
    least, most = (total(terms) + form.offsets for terms in extreme_terms(form, box))
    least, most = least - margins[0], most + margins[1]
    above, below = ((room * (1 + 8 * EPS))[:, None] for room in (row_upper - least, most - row_lower))
    rise, fall = (
        jnp.min(jnp.where(M == 0, jnp.inf, jnp.where(M > 0, one, other) / abs(M)), axis=0)
        for one, other in ((above, below), (below, above))
    )
    lowest, highest = upper - fall - 2 * EPS * abs(upper), lower + rise + 2 * EPS * abs(lower)
    return within(box, jnp.append(lowest, least), jnp.append(highest, most))


def extreme_terms(form: Form, box: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each entry of the matrix times its column."""
    M, ends = form.matrix, box[:, : form.layout.columns]
    least, most = (
        M * jnp.where(M > 0, one, jnp.where(M < 0, other, 0.0)) for one, other in (ends, ends[::-1])
    )
    return least, most


def _through_operations(layout: Layout, box: Array, is_backward: Array) -> Array:
    """The range of each z, and if `is_backward`, what that and the domain leave to its arguments."""
    if not layout.operations:
        return box
    places, ends = [], []
    for each in layout.operations:
        least, most = each.implied(*box)
        if is_backward is not True:
            least[1:], most[1:] = (
                [jnp.where(is_backward, end, jnp.nan) for end in part[1:]] for part in (least, most)
            )
        places.append(np.append(each.outputs, each.arguments))
        ends.append(jnp.stack([jnp.concatenate(least), jnp.concatenate(most)]))
    found = jnp.pad(jnp.hstack(ends), ((0, 0), (0, 1)), constant_values=jnp.nan)
    for sources in _by_target(np.concatenate(places), layout.size):
        box = within(box, *found[:, sources])
    return box


def within(box: Array, lower: Array, upper: Array) -> Array:
    """NaN is passed over."""
    return jnp.stack([jnp.where(lower > box[0], lower, box[0]), jnp.where(upper < box[1], upper, box[1])])


def with_ceiling(box: Array, ceiling: Array) -> Array:
    """On the objective."""
    return within(box, -jnp.inf, jnp.where(np.arange(box.shape[1]) == box.shape[1] - 1, ceiling, jnp.inf))


def tidied(layout: Layout, box: Array, is_complete: Array = True) -> Array:
    """With the integers' ends rounded inward. No end is left so near 0 that a product could underflow."""
    outward = np.array([[-1.0], [1.0]])
    reaches = outward * box
    if layout.is_integer.any():
        reaches = jnp.where(layout.is_integer & is_complete, jnp.floor(reaches), reaches)
    return outward * jnp.where(abs(reaches) < LEAST_REACH, LEAST_REACH * (reaches > 0), reaches) + 0.0


def is_empty(box: Array) -> Array:
    return jnp.any(box[0] > box[1])


def _by_target(places: np.ndarray, size: int) -> np.ndarray:
    """Rows with a deduction about each entry of w, or the one past the last."""
    order = np.argsort(places, kind="stable")
    turns = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    table = np.full((turns.max() + 1, size), len(places))
    table[turns, places[order]] = order
    return table
