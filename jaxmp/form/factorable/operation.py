"""What the factorable form asks of a block of nonlinear columns. Boxes are (2, N): lower ends above upper."""

from typing import Protocol

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS
from jaxmp.form.atoms.atom import Atom

STEEPEST = 1e9  # a plane with a larger slope is left out, since an LP could do nothing with it
ROUNDING = 4 * EPS  # of one product, quotient or elementary function, with room to spare


class Planes(Protocol):
    """Rows Σ values·v[columns] ≥ limit, of three entries each, which hold an operation's graph over a box."""

    @property
    def columns(self) -> np.ndarray:
        """(count, 3), with the output first. A plane that has only two entries ends in −1."""

    def at(self, box: Array, tangents: Array) -> tuple[Array, Array]:
        """The values (count, 3) and the limits, rounded down. `tangents` (slots, N) has points by output."""


class Operation(Protocol):
    """v[outputs] is a function of v[arguments], entry by entry. No argument is an output.

    `implied` and `planes` are trusted. The rest only helps to find points and splits.
    """

    @property
    def outputs(self) -> np.ndarray: ...

    @property
    def arguments(self) -> np.ndarray:
        """(arity, count)."""

    def value(self, v: np.ndarray) -> np.ndarray: ...

    def slopes(self, v: np.ndarray) -> np.ndarray:
        """Shaped like `arguments`."""

    @property
    def bends(self) -> tuple[list[int], list[int]]:
        """The rows and the columns of the Hessian's nonzero entries."""

    def curvatures(self, v: np.ndarray) -> np.ndarray:
        """Those entries, (bends, count)."""

    def implied(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        """Lower and upper ends, or NaN, for the outputs and then each argument. This is array code."""

    def is_convex(self, is_low: np.ndarray, is_high: np.ndarray) -> np.ndarray:
        """Whether tangents alone can enforce it, if the rows push these columns down and those up."""

    def planes(self, is_low: np.ndarray, is_high: np.ndarray, steps: np.ndarray) -> Planes:
        """Those on the sides that the rows push against."""

    def within(self, places: np.ndarray) -> "Operation":
        """The part whose columns have a new place, and not −1."""


class Touched(Protocol):
    """The outputs of an operation that have tangents. Each touches the graph of the `atom` at a *point*."""

    @property
    def outputs(self) -> np.ndarray: ...

    @property
    def atom(self) -> Atom: ...

    def edges(self, box: np.ndarray) -> np.ndarray:
        """(2, count): the range of the points."""

    def points(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Those whose tangents would cut v off well."""

    def heights(self, v: np.ndarray, box: np.ndarray) -> np.ndarray:
        """What the tangents at best make of the outputs at v."""


def outward(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Ends with room for the rounding of one operation. 0 and ∞ stay, so the caller must avoid underflow."""
    xp = namespace(lower)
    return lower * (1 - ROUNDING * xp.sign(lower)), upper * (1 + ROUNDING * xp.sign(upper))
