"""The root: a finite box by propagation, and what the search needs to know of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import times, total
from jaxmp.first_stage.spatial import propagation
from jaxmp.first_stage.spatial.form import Form, arguments_of

_MOST_PASSES = 12  # in each phase, beyond one for each level of nesting
_PROGRESS = 0.9  # of its width: a pass that leaves every entry more than this is the last
_FARTHEST = 1e15  # beyond it, rounding would hide any gap
_CEILING = 1e3  # times the least value's size. An objective that is open above gets this limit, to begin with
_THINNEST = 1e-6  # of its terms: the least that an entry's width counts as


class Root(NamedTuple):
    """Its vectors have an entry for each of w."""

    box: Array  # it holds every feasible point whose value is under the ceiling, and may be empty
    ceiling: Array
    is_usable: Array  # the box is finite or empty, and the `assumed` entries are never negative
    sizes: Array  # of each entry's terms
    margins: Array  # the most that rounding does to each entry
    scales: Array  # the columns' widths, and the rows' ranges on those, but never 0
    pushes: Array  # (2, size): which entries some row would have lower, and which higher

    @staticmethod
    def blank(form: Form) -> "Root":
        zeros = jnp.zeros(form.layout.size)
        return Root(form.limits, zeros[0], zeros[0] > 0, zeros, zeros, zeros, form.limits > 0)


class _Passes(NamedTuple):
    box: Array
    phase: Array  # 0 for the polyhedron alone, 1 for all the limits, 2 under the ceiling, and 3 at the end
    count: Array
    ceiling: Array
    holds: Array  # the assumptions


def root_of(form: Form, leeway: Array) -> Root:
    """Each constraint may be missed by the share `leeway` of its terms."""
    layout = form.layout
    has_first_phase = len(layout.assumed) > 0
    box = jnp.where(layout.is_linear | (not has_first_phase), form.limits, np.array([[-np.inf], [np.inf]]))
    start = _Passes(
        box, jnp.int32(not has_first_phase), jnp.int32(0), jnp.float64(jnp.inf), jnp.asarray(True)
    )
    end = jax.lax.while_loop(lambda now: now.phase < 3, lambda now: _passed(form, leeway, now), start)
    box, N = end.box, layout.columns
    sizes = form.terms(jnp.max(abs(box), axis=0))
    is_usable = end.holds & (propagation.is_empty(box) | jnp.all(sizes < _FARTHEST))
    widths = (box[1] - box[0])[:N]
    scales = jnp.maximum(jnp.append(widths, abs(form.matrix) @ widths), _THINNEST * sizes)
    margins = form.rounding * sizes + jnp.pad(form.blur(box), (N, 0)) + _widening(form, leeway, sizes)
    return Root(
        box,
        end.ceiling,
        is_usable,
        sizes,
        margins,
        jnp.where(scales > 0, scales, 1.0),
        _pushes(form),
    )


def _passed(form: Form, leeway: Array, now: _Passes) -> _Passes:
    """One pass, and the change of phase if that has done little."""
    layout, before = form.layout, now.box
    sizes = jnp.stack([total(abs(terms)) for terms in propagation.extreme_terms(form, before)])
    sizes += abs(form.offsets)
    margins = form.rounding * sizes + form.blur(before) + _widening(form, leeway, sizes)
    box = propagation.after_a_pass(form, before, margins, is_complete=now.phase > 0)
    has_moved = jnp.any(box[1] - box[0] < _PROGRESS * (before[1] - before[0])) | jnp.any(
        jnp.isinf(box) != jnp.isinf(before)
    )
    is_empty = propagation.is_empty(box)
    goes_on = has_moved & (now.count < _MOST_PASSES + layout.depth) & ~is_empty

    phase = jnp.where(
        goes_on,
        now.phase,
        jnp.where((now.phase == 0) | (box[1, -1] == jnp.inf) & ~is_empty, now.phase + 1, 3),
    )
    ends_the_first, gets_a_ceiling = ((phase == each) & ~goes_on for each in (1, 2))
    ceiling = jnp.where(gets_a_ceiling, box[0, -1] + _CEILING * (1 + abs(box[0, -1])), now.ceiling)
    return _Passes(
        box=jnp.where(ends_the_first, form.limits, propagation.with_ceiling(box, ceiling)),
        phase=phase,
        count=jnp.where(goes_on, now.count + 1, 0),
        ceiling=ceiling,
        holds=now.holds & (~ends_the_first | is_empty | jnp.all(box[0, layout.assumed] >= 0)),
    )


def _widening(form: Form, leeway: Array, sizes: Array) -> Array:
    """For the last entries of w, whose terms have these sizes. A product's tolerance is on its logarithm."""
    layout, count = form.layout, sizes.shape[-1]
    return jnp.where(
        layout.mask(np.r_[layout.rows])[-count:], times(leeway, sizes + layout.is_logarithm[-count:]), 0.0
    )


def _pushes(form: Form) -> Array:
    """An argument counts as pushed both ways."""
    layout, N = form.layout, form.layout.columns
    pressed = jnp.isfinite(form.limits[::-1]) | layout.mask(arguments_of(layout))
    pressed |= np.array([layout.mask([layout.size - 1]), layout.mask([])])
    rows, up, down = 1.0 * pressed[:, N:], 1.0 * (form.matrix > 0), 1.0 * (form.matrix < 0)
    through = jnp.stack([rows[0] @ up + rows[1] @ down, rows[1] @ up + rows[0] @ down]) > 0
    return pressed | jnp.pad(through, ((0, 0), (0, layout.size - N)))
