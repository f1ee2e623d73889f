"""z = u/v, as the product u = z·v. So it has the same planes, and needs no sign of v."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import TINY
from jaxmp.form.factorable.bilinear import Bilinear, McCormick, product_range
from jaxmp.form.factorable.operation import outward


class Quotient(NamedTuple):
    """An `Operation`."""

    outputs: np.ndarray
    arguments: np.ndarray

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        return [0, 1, 1], [1, 0, 1]

    def value(self, v: np.ndarray) -> np.ndarray:
        return v[self.arguments[0]] / v[self.arguments[1]]

    def slopes(self, v: np.ndarray) -> np.ndarray:
        return namespace(v).array([np.ones(len(self.outputs)), -self.value(v)]) / v[self.arguments[1]]

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        return self.slopes(v)[np.array([0, 0, 1])] * np.array([[-1.0], [-1.0], [-2.0]]) / v[self.arguments[1]]

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        """Unlike a factor, v is never 0. So it gives z a sign, and an edge that holds only 0 is empty.

        TINY stands for an end just off 0, which is rounded to a step for an integer, and else back to 0.
        """
        xp, (u, v), (least, most) = namespace(lower), self.arguments, self._as_product().implied(lower, upper)
        low, high = lower[..., v], upper[..., v]
        sign = xp.where(low >= 0, 1.0, xp.where(high <= 0, -1.0, xp.nan))
        z = product_range(lower[..., u], upper[..., u], *outward(sign / abs(high), sign / abs(low)))
        z_low, z_high = (xp.where(xp.isnan(sign), xp.nan, end) for end in z)
        v_low = xp.fmax(least[2], xp.where(low == 0, xp.where(high == 0, 1.0, TINY), xp.nan))
        v_high = xp.fmin(most[2], xp.where(high == 0, -TINY, xp.nan))
        return [z_low, least[0], v_low], [z_high, most[0], v_high]

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        return ~(is_low | is_high)[self.outputs]

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> McCormick:
        everywhere = np.ones(len(steps), bool)
        return self._as_product().planes(everywhere, everywhere, steps)

    def within(self, places: np.ndarray) -> "Quotient":
        return Quotient(*Bilinear(*self).within(places))

    def _as_product(self) -> Bilinear:
        xp = namespace(self.outputs)
        return Bilinear(self.arguments[0], xp.stack([self.outputs, self.arguments[1]]))
