"""z = u·v, between McCormick's four planes. They are exact where u or v is at an end, as a binary is."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.factorable.operation import ROUNDING, STEEPEST, outward


class Bilinear(NamedTuple):
    """An `Operation` with two different arguments."""

    outputs: np.ndarray
    arguments: np.ndarray

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        return [0, 1], [1, 0]

    def value(self, v: np.ndarray) -> np.ndarray:
        return v[self.arguments[0]] * v[self.arguments[1]]

    def slopes(self, v: np.ndarray) -> np.ndarray:
        return v[self.arguments[::-1]]

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        return np.ones(self.arguments.shape)

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        """Both quotients are taken at once, on the axis of the arguments."""
        low, high = lower[..., self.arguments], upper[..., self.arguments]
        z = product_range(low[..., 0, :], high[..., 0, :], low[..., 1, :], high[..., 1, :])
        z_low, z_high = lower[..., None, self.outputs], upper[..., None, self.outputs]
        least, most = _quotient(z_low, z_high, low[..., ::-1, :], high[..., ::-1, :])
        return [z[0], least[..., 0, :], least[..., 1, :]], [z[1], most[..., 0, :], most[..., 1, :]]

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        return ~(is_low | is_high)[self.outputs]

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> "McCormick":
        under, over = is_low[self.outputs], is_high[self.outputs]
        corners, owners = np.nonzero([under, over, over, under])
        sides, (u, v) = np.array(np.divmod(corners, 2)), self.arguments[:, owners]
        columns = np.stack([self.outputs[owners], u, v], axis=1)
        return McCormick(columns, sides * len(steps) + [u, v], np.where(sides[0] == sides[1], 1.0, -1.0))

    def within(self, places: np.ndarray) -> "Bilinear":
        kept = places[self.outputs] >= 0
        return Bilinear(places[self.outputs[kept]], places[self.arguments[:, kept]])


class McCormick(NamedTuple):
    """sign·(u − a)(v − b) ≥ 0 for a corner (a, b). The slopes are the ends themselves, and so are exact."""

    columns: np.ndarray
    corners: np.ndarray  # (2, count): the places of a and b in the flattened box
    signs: np.ndarray

    def at(self, box: Array, tangents: Array) -> tuple[Array, Array]:
        xp, corners = namespace(box), box.ravel()[self.corners]
        is_usable = abs(corners).max(axis=0) <= STEEPEST
        a, b = xp.where(is_usable, corners, 0.0)
        values = xp.array([self.signs, -self.signs * b, -self.signs * a])
        limits = values[2] * b
        return values.T, xp.where(is_usable, limits - ROUNDING * abs(limits), -np.inf)


def product_range(u_low: Array, u_high: Array, v_low: Array, v_high: Array) -> tuple[Array, Array]:
    """A corner 0·∞ is NaN, and is passed over: another corner is 0 or beyond it, or else all are NaN."""
    xp = namespace(u_low)
    a, b, c, d = u_low * v_low, u_low * v_high, u_high * v_low, u_high * v_high
    least, most = xp.fmin(xp.fmin(a, b), xp.fmin(c, d)), xp.fmax(xp.fmax(a, b), xp.fmax(c, d))
    is_zero = xp.isnan(least)
    return outward(xp.where(is_zero, 0.0, least), xp.where(is_zero, 0.0, most))


def _quotient(z_low: Array, z_high: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of z/v, for a v of one sign. If v can be 0, they are NaN on a side that z leaves open."""
    xp, is_negative = namespace(low), low < 0
    z_low, z_high = xp.where(is_negative, -z_high, z_low), xp.where(is_negative, -z_low, z_high)
    near, far = xp.where(is_negative, -high, low), xp.where(is_negative, -low, high)
    near = xp.where((near > 0) | ((near == 0) & ((z_low > 0) | (z_high < 0))), abs(near), xp.nan)
    far = xp.where(xp.isnan(near), xp.nan, abs(far))
    return outward(z_low / xp.where(z_low > 0, far, near), z_high / xp.where(z_high < 0, far, near))
