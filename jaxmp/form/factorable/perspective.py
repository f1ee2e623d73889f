"""z = v·φ(u/v) for v ≥ 0, which bends as φ does: a norm, a geometric mean, u²/v or a relative entropy.

Only that side has planes. They pass through the origin, with the intercepts of φ's tangents as slopes in v.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.tolerances import ROUNDING as SUM_ROUNDING
from jaxmp.base.tolerances import TINY
from jaxmp.form.atoms.atom import Atom, Term
from jaxmp.form.factorable.operation import ROUNDING, STEEPEST
from jaxmp.form.factorable.unary import SLOTS

_WIDEST = 3e4  # of u/v and its inverse, at a tangent. The square of this is a slope that an LP can take
_SMOOTHED = 1e-12  # in place of a v of 0, for derivatives


class Perspective(NamedTuple):
    """An `Operation`."""

    outputs: np.ndarray
    arguments: np.ndarray
    atom: Atom

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        return [0, 0, 1, 1], [0, 1, 0, 1]

    def value(self, v: np.ndarray) -> np.ndarray:
        return self._at(*v[self.arguments])

    def slopes(self, v: np.ndarray) -> np.ndarray:
        slope = self.atom.slope(ratio := self._ratio(v))
        return np.array([slope, self.atom.value(ratio) - times(ratio, slope)])

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        ratio = self._ratio(v)
        curvature = self.atom.curvature(ratio) / np.maximum(v[self.arguments[1]], _SMOOTHED)
        return curvature * (-ratio) ** np.array([[0], [1], [1], [2]])

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        """A convex function is greatest at a corner."""
        xp, (u, v), bend = namespace(lower), self.arguments, self.atom.bend
        corners = [(a[..., u], b[..., v]) for a in (lower, upper) for b in (lower, upper)]
        if self.atom.is_positive:
            corners = [(xp.maximum(a, 0.0), b) for a, b in corners]
        values = xp.stack(
            [bend * self._at(a, b) + SUM_ROUNDING * (abs(self._at(a, b)) + abs(a)) for a, b in corners]
        )
        end, nothing = bend * (xp.max(values, axis=0) + TINY), xp.full_like(values[0], xp.nan)
        least, most = (nothing, end) if bend > 0 else (end, nothing)
        return [least, nothing, nothing], [most, nothing, nothing]

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        return np.ones(len(self.outputs), bool)

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> "Rays":
        owners = np.tile(np.arange(len(self.outputs)), SLOTS)
        return Rays(np.vstack([self.outputs, self.arguments]).T[owners], self.atom[owners], self.outputs)

    def within(self, places: np.ndarray) -> "Perspective":
        kept = places[self.outputs] >= 0
        return Perspective(places[self.outputs[kept]], places[self.arguments[:, kept]], self.atom[kept])

    def touched(self, is_low: np.ndarray, is_high: np.ndarray) -> "Perspective":
        return self

    def edges(self, box: np.ndarray) -> np.ndarray:
        return np.repeat([[0.0 if self.atom.is_positive else -np.inf], [np.inf]], len(self.outputs), axis=1)

    def points(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        ratio = np.where(v[self.arguments].any(axis=0), self._ratio(v), 1.0)
        return np.clip(ratio, 1 / _WIDEST**2 if self.atom.is_positive else -_WIDEST, _WIDEST)

    def heights(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        return self._at(*np.clip(v[self.arguments], *box[:, self.arguments]))

    def _at(self, u: Array, v: Array) -> Array:
        """At v = 0 it is the limit."""
        xp = namespace(u)
        far = times(u, self.atom.slope(xp.where(u < 0, -xp.inf, xp.inf)))
        return xp.where(v > 0, v * self.atom.value(u / v), far)

    def _ratio(self, v: np.ndarray) -> np.ndarray:
        return v[self.arguments[0]] / np.maximum(v[self.arguments[1]], _SMOOTHED)


class Rays(NamedTuple):
    """bend·(z − slope·u) ≥ v·(the least of bend·(φ(s) − slope·s) over all s)."""

    columns: np.ndarray
    atom: Atom
    outputs: np.ndarray

    def at(self, box: np.ndarray, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        atom, points = self.atom, tangents[:, self.outputs].ravel()
        signs, far = np.full(len(points), atom.bend), np.full(len(points), np.inf)
        term = Term(-signs * atom.slope(points), signs, np.abs(signs), ROUNDING)
        values = np.stack(
            [signs, term.on_t, -atom.least(term, np.zeros(len(far)) if atom.is_positive else -far, far)],
            axis=1,
        )
        is_usable = np.abs(values).max(axis=1) <= STEEPEST
        return np.where(is_usable[:, None], values, 0.0), np.where(is_usable, 0.0, -np.inf)
