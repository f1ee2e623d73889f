"""The best point of the spatial search, and the cut-off that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import NOISE, PRUNING_SHARE
from jaxmp.first_stage.spatial.descent import descend, multipliers_at
from jaxmp.first_stage.spatial.form import Form
from jaxmp.first_stage.spatial.root import Root
from jaxmp.lowering.squares import floor_for
from jaxmp.pipeline.cases.factorable import floor_at

_PROGRESS = 0.02  # of the allowed gap: a point that gains less on the incumbent is no better


class Incumbent(NamedTuple):
    """It `is_at_rest` if it is a local optimum, and only then has multipliers."""

    w: Array  # all +∞ while there is none
    multipliers: Array  # the objective's rate in each entry of w
    is_at_rest: Array
    allowance: Array  # the gap that counts as optimal, as a difference of values
    level: Array = jnp.inf  # the lowest cut-off of all the points so far, whose allowances differ

    @property
    def value(self) -> Array:
        return self.w[-1]

    @property
    def slack(self) -> Array:
        return _PROGRESS * self.allowance

    def cutoff(self, root: Root) -> Array:
        """Without a point, it is the root's ceiling, or else beyond all values."""
        return jnp.minimum(self.level, jnp.minimum(root.ceiling, 2 * root.sizes[-1] + 1))


def none_for(form: Form) -> Incumbent:
    size = form.layout.size
    return Incumbent(
        jnp.full(size, jnp.inf), jnp.zeros(size), jnp.asarray(False), jnp.float64(0), jnp.float64(jnp.inf)
    )


def floor_of(form: Form, root: Root) -> Array:
    """The s of the gap, from the most that one term changes over the root, or at most a unit."""
    widths = (root.box[1] - root.box[0])[: form.layout.columns]
    return floor_for(jnp.max(abs(form.matrix[-1]) * jnp.minimum(widths, 1)))


def improved(form: Form, root: Root, best: Incumbent, start: Array, tol: Array) -> tuple[Incumbent, Array]:
    """The incumbent after a descent, and that one's steps. The start counts too, in case that goes astray."""
    end, n = descend(form, root, start), form.layout.n
    is_pinned = end.pinned[:, None] == jnp.arange(n)
    w = _point_near(form, root, jnp.where(is_pinned.any(axis=0), end.values @ (1.0 * is_pinned), end.w[:n]))
    best = _offered(
        form, root, best, Incumbent(_point_near(form, root, start[:n]), 0 * w, jnp.asarray(False), tol)
    )
    return _offered(
        form, root, best, Incumbent(w, multipliers_at(form, end, w), end.is_at_rest, tol)
    ), end.steps


def _point_near(form: Form, root: Root, x: Array) -> Array:
    n = len(x)
    x = jnp.where(
        form.layout.is_integer[:n], jnp.round(x), jnp.where(abs(x) <= NOISE * root.sizes[:n], 0.0, x)
    )
    return form.lifted(jnp.clip(x, *form.limits[:, :n]))


def _offered(form: Form, root: Root, best: Incumbent, new: Incumbent) -> Incumbent:
    """A local optimum wins a tie. The allowance of the `new` one is still relative."""
    w, layout = new.w, form.layout
    terms = form.terms(w) + layout.is_logarithm
    is_feasible = jnp.all(
        (abs(w - jnp.clip(w, *form.limits)) <= NOISE * terms) & (~layout.is_integer | (w % 1 == 0))
    )
    is_better = is_feasible & (new.value < best.value + best.slack * (1.0 * new.is_at_rest - best.is_at_rest))
    if not layout.is_logarithm[-1]:
        unit = jnp.maximum(abs(new.value), floor_at(terms[-1], floor_of(form, root)))
        new = new._replace(allowance=new.allowance * unit)
    new = new._replace(level=jnp.minimum(best.level, new.value - PRUNING_SHARE * new.allowance))
    return jax.tree.map(lambda one, other: jnp.where(is_better, one, other), new, best)
