"""Where a problem's formulas are defined. The gate takes it for one more limit, which has no tolerance."""

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import STRICT
from jaxmp.modelling.evaluation import Evaluation
from jaxmp.modelling.expressions import Kind
from jaxmp.problem.constraints import Excess, Linearised
from jaxmp.problem.problem import Problem, formulas_of

_CLEAR_OF_A_POLE = 1e-30  # so small that no tolerance notices it, and so large that its powers stay finite


def excess(problem: Problem, x: Array) -> Excess:
    """An entry for each formula: ∞ if it is undefined at x, or overflows."""
    xp = namespace(x)
    amounts = xp.array(
        [xp.where(xp.isfinite(f.near(x).values).all(), -1.0, np.inf) for f in formulas_of(problem)]
    )
    return Excess(amounts, np.zeros(len(amounts)), np.zeros(len(amounts)))


def linearised(problem: Problem, x: np.ndarray) -> list[Linearised]:
    """Rows that keep each operand inside its node's domain, by more than its rounding."""
    inward = 1.0 * (x <= problem.bounds[:, 0]) - (x >= problem.bounds[:, 1])
    return [_rows(f.evaluation(x), inward) for f in formulas_of(problem)]


def _rows(at: Evaluation, inward: np.ndarray) -> Linearised:
    """An operand that must only differ from 0 keeps its sign, or takes that which the bounds allow."""
    kinds, v, count = at.graph.kinds, at.operands[1], 2 * len(at.graph.kinds)
    is_power, is_whole = kinds == Kind.POWER, v % 1 == 0
    is_signed = np.stack([is_power & is_whole & (v < 0), kinds == Kind.QUOTIENT], axis=1).ravel()
    is_positive = np.stack([(kinds == Kind.LOG) | is_power & ~is_whole, kinds == Kind.XLOGY], axis=1).ravel()
    chosen = np.flatnonzero((is_signed | is_positive) & np.isfinite(at.t[:count]))
    normals, t = at.of_rows(chosen).merged(), at.t[chosen]
    signs = np.where(is_signed[chosen] & (np.where(t != 0, t, normals @ inward) < 0), -1.0, 1.0)
    is_undefined = np.isnan(at.v[1 + len(inward) :])[chosen // 2]
    room = np.where(is_undefined, np.maximum(STRICT * at.terms[chosen], _CLEAR_OF_A_POLE), 0.0)
    return Linearised(normals.scaled(-signs).matrix(), room - signs * t, 0 * t)
