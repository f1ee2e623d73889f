"""What one search minimises, in image coordinates: the functions, the polyhedron and the root rectangle."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import ACCEPTED, FAR, FINEST_STEP, LP_FEASIBILITY, ROUNDING
from jaxmp.form.form import ImageProblem, concavity, sums_of_terms
from jaxmp.lowering.logarithms import Logarithms, counts_as_zero
from jaxmp.lowering.restrictions import UNRESTRICTED, Restrictions
from jaxmp.lowering.squares import Squares
from jaxmp.lp.region import Region

_SPREAD = 100  # by chance, all of a variable's entries in a few eigenvectors can be this many times smaller


class _Coordinates(NamedTuple):
    """Some of the t = Cx + d."""

    C: Array
    sizes: Array  # what the rounding of C's entries is relative to
    d: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray  # in each function
    exact: np.ndarray  # (2, ·): which of the ends came from an LP
    square: np.ndarray


def _squared(region: Region, C: Array, d: np.ndarray, weights: np.ndarray) -> _Coordinates:
    """An eigenvector's entries are as uncertain as its largest, unless all of a variable's are smaller.

    A coordinate that is never squared is no eigenvector.
    """
    is_squared, square = np.asarray(weights.any(axis=0)), np.ones(len(d), bool)
    is_entry = matrices.scaled(abs(C) > 0, rows=1.0 * is_squared)
    by_rows = matrices.scaled(is_entry, rows=matrices.row_maxima(C))
    by_columns = matrices.scaled(is_entry, columns=_SPREAD * matrices.row_maxima(C.T))
    blurred = by_rows.minimum(by_columns) if sp.issparse(C) else np.minimum(by_rows, by_columns)
    blurred = blurred + matrices.scaled(abs(C), rows=1.0 - is_squared)
    return _Coordinates(C, blurred, d, *region.intervals(C, d), weights, np.zeros((2, len(d)), bool), square)


def _in_rows(table: np.ndarray, first: int, count: int) -> np.ndarray:
    """`count` rows of zeros, with the table in them from the row `first` on."""
    whole = np.zeros((count, table.shape[1]))
    whole[first : first + len(table)] = table
    return whole


class Subproblem:
    """The objective's squares come first, then the logarithms, and then what quadratic constraints add."""

    def __init__(
        self,
        region: Region,
        logs: Logarithms | None = None,
        squares: Squares | None = None,
        restrictions: Restrictions = UNRESTRICTED,
    ) -> None:
        """Join them all into one `ImageProblem`, without the factors that no function uses."""
        n, count, limits = len(region.lower), 1 if logs is None else len(logs.constants), restrictions.limits
        self.steps = restrictions.steps
        extra = 0 if limits is None else len(limits.constants)
        self.constants, margins = np.zeros((2, count + extra))
        self.units, self.origins = np.zeros(0), np.zeros((0, 2), int)  # of the logarithms
        parts: list[_Coordinates] = []
        if squares is not None:
            self.constants[0] = squares.constant
            parts.append(
                _squared(region, squares.C, squares.d, _in_rows(squares.weights[None], 0, count + extra))
            )
        if logs is not None:
            self.constants[:count] += logs.constants
            margins[:count] += logs.margins
            used = np.flatnonzero(logs.weights.any(axis=0))
            self.units, self.origins = logs.units[used], logs.origins[used]
            C, d, lower, upper = (array[used] for array in (logs.C, logs.d, logs.lower, logs.upper))
            weights, square = _in_rows(logs.weights[:, used], 0, count + extra), np.zeros(len(used), bool)
            parts.append(_Coordinates(C, abs(C), d, lower, upper, weights, logs.exact[:, used], square))
        if limits is not None:
            self.constants[count:], margins[count:] = limits.constants, limits.margins
            parts.append(_squared(region, limits.C, limits.d, _in_rows(limits.weights, count, count + extra)))
        blocks, sizes, *rest = zip(*parts, strict=True)
        self.d, self.lower, self.upper, weights, self.exact, square = (
            np.concatenate(part, axis=-1) for part in rest
        )
        slopes = None
        if limits is not None:
            slopes = np.zeros_like(weights)
            slopes[count:, len(self.d) - len(limits.d) :] = limits.slopes

        self.region, p = region, len(self.d)
        matrix, magnitudes = (
            matrices.vstack([*blocks, region.A]),
            matrices.vstack([*sizes, region.magnitudes]),
        )
        self.C = matrix[:p]
        self.image = ImageProblem(
            matrix=matrix,
            offset=self.d,
            row_lower=region.row_lower,
            row_upper=region.row_upper,
            x_lower=region.lower,
            x_upper=region.upper,
            column_sums=magnitudes.sum(axis=0),
            linear=np.zeros(n) if squares is None else squares.linear,
            weights=weights,
            constants=self.constants - margins,
            square=square,
            magnitudes=magnitudes if max(-region.lower.min(), region.upper.max()) > FAR else None,
            slopes=slopes,
        )
        concave = concavity(self.image.square, weights) > 0
        self.concave = concave.any(axis=0)
        self.constrained = count + extra > 1
        # Without convex terms and nonlinear constraints, every local optimum is a vertex.
        self.curved = self.constrained or bool((~concave & (weights != 0)).any())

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
        may_fall, may_rise = (
            has_lower @ plus + has_upper @ minus == 0,
            has_upper @ plus + has_lower @ minus == 0,
        )
        return np.select([steps == 0, may_fall, may_rise], [x, steps * down, steps * up], x)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """t at x. A factor within rounding of 0 is 0."""
        t = self.C @ x + self.d
        if self.lower.all():
            return t
        tiny = counts_as_zero(t, abs(self.C) @ np.abs(x) + np.abs(self.d))
        return np.where(tiny & (self.lower == 0) & ~self.image.square, 0.0, t)

    def values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """f₀, …, f_K at x, whose coordinates are t."""
        image = self.image
        values = self.constants + sums_of_terms(image, t)
        values[0] += image.linear @ x
        return values

    def is_feasible(self, x: np.ndarray, values: np.ndarray, accepted: float = ACCEPTED) -> bool:
        """A constraint that holds by a zero factor alone could be 0/0 but for a tiny miss of a row."""
        noise = 0.0 if (values[1:] == -np.inf).any() else min(accepted, ROUNDING)
        rows_hold = self.region.satisfies_rows(x, accepted, noise)
        return rows_hold and bool((values[1:] <= accepted).all())
