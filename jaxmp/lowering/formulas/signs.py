"""The signs of affine functions on a polyhedron, by its box if that will do, and else by an LP."""

import contextlib
from collections.abc import Hashable, Sequence

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.entries import Entries
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import EPS
from jaxmp.form.propagation import propagate
from jaxmp.lowering.formulas.terms import key_of
from jaxmp.lowering.logarithms import least_factor
from jaxmp.lowering.scaling import Scaling, scale
from jaxmp.lp.region import Empty, Region
from jaxmp.modelling.expressions import Terms
from jaxmp.problem import Problem, polyhedron_of

_PASSES = 2  # over the rows, for the box


class Signs:
    """For a problem that has only linear rows. A function within rounding of 0 counts as not negative."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._known = problem, budget, dict[Hashable, bool]()
        A, row_lower, row_upper, *box = polyhedron_of(problem)
        self._box = np.hstack([np.ones((2, 1)), propagate(A, [row_lower, row_upper], box, _PASSES)]).tolist()

    def least(self, row: Terms, sign: float = 1.0) -> float:
        """Of sign × the row, over the box."""
        parts = [sign * value * self._box[sign * value < 0][j] for j, value in row.items()]
        least = sum(parts)
        return 0.0 if abs(least) <= 2 * EPS * sum(map(abs, parts)) < np.inf else least

    def is_nonnegative(self, row: Terms) -> bool:
        if (key := key_of(row)) not in self._known:
            self._known[key] = self.least(row) >= 0 or self._is_so_by_an_lp(row)
        return self._known[key]

    def _is_so_by_an_lp(self, row: Terms) -> bool:
        if not len(self._problem.b_ub) + len(self._problem.b_eq):
            return False
        scaling, region = self._scaled
        C, d = scaling.affine(*affine_arrays([row], len(scaling.unit)))
        size = matrices.power_of_two(matrices.row_maxima(C))[0]
        c = matrices.row(C, 0) / size
        with contextlib.suppress(Stop):
            try:
                return least_factor(region, c, d[0] / size, region.minimize(c))[0] >= 0
            except Empty:
                return True
        return False

    @cached_property
    def _scaled(self) -> tuple[Scaling, Region]:
        return scale(self._problem, self._budget)


def affine_arrays(rows: Sequence[Terms], n: int) -> tuple[Array, np.ndarray]:
    """C and d."""
    places = np.repeat(np.arange(len(rows)), [len(row) for row in rows]).astype(int)
    columns = np.fromiter((j - 1 for row in rows for j in row), int)
    C = Entries(
        places, columns, np.fromiter((value for row in rows for value in row.values()), float), (len(rows), n)
    )
    return C.only(columns >= 0).matrix(), np.array([row.get(0, 0.0) for row in rows], float)
