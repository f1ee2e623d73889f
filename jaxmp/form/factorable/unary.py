"""z = φ(t) for an `Atom`, between its chord and some tangents. For any slope, `least` sets the limit."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.atoms.atom import Atom, Term
from jaxmp.form.factorable.operation import ROUNDING, STEEPEST, outward

SLOTS = 5  # tangents for each column. Two may bind, and the others keep the next LP's point near
_LEAST_SWITCH = 1e-6  # a switch that is lower is off, and tells nothing of where its variable would be
_NEAR_A_POLE = 1e-12  # of a unit: the nearest that a tangent comes to the end of a domain
_STEEP = 1e4  # a tangent with a larger slope moves an LP's point very little


class Unary(NamedTuple):
    """An `Operation`. A *switch* is a binary column whose 0 makes both t and z 0.

    It multiplies a tangent's intercept, which gives the perspective cut of Frangioni and Gentile.
    """

    outputs: np.ndarray
    arguments: np.ndarray
    switches: np.ndarray  # −1 for none
    atom: Atom

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        return [0], [0]

    def value(self, v: np.ndarray) -> np.ndarray:
        return self.atom.value(v[self.arguments[0]])

    def slopes(self, v: np.ndarray) -> np.ndarray:
        return self.atom.slope(v[self.arguments])

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        return self.atom.curvature(v[self.arguments])

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        low, high = lower[..., self.arguments[0]], upper[..., self.arguments[0]]
        low = namespace(low).maximum(low, 0.0) if self.atom.is_positive else low
        z = outward(*self.atom.range(low, high))
        t = outward(*self.atom.preimage(lower[..., self.outputs], upper[..., self.outputs], low, high))
        return [z[0], t[0]], [z[1], t[1]]

    def sides(self, is_low: np.ndarray, is_high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which outputs are pushed against the tangents, and which against the chord."""
        under, over = is_low[self.outputs], is_high[self.outputs]
        return (under, over) if self.atom.bend > 0 else (over, under)

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        return ~self.sides(is_low, is_high)[1]

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> "Lines":
        touched, crossed = map(np.flatnonzero, self.sides(is_low, is_high))
        owners = np.concatenate([np.tile(touched, SLOTS), crossed])
        is_tangent = np.arange(len(owners)) < SLOTS * len(touched)
        t, switches = self.arguments[0, owners], np.where(is_tangent, self.switches[owners], -1)
        columns = np.stack([self.outputs[owners], t, switches], axis=1)
        signs = self.atom.bend * (2.0 * is_tangent - 1)
        strides = np.where(is_tangent, steps[t], 0.0)
        return Lines(
            columns, self.atom[owners], self.outputs[touched], signs, strides if strides.any() else None
        )

    def within(self, places: np.ndarray) -> "Unary":
        kept = places[self.outputs] >= 0
        switches = np.where(self.switches[kept] < 0, -1, places[self.switches[kept]])
        return Unary(places[self.outputs[kept]], places[self.arguments[:, kept]], switches, self.atom[kept])

    def touched(self, is_low: np.ndarray, is_high: np.ndarray) -> "Unary":
        kept = self.sides(is_low, is_high)[0]
        return Unary(self.outputs[kept], self.arguments[:, kept], self.switches[kept], self.atom[kept])

    def edges(self, box: np.ndarray) -> np.ndarray:
        return box[:, self.arguments[0]]

    def points(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Where φ is steep, a point at the height of v is better, or else one of moderate slope."""
        atom, t, (lower, upper) = self.atom, self._arguments(v, box), self.edges(box)
        t = np.maximum(t, np.minimum(upper, 1) * _NEAR_A_POLE) if atom.is_positive else t
        if not (is_steep := np.abs(slopes := atom.slope(t)) > _STEEP).any():
            return t
        z = np.sort([v[self.outputs], np.full(len(t), -atom.bend * np.inf)], axis=0)
        level = np.clip(t, *atom.preimage(z[0], z[1], lower, upper))
        slopes = np.sign(slopes) * np.minimum(np.fmax(np.abs(atom.slope(level)), _STEEP), STEEPEST / 2)
        return np.where(is_steep, np.clip(atom.where_slope_is(slopes), lower, upper), t)

    def heights(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        return self.atom.value(self._arguments(v, box)) * self._levels(v)

    def _arguments(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Divided by their switches."""
        t, (lower, upper) = v[self.arguments[0]] / np.maximum(self._levels(v), _LEAST_SWITCH), self.edges(box)
        return np.minimum(np.maximum(t, lower), upper)

    def _levels(self, v: np.ndarray) -> np.ndarray:
        return np.where(self.switches < 0, 1.0, v[self.switches])


class Lines(NamedTuple):
    """sign·(z − slope·t) ≥ its least value: the tangents, slot by slot, and then the chords."""

    columns: np.ndarray
    atom: Atom
    touched: np.ndarray  # the outputs that have tangents
    signs: np.ndarray
    steps: np.ndarray | None  # of an integer t, whose tangents are secants between neighbours; else 0

    def at(self, box: Array, tangents: Array) -> tuple[Array, Array]:
        """A chord on an open edge is level, if φ allows that."""
        xp = namespace(box)
        atom, count, (lower, upper) = self.atom, SLOTS * len(self.touched), box[:, self.columns[:, 1]]
        points = xp.minimum(xp.maximum(tangents[:, self.touched].ravel(), lower[:count]), upper[:count])
        slopes = atom[:count].slope(points)
        if self.steps is not None:
            steps = self.steps[:count]
            left = xp.minimum(xp.floor(points / steps) * steps, upper[:count] - steps)
            slopes = xp.where(steps > 0, atom[:count].chord_slope(left, left + steps), slopes)
        slopes = xp.concatenate([slopes, atom[count:].chord_slope(lower[count:], upper[count:])])
        slopes = xp.where(xp.abs(slopes) <= STEEPEST, slopes, 0.0)
        term = Term(-self.signs * slopes, self.signs, xp.abs(self.signs), ROUNDING)
        limits = atom.least(term, lower, upper)
        if self.steps is not None:  # a convex function is least at a neighbour of its stationary point
            below = xp.floor(xp.clip(atom.stationary(term), lower, upper) / self.steps) * self.steps
            whole = xp.minimum(
                *(atom.at(term, xp.clip(t, lower, upper)) for t in (below, below + self.steps))
            )
            limits = xp.where(self.steps > 0, xp.fmax(limits, whole), limits)
        limits = xp.where(xp.abs(limits) <= STEEPEST**2, limits, -np.inf)
        is_switched = (self.columns[:, 2] >= 0) & (limits >= -STEEPEST)
        values = xp.array([self.signs, term.on_t, xp.where(is_switched, -limits, 0.0)]).T
        return values, xp.where(is_switched, 0.0, limits)
