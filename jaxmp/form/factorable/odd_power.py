"""z = tᵖ for an odd p ≥ 3, which is concave and then convex. For any slope, `Power.least` sets the limit."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.form.atoms.atom import Term
from jaxmp.form.atoms.power import LOG_RANGE, Power
from jaxmp.form.factorable.operation import ROUNDING, STEEPEST, outward

_SHARES = np.array([0.0, 0.35, 0.7, 1.0])  # of the way from the envelope's first tangent to the far end
_OPEN_LENGTH = 8.0  # times the size of that tangent's point, in place of the way to an infinite end


class OddPower(NamedTuple):
    """An `Operation`."""

    outputs: np.ndarray
    arguments: np.ndarray
    exponents: np.ndarray

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        return [0], [0]

    def value(self, v: np.ndarray) -> np.ndarray:
        return v[self.arguments[0]] ** self.exponents

    def slopes(self, v: np.ndarray) -> np.ndarray:
        return self.exponents * v[self.arguments] ** (self.exponents - 1)

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        return self.exponents * (self.exponents - 1) * v[self.arguments] ** (self.exponents - 2)

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        xp, found = namespace(lower), []
        for columns, exponents in (self.arguments[0], self.exponents), (self.outputs, 1 / self.exponents):
            ends = (
                xp.sign(end) * abs(end) ** exponents for end in (lower[..., columns], upper[..., columns])
            )
            low, high = outward(*ends)
            room = LOG_RANGE * EPS
            found.append(
                (
                    xp.minimum(low * (1 - room), low * (1 + room)) - TINY * (lower[..., columns] < 0),
                    xp.maximum(high * (1 - room), high * (1 + room)) + TINY * (upper[..., columns] > 0),
                )
            )
        return [found[0][0], found[1][0]], [found[0][1], found[1][1]]

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        return ~(is_low | is_high)[self.outputs]

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> "Envelope":
        sides, owners = (
            np.repeat(each, len(_SHARES))
            for each in np.nonzero([is_low[self.outputs], is_high[self.outputs]])
        )
        columns = np.stack(
            [self.outputs[owners], self.arguments[0, owners], np.full(len(owners), -1)], axis=1
        )
        return Envelope(columns, 1.0 - 2 * sides, Power(self.exponents[owners], 1.0, False))

    def within(self, places: np.ndarray) -> "OddPower":
        kept = places[self.outputs] >= 0
        return OddPower(places[self.outputs[kept]], places[self.arguments[:, kept]], self.exponents[kept])


class Envelope(NamedTuple):
    """sign·(z − slope·t) ≥ its least value. With s = sign·t, each is a line under sᵖ."""

    columns: np.ndarray
    signs: np.ndarray
    atom: Power

    def at(self, box: Array, tangents: Array) -> tuple[Array, Array]:
        """The convex envelope is a chord from the lower end, and then the graph, from where they touch."""
        xp = namespace(box)
        atom, p, (lower, upper) = (
            self.atom,
            self.atom.exponent,
            xp.where(self.signs > 0, box[:, self.columns[:, 1]], -box[::-1, self.columns[:, 1]]),
        )
        first = xp.maximum(lower, -lower * (2 * p + 2) ** (-1 / p))  # about the point of contact
        length = xp.minimum(upper - first, _OPEN_LENGTH * (1 + first))
        slopes = atom.slope(first + np.resize(_SHARES, len(p)) * length)
        slopes = xp.where(length > 0, slopes, (upper**p - lower**p) / (upper - lower))
        slopes, ones = xp.where(xp.abs(slopes) <= STEEPEST, slopes, 0.0), xp.ones(len(p))
        above = atom.least(Term(-slopes, ones, ones, ROUNDING), xp.maximum(lower, 0), xp.maximum(upper, 0))
        below = atom.least(Term(slopes, -ones, ones, ROUNDING), xp.maximum(-upper, 0), xp.maximum(-lower, 0))
        limits = xp.minimum(xp.where(upper >= 0, above, np.inf), xp.where(lower <= 0, below, np.inf))
        values = xp.stack([self.signs, -self.signs * slopes, 0 * ones], axis=1)
        return values, xp.where(xp.abs(limits) <= STEEPEST**2, limits, -np.inf)
