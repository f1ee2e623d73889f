"""`iteration_bound`, the worst case of method="piecewise"."""

import math
from fractions import Fraction

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FEASIBILITY, ROUNDING
from jaxmp.lowering.checks import check_values
from jaxmp.lowering.logarithms import least_factor
from jaxmp.lowering.scaling import scale
from jaxmp.lp.region import Empty
from jaxmp.pipeline.gate.verdict import crossed_limits
from jaxmp.pipeline.options import DEFAULT_TOL, Options
from jaxmp.problem import Problem, Product, concrete, is_polyhedral, product_of, stack_size

_MOST_BITS = 1_000_000  # of the count; a larger one could fill the memory, and would tell no more


def iteration_bound(problem: Problem, tol: float = DEFAULT_TOL) -> int:
    """2^Σⱼ max(0, ⌈log₂(pβ(uⱼ − lⱼ)/tol)⌉) − 1, the most splits that method="piecewise" can need.

    This is Theorem 3.8 of Jiao, Wang and Shen (2022). [lⱼ, uⱼ] is the range of factor j over the
    polyhedron, β = maxⱼ |γⱼ|/lⱼ, and p counts the factors with γⱼ ≠ 0.

    Args:
        problem: One `Problem` with a `Product` objective and no product constraints.
        tol: The gap that the solve is to reach, as in `solve`.

    Raises:
        ValueError: If the problem is not a product over a nonempty polyhedron, if the count is infinite
            (a factor reaches 0 or has no upper limit), or if it has more than a million bits.

    Example:
        Both factors of (x + 1)(y + 1) range over [1, 2] in the unit square, so each adds ⌈log₂ 20⌉ = 5:

        >>> problem = jaxmp.Problem(jaxmp.Product([[1, 0], [0, 1]], d=1), bounds=(0, 1))
        >>> jaxmp.iteration_bound(problem, tol=0.1)
        1023
    """
    tol = Options(tol=tol).tol
    if not isinstance(problem, Problem) or stack_size(problem) is not None:
        raise ValueError("problem must be a single Problem")
    problem = concrete(problem)
    if not problem.objective.is_logarithmic or not is_polyhedral(problem):
        raise ValueError(
            "the iteration bound needs a Product objective and no product constraints, quadratic"
            " constraints or integers"
        )
    check_values(problem, None)
    try:
        with np.errstate(all="ignore"):
            factors = _ranges(problem, product_of(problem))
    except Empty:
        raise ValueError("the iteration bound is undefined: no point satisfies the constraints") from None
    except Stop:
        raise ValueError("HiGHS could not find the factors' ranges; try rescaling the data") from None

    beta = max((abs(exponent) / lower for exponent, lower, _ in factors), default=Fraction(0))
    # Without the allowance, rounding in an LP could push an exact power of two up to the next one.
    per_length = len(factors) * beta / Fraction(tol) * (1 - Fraction(ROUNDING))
    bits = sum(
        max(math.ceil(per_length * (upper - lower)) - 1, 0).bit_length() for _, lower, upper in factors
    )
    if bits > _MOST_BITS:
        raise ValueError(f"the iteration bound is 2^{bits} - 1, which is too large to hold")
    return (1 << bits) - 1


def _ranges(problem: Problem, product: Product) -> list[tuple[Fraction, ...]]:
    """The exponent, least value and greatest value of each factor that counts."""
    if crossed_limits(problem) is not None:
        raise Empty
    scaling, region = scale(problem, Budget())
    region.point()
    C, d = scaling.affine(product.C, product.d)
    factors = []
    for j in np.flatnonzero(product.gamma):
        row = matrices.row(C, j)
        least, _ = least_factor(region, row, d[j], region.minimize(row))
        if not least > 0:
            raise ValueError(f"the iteration bound is infinite: factor {j} does not stay above 0")
        most = region.minimize(-row, prove=False).x
        if most is None or np.isinf(row @ most + d[j]):
            raise ValueError(f"the iteration bound is infinite: factor {j} has no upper limit")
        if row @ most + d[j] < (1 - FEASIBILITY) * least:  # rounding a huge x has lost the factor's value
            raise Stop(Reason.STALLED)
        factors.append(tuple(map(Fraction, (product.gamma[j], least, row @ most + d[j]))))
    return factors
