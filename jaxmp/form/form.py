"""The one form to which every problem is lowered: rows that are linear in x, t and z.

    minimise     f₀ + cost·x
    subject to   t = Cx + d                                 the coordinates
                 z = φ(t)                                   the atoms, entry by entry
                 row_lower ≤ Ax ≤ row_upper                 the linear rows
                 fᵢ = constantsᵢ + on_tᵢ·t + on_zᵢ·z ≤ 0     the nonlinear rows, for i = 1, …, K
                 x_lower ≤ x ≤ x_upper

The objective f₀ is laid out as one more such row, the first. It is all plain arrays, for NumPy or JAX.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.form.atoms.atom import Atom


class Ends(NamedTuple):
    lower: Array
    upper: Array


class Box(NamedTuple):
    """A part of the space of (x, t, z). Its arrays are never written to, so boxes share them."""

    x: Ends
    t: Ends  # the *rectangle*

    def z(self, atom: Atom) -> Ends:
        """These follow from t's, and so are not stored."""
        return Ends(*atom.range(*self.t))


class Form(NamedTuple):
    """For p coordinates, m linear rows and n variables."""

    matrix: Array  # (p + m, n): C above A
    offset: Array  # (p,): d
    row_lower: Array  # (m,)
    row_upper: Array
    x_lower: Array  # (n,)
    x_upper: Array
    column_sums: Array  # (n,): Σ |matrix|, for rounding margins
    cost: Array  # (n,)
    on_z: Array  # (1 + K, p)
    constants: Array  # (1 + K,)
    atom: Atom
    on_t: Array = None  # (1 + K, p), or None for zeros. Row 0 is 0
    magnitudes: Array = None  # |matrix|, where some bound on x is far; see `bound.dual_bound`
    far: Array = None  # with `magnitudes`, in place of `FAR`

    @property
    def concavity(self) -> Array:
        """|on_z| for the concave terms, and 0 for the convex ones."""
        return self.atom.concavity(self.on_z)

    def values(self, t: Array) -> Array:
        """f₀, …, f_K at t (…, p)."""
        return self.constants + self.sums(t)

    def sums(self, t: Array) -> Array:
        """The same without the constants."""
        terms = times(self.on_z, self.atom.value(t)[..., None, :])
        if self.on_t is not None:
            terms = terms + times(self.on_t, t[..., None, :])
        return namespace(t).sum(terms, axis=-1)

    def slopes(self, of_atoms: Array) -> Array:
        """(1 + K, p): the rows' slopes in t, where the atoms have these."""
        slopes = times(self.on_z, of_atoms)
        return slopes if self.on_t is None else slopes + self.on_t

    def hidden(self, mu: Array, errors: Array) -> Array:
        """What chords with these errors (…, p) hide of Σ μᵢ fᵢ."""
        return namespace(errors).sum(times(mu @ self.concavity, errors), axis=-1)

    def blur(self, slopes: Array) -> Array:
        """What a relative error in C is worth on the box, for terms with these slopes in t.

        An eigenvector's entries are all as uncertain as its largest, for which `column_sums` allows.
        """
        xp = namespace(slopes)
        return xp.max(slopes) * (self.column_sums @ xp.maximum(xp.abs(self.x_lower), xp.abs(self.x_upper)))

    def within(self, x: Ends) -> "Form":
        return self._replace(x_lower=x.lower, x_upper=x.upper)

    def rows_on_x(self, t: Ends) -> Polyhedron:
        """The x that meet the linear rows, and have their coordinates within these ends."""
        xp = namespace(self.offset)
        lower = xp.concatenate([t.lower - self.offset, self.row_lower])
        upper = xp.concatenate([t.upper - self.offset, self.row_upper])
        return Polyhedron(self.matrix, lower, upper, self.x_lower, self.x_upper)
