"""z = φ(t) for an `Atom`, between its chord and some tangents. For any slope, `least` sets the limit."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.atoms.atom import Atom, Term
from jaxmp.form.factorable.operation import ROUNDING, STEEPEST, outward

SLOTS = 5  # tangents for each column. Two may bind, and the others keep the next LP's point near


class Unary(NamedTuple):
    """An `Operation`. A *switch* is a binary column whose 0 makes both t and z 0.

    It multiplies a tangent's intercept, which gives the perspective cut of Frangioni and Gentile.
    """

    outputs: np.ndarray
    arguments: np.ndarray
    switches: np.ndarray  # −1 for none
    atom: Atom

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
        return Lines(columns, self.atom, self.outputs[touched], signs, strides if strides.any() else None)

    def within(self, places: np.ndarray) -> "Unary":
        kept = places[self.outputs] >= 0
        switches = np.where(self.switches[kept] < 0, -1, places[self.switches[kept]])
        return Unary(places[self.outputs[kept]], places[self.arguments[:, kept]], switches, self.atom)


class Lines(NamedTuple):
    """sign·(z − slope·t) ≥ its least value: the tangents, slot by slot, and then the chords."""

    columns: np.ndarray
    atom: Atom
    touched: np.ndarray  # the outputs that have tangents
    signs: np.ndarray
    steps: np.ndarray | None  # of an integer t, whose tangents are secants between neighbours; else 0

    def at(self, box: np.ndarray, tangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A chord on an open edge is level, if φ allows that."""
        atom, count, (lower, upper) = self.atom, SLOTS * len(self.touched), box[:, self.columns[:, 1]]
        points = np.minimum(np.maximum(tangents[:, self.touched].ravel(), lower[:count]), upper[:count])
        slopes = atom.slope(points)
        if self.steps is not None:
            steps = self.steps[:count]
            left = np.minimum(np.floor(points / steps) * steps, upper[:count] - steps)
            slopes = np.where(steps > 0, atom.chord_slope(left, left + steps), slopes)
        slopes = np.concatenate([slopes, atom.chord_slope(lower[count:], upper[count:])])
        slopes = np.where(np.abs(slopes) <= STEEPEST, slopes, 0.0)
        term = Term(-self.signs * slopes, self.signs, np.abs(self.signs), ROUNDING)
        limits = atom.least(term, lower, upper)
        if self.steps is not None:  # a convex function is least at a neighbour of its stationary point
            below = np.floor(np.clip(atom.stationary(term), lower, upper) / self.steps) * self.steps
            whole = np.minimum(
                *(atom.at(term, np.clip(t, lower, upper)) for t in (below, below + self.steps))
            )
            limits = np.where(self.steps > 0, np.fmax(limits, whole), limits)
        limits = np.where(np.abs(limits) <= STEEPEST**2, limits, -np.inf)
        is_switched = (self.columns[:, 2] >= 0) & (limits >= -STEEPEST)
        values = np.empty(self.columns.shape)
        values[:, 0], values[:, 1], values[:, 2] = self.signs, term.on_t, np.where(is_switched, -limits, 0.0)
        return values, np.where(is_switched, 0.0, limits)
