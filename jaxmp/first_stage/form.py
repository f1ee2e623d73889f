"""The problem as the compiled search sees it, and the lines and parabolas that stand in for its terms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.first_stage.simplex import BoxedProgram
from jaxmp.form.atoms.atom import Atom

# Where a bound on x is missing or further out, the LPs use this one. `root` proves that it cuts nothing off.
ARTIFICIAL_BOUND = 2.0**12
_PADDING = 2.0**-10  # relative room around a row's range on the box, so that the range never binds
LEAST_FACTOR = 1e-12  # a logarithm is not linearised nearer to 0 than this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseForm:
    """Minimise linear·x + Σⱼ weightsⱼ φ(tⱼ), with v = (t, rows, x) = (matrix·x, x) between lower and upper.

    The last entry of x is fixed at 1, and its column holds the constants. Enclosure may be infinite.
    """

    matrix: Array  # (p + m, n): C above A
    lower: Array  # (p + m + n,)
    upper: Array
    linear: Array  # (n,)
    weights: Array  # (p,)
    error: Array  # (n,): the true objective is within Σ error·x² of this one
    atom: Atom
    has_convex: bool = dataclasses.field(metadata={"static": True})  # whether any term may be convex

    @property
    def p(self) -> int:
        return len(self.weights)

    @property
    def k(self) -> int:
        return len(self.matrix)

    @property
    def concave(self) -> Array:
        return self.atom.is_convex(-self.weights)

    @property
    def convex(self) -> Array:
        return self.atom.is_convex(self.weights)

    @property
    def is_product(self) -> bool:
        """Then the value is a logarithm, so its gap is absolute, and t must be positive."""
        return self.atom.is_positive

    def terms(self, t: Array) -> Array:
        """weights·φ(t). A negative factor counts as 0."""
        return self.weights * self.atom.value(jnp.maximum(t, 0) if self.is_product else t)

    def slopes(self, t: Array) -> Array:
        return self.weights * self.atom.slope(t)

    def curvatures(self, t: Array) -> Array:
        return self.weights * self.atom.curvature(t)

    def where_slope_is(self, slopes: Array) -> Array:
        return self.atom.where_slope_is(slopes / self.weights)

    def value(self, v: Array) -> Array:
        return jnp.sum(self.linear * v[self.k :]) + jnp.sum(self.terms(v[: self.p]))

    def costs(self, slopes: Array) -> Array:
        """The cost of each variable, when each term is replaced by a line of that slope."""
        return jnp.concatenate([slopes, jnp.zeros(self.k - self.p), self.linear])


class Enclosure(NamedTuple):
    """Finite limits on all of v."""

    lower: Array
    upper: Array
    sizes: Array  # of each variable, and of each row's terms, for rounding margins

    def with_ends(self, lower: Array, upper: Array) -> "Enclosure":
        """The box with other ends for t."""
        p = len(lower)
        return Enclosure(
            jnp.concatenate([lower, self.lower[p:]]), jnp.concatenate([upper, self.upper[p:]]), self.sizes
        )


def box_around(form: DenseForm, lower: Array, upper: Array) -> Enclosure:
    """The box with these limits on x. A row's missing limit is set just outside its range."""
    reach = jnp.maximum(-lower, upper)
    magnitudes = jnp.abs(form.matrix)
    sizes = magnitudes @ reach + _PADDING
    middle = form.matrix @ ((lower + upper) / 2)
    radius = magnitudes @ ((upper - lower) / 2) + _PADDING * sizes
    ends = [jnp.clip(end[: form.k], middle - radius, middle + radius) for end in (form.lower, form.upper)]
    sizes = jnp.concatenate([(1 + 2 * _PADDING) * sizes, reach])
    return Enclosure(jnp.concatenate([ends[0], lower]), jnp.concatenate([ends[1], upper]), sizes)


def artificial_box(form: DenseForm) -> Enclosure:
    return box_around(
        form,
        jnp.maximum(form.lower[form.k :], -ARTIFICIAL_BOUND),
        jnp.minimum(form.upper[form.k :], ARTIFICIAL_BOUND),
    )


def relaxation(form: DenseForm, box: Enclosure, slopes: Array, anchor: Array) -> BoxedProgram:
    """Lines of these slopes for the concave terms, and parabolas at `anchor` for the rest."""
    if not form.has_convex:
        return BoxedProgram(form.costs(slopes), box.lower, box.upper)
    rest = len(box.lower) - form.p
    cost = form.costs(jnp.where(form.convex, form.slopes(anchor), slopes))
    inverse_curvature = jnp.where(form.convex, 1 / form.curvatures(anchor), 0.0)
    return BoxedProgram(
        cost, box.lower, box.upper, jnp.pad(inverse_curvature, (0, rest)), jnp.pad(anchor, (0, rest))
    )


def next_anchor(form: DenseForm, anchor: Array, t: Array) -> Array:
    """t, unless a logarithm would come much nearer to its pole, of which a parabola knows nothing."""
    if not form.is_product:
        return t
    return jnp.maximum(t, jnp.maximum(jnp.where(form.convex, anchor / 4, 0.0), LEAST_FACTOR))
