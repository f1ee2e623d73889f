"""What one search minimises, in image coordinates: the functions, the polyhedron and the root rectangle."""

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import ACCEPTED, FAR, ROUNDING
from jaxmp.formulation.logarithms import Logarithms, counts_as_zero
from jaxmp.formulation.squares import Squares
from jaxmp.kernels.terms import ImageProblem, concavity, phi, times
from jaxmp.lp.region import Region


class Subproblem:
    """The squares' coordinates come first, then the logarithms'. Squares appear in the objective only."""

    def __init__(
        self, region: Region, logs: Logarithms | None = None, squares: Squares | None = None
    ) -> None:
        """Join `squares` and `logs` into one `ImageProblem`, without the factors that no function uses."""
        n, count = len(region.lower), 1 if logs is None else len(logs.constants)
        parts: list[tuple] = []
        self.constants, margins = np.zeros((2, count))
        self.units, self.origins = np.zeros(0), np.zeros((0, 2), int)  # of the logarithms
        if squares is not None:
            weights = np.zeros((count, len(squares.d)))
            weights[0], self.constants[0] = squares.weights, squares.constant
            ends = region.intervals(squares.C, squares.d)
            parts.append((squares.C, squares.d, *ends, weights, np.zeros((2, len(squares.d)), dtype=bool)))
        if logs is not None:
            self.constants += logs.constants
            margins += logs.margins
            used = np.flatnonzero(logs.weights.any(axis=0))
            self.units, self.origins = logs.units[used], logs.origins[used]
            rows = (array[used] for array in (logs.C, logs.d, logs.lower, logs.upper))
            parts.append((*rows, logs.weights[:, used], logs.exact[:, used]))
        C, *rest = zip(*parts, strict=True)
        self.d, self.lower, self.upper, weights, self.exact = (np.concatenate(part, axis=-1) for part in rest)

        self.region, p = region, len(self.d)
        matrix = matrices.vstack([*C, region.A])
        self.C = matrix[:p]
        magnitudes = matrices.vstack([*map(abs, C), region.magnitudes])
        if squares is not None:
            # An eigenvector's entries are all as uncertain as its largest.
            blurred = matrices.scaled(abs(squares.C) > 0, rows=matrices.row_maxima(squares.C))
            magnitudes = matrices.vstack([blurred, magnitudes[len(squares.d) :]])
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
            square=np.arange(p) < (0 if squares is None else len(squares.d)),
            magnitudes=magnitudes if max(-region.lower.min(), region.upper.max()) > FAR else None,
        )
        concave = concavity(self.image.square, weights) > 0
        self.concave = concave.any(axis=0)
        self.constrained = count > 1
        # Without convex terms and product constraints, every local optimum is a vertex.
        self.curved = self.constrained or bool((~concave & (weights != 0)).any())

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
        values = self.constants + times(image.weights, phi(image.square, t)).sum(axis=1)
        values[0] += image.linear @ x
        return values

    def is_feasible(self, x: np.ndarray, values: np.ndarray, accepted: float = ACCEPTED) -> bool:
        """A constraint that holds by a zero factor alone could be 0/0 but for a tiny miss of a row."""
        noise = 0.0 if (values[1:] == -np.inf).any() else min(accepted, ROUNDING)
        rows_hold = self.region.satisfies_rows(x, accepted, noise)
        return rows_hold and bool((values[1:] <= accepted).all())
