"""Products that must be 0. Dividing one factor's range never settles that; saying which is 0 does."""

from typing import NamedTuple

import numpy as np

from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.form import Factorable
from jaxmp.form.form import Box
from jaxmp.search.node import Split

_CLEARLY_NONZERO = 1e-8


class EitherIsZero(NamedTuple):
    """A split, like `Split`."""

    factors: tuple[int, int]
    part: str = "x"

    def boxes(self, box: Box) -> list[Box]:
        return [each for j in self.factors for each in Split("x", j, ((0.0, 0.0),)).boxes(box)]


def broken_pair(form: Factorable, box: np.ndarray, v: np.ndarray) -> EitherIsZero | None:
    """The split for the product that the box holds at 0, and whose factors at v are farthest from that."""
    for operation in form.operations:
        if isinstance(operation, Bilinear) and (is_zero := ~box[:, operation.outputs].any(axis=0)).any():
            pairs = operation.arguments[:, is_zero]
            sizes = np.abs(v[pairs]).min(axis=0) * box[:, pairs].any(axis=0).all(axis=0)
            if sizes.max() > _CLEARLY_NONZERO:
                return EitherIsZero(tuple(pairs[:, np.argmax(sizes)].tolist()))
    return None
