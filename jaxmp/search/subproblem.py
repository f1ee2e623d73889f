"""What one search minimises: a form, with HiGHS's models of it, its integers, and the ranges of its t."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import ACCEPTED, FAR, FINEST_STEP, LP_FEASIBILITY, ROUNDING, VANISHING
from jaxmp.form.atoms import joined
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.form import Box, Ends, Form
from jaxmp.lp.region import Region
from jaxmp.lp.relaxation import Relaxation
from jaxmp.search.lattices import Lattices, lattices_of


class Block(NamedTuple):
    """Some of the t = Cx + d, which have one kind of atom, and their columns of the nonlinear rows."""

    atom: Atom
    C: Array
    sizes: Array  # what the rounding of C's entries is relative to
    d: np.ndarray
    ends: Ends  # on the polyhedron
    on_z: np.ndarray
    on_t: np.ndarray | None = None
    exact: np.ndarray | None = None  # (2, ·): which of the ends came from an LP
    units: Array = 1.0  # the user knows each coordinate as this multiple
    origins: Array = None  # (·, 2), for plots: the constraint and the row of each factor


class Subproblem:
    """It also tells the values and the feasibility of points."""

    def __init__(
        self,
        region: Region,
        blocks: Sequence[Block],
        constants: np.ndarray,
        margins: np.ndarray | float = 0.0,
        cost: np.ndarray | None = None,
        steps: Array = None,
    ) -> None:
        """Bounds allow for the `margins` of the constants. An integer variable is a multiple of its step."""
        self.region, self.blocks, self.constants, self.steps = region, blocks, constants, steps
        self.d, on_z = np.concatenate([b.d for b in blocks]), np.hstack([b.on_z for b in blocks])
        self.lower, self.upper = np.hstack([b.ends for b in blocks])
        self.exact = np.hstack(
            [np.zeros((2, len(b.d)), bool) if b.exact is None else b.exact for b in blocks]
        )
        on_t = np.hstack([0 * b.on_z if b.on_t is None else b.on_t for b in blocks])
        matrix = matrices.vstack([*(b.C for b in blocks), region.A])
        magnitudes = matrices.vstack([*(b.sizes for b in blocks), region.magnitudes])
        self.C = matrix[: len(self.d)]
        self.form = Form(
            matrix=matrix,
            offset=self.d,
            row_lower=region.row_lower,
            row_upper=region.row_upper,
            x_lower=region.lower,
            x_upper=region.upper,
            column_sums=magnitudes.sum(axis=0),
            cost=np.zeros(len(region.lower)) if cost is None else cost,
            on_z=on_z,
            constants=constants - margins,
            atom=joined([(b.atom, len(b.d)) for b in blocks]),
            on_t=None if all(b.on_t is None for b in blocks) else on_t,
            magnitudes=magnitudes if max(-region.lower.min(), region.upper.max()) > FAR else None,
        )
        self.box = Box(Ends(region.lower, region.upper), Ends(self.lower, self.upper))
        self.concave = np.asarray((self.form.concavity > 0).any(axis=0))
        self.constrained = len(constants) > 1
        # Without convex terms and nonlinear constraints, every local optimum is a vertex.
        self.curved = self.constrained or bool(self.form.atom.is_convex(on_z).any())

    @property
    def units(self) -> np.ndarray:
        return np.concatenate([np.broadcast_to(block.units, len(block.d)) for block in self.blocks])

    @cached_property
    def relaxation(self) -> Relaxation:
        """Bounds and descents share it, and so each other's bases."""
        return Relaxation(self.form, self.region)

    @cached_property
    def lattices(self) -> Lattices:
        return lattices_of(self.form, self.steps)

    @property
    def n(self) -> int:
        return len(self.region.lower)

    def assessed(self, x: np.ndarray, accepted: float) -> tuple[np.ndarray, float]:
        values = self.values(x := self.rounded(x), self.coordinates(x))
        return x, float(values[0]) if values[0] < np.inf and self.is_feasible(x, values, accepted) else np.inf

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """x within its bounds, and with whole numbers for the integer variables.

        Those that no MILP makes whole are rounded away from any row that they would break.
        """
        region, steps = self.region, self.steps
        x = region.clip(x)
        if steps is None:
            return x
        whole = np.where(steps > 0, steps * np.round(x / steps), x)
        if (is_fine := (steps > 0) & (steps < FINEST_STEP)).any():
            rows = region.A @ whole
            outward = np.sign((1.0 * (rows > region.row_upper) - (rows < region.row_lower)) @ region.A)
            whole -= np.where(is_fine & (outward * (whole - x) > 0), outward * steps, 0.0)
        return whole

    def rounded_safely(self, x: np.ndarray) -> np.ndarray:
        """x with each integer that can be rounded in a direction that no row limits, rounded so."""
        region, steps = self.region, self.steps
        plus, minus = (region.magnitudes + region.A) / 2, (region.magnitudes - region.A) / 2
        has_upper, has_lower = 1.0 * np.isfinite(region.row_upper), 1.0 * np.isfinite(region.row_lower)
        down, up = np.floor(x / steps + LP_FEASIBILITY), np.ceil(x / steps - LP_FEASIBILITY)
        may_fall = has_lower @ plus + has_upper @ minus == 0
        may_rise = has_upper @ plus + has_lower @ minus == 0
        return np.select([steps == 0, may_fall, may_rise], [x, steps * down, steps * up], x)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """t at x. A factor within rounding of 0 is 0."""
        t = self.C @ x + self.d
        if self.lower.all():
            return t
        tiny = t <= VANISHING * (abs(self.C) @ np.abs(x) + np.abs(self.d))
        return np.where(tiny & (self.lower == 0) & self.form.atom.is_positive, 0.0, t)

    def values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """f₀, …, f_K at x, whose coordinates are t."""
        values = self.constants + self.form.sums(t)
        values[0] += self.form.cost @ x
        return values

    def is_feasible(self, x: np.ndarray, values: np.ndarray, accepted: float = ACCEPTED) -> bool:
        """A constraint that holds by a zero factor alone could be 0/0 but for a tiny miss of a row."""
        noise = 0.0 if (values[1:] == -np.inf).any() else min(accepted, ROUNDING)
        rows_hold = self.region.satisfies_rows(x, accepted, noise)
        return rows_hold and bool((values[1:] <= accepted).all())
