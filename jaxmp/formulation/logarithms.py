"""Products as sums of logarithms, and the check that no factor goes negative."""

import dataclasses

import numpy as np

from jaxmp import matrices
from jaxmp.arrays import Array, Index
from jaxmp.causes import Cause, InvalidProblem
from jaxmp.formulation.scaling import Scaling
from jaxmp.lp.region import Empty, Extreme, Region
from jaxmp.problem import Problem, Product
from jaxmp.tolerances import LP_FEASIBILITY, ROUNDING


@dataclasses.dataclass(frozen=True)
class Logarithms:
    """fᵢ = constantsᵢ + Σⱼ weightsᵢⱼ ln(Cⱼ·x + dⱼ): the objective (zero if it is no product), then fᵢ ≤ 0.

    Proportional factors share one row of C. An upper limit of 0 has the constant +∞.
    """

    C: Array
    d: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    multiplies: np.ndarray  # (1 + K, p): whether the factor has a positive weight before merging
    divides: np.ndarray  # the same for a negative weight
    origins: np.ndarray  # (p, 2): the product constraint (−1 for the objective) and row it came from
    units: np.ndarray  # (p,): the user's factor is this multiple of Cⱼ·x + dⱼ
    lower: Array = None  # proven ranges, from `with_ranges`; `lower` is 0 exactly where a factor may reach 0
    upper: Array = None
    exact: Array = None  # (2, p): which of those ends came from an LP
    vanishes: Array = None  # (p,): whether an LP found the factor within rounding of 0

    def refusal(self, cause: Cause, factor: Index, value: float = 0.0) -> InvalidProblem:
        constraint, row = self.origins[factor].tolist()
        return InvalidProblem(cause, constraint=constraint, row=row, value=value)

    def with_objective(self, exponents: np.ndarray | float) -> "Logarithms":
        """The same constraints under another objective; 0 asks only for a feasible point."""
        weights, constants = self.weights.copy(), self.constants.copy()
        weights[0], constants[0] = exponents, 0
        return dataclasses.replace(self, weights=weights, constants=constants)

    def select(self, functions: np.ndarray) -> "Logarithms":
        """The same factors under some of the functions."""
        names = ("weights", "constants", "multiplies", "divides")
        return dataclasses.replace(self, **{name: getattr(self, name)[functions] for name in names})


def logarithms(problem: Problem, scaling: Scaling, region: Region) -> Logarithms:
    """Raises `InvalidProblem` for a factor that goes negative, and `Empty` for limits that exclude all."""
    C, d, weights, constants, origins = _gather(problem)
    C, d = scaling.affine(C, d)
    slopes = matrices.row_maxima(C)
    sizes = matrices.power_of_two(np.where(slopes > 0, slopes, np.abs(d)))
    C, d = matrices.scaled(C, rows=1 / sizes), d / sizes
    constants = constants + weights @ np.log(sizes)

    # Fold positive constants away, and merge each factor into the first that is proportional to it.
    leads = np.where(slopes > 0, slopes / sizes, np.where(d > 0, d, 1.0))
    first = _first_proportional(C, d, leads)
    folded = (slopes == 0) & (d > 0)
    multiplies, divides = weights > 0, weights < 0
    kept = (first == np.arange(len(d))) & ~folded
    if not kept.all():
        constants = constants + weights @ np.log(np.where(folded, d, leads / leads[first]))
        merge = (first[:, None] == np.flatnonzero(kept)).astype(float)
        multiplies, divides = multiplies @ merge > 0, divides @ merge > 0
        net = weights @ merge
        weights = np.where(np.abs(net) <= 1e-3 * ROUNDING * (np.abs(weights) @ merge), 0.0, net)
        C, d, origins, sizes = C[np.flatnonzero(kept)], d[kept], origins[kept], sizes[kept]

    return with_ranges(Logarithms(C, d, weights, constants, multiplies, divides, origins, sizes), region)


def with_ranges(logs: Logarithms, region: Region) -> Logarithms:
    """The factors' ranges on the region. Raises `InvalidProblem` if one goes negative."""
    C, d = logs.C, logs.d
    lower, upper = region.intervals(C, d)
    exact, vanishes = np.zeros((2, len(d)), dtype=bool), np.zeros(len(d), dtype=bool)
    last = None
    for j in np.flatnonzero(lower <= 0):
        # A factor that cannot be negative needs no LP unless a zero would matter: as a convex term it
        # keeps the search away from 0 by itself.
        if lower[j] == 0 and not logs.multiplies[:, j].any():
            continue
        c = matrices.row(C, j)
        if last is not None and last.x is not None:
            # Similar factors have similar duals, which may prove this one well clear of 0 without an LP.
            lower[j] = region.surrogate_bound(c, last.duals) + d[j] - ROUNDING * abs(d[j])
            if lower[j] > 0.05 * (np.abs(c) @ np.abs(last.x) + abs(d[j])) > 0:
                continue
        last = region.minimize(c)
        least, lower[j] = _least_value(region, c, d[j], last)
        exact[0, j], vanishes[j] = True, least == 0
        if least < 0:
            raise logs.refusal(Cause.NEGATIVE_FACTOR, j, least * logs.units[j])
    return dataclasses.replace(logs, lower=lower, upper=upper, exact=exact, vanishes=vanishes)


def _gather(problem: Problem) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """All the factors with a nonzero exponent, and a row of weights for the objective and for each limit."""
    products: list[tuple[int, Product]] = []
    functions = [(-1, -1.0 if problem.maximize else 1.0, 0.0)]  # owner, sign, constant
    if isinstance(problem.objective, Product):
        products.append((-1, problem.objective))
    for i, constraint in enumerate(problem.product_constraints):
        if constraint.ub < max(constraint.lb, 0):
            raise Empty
        products.append((i, constraint.product))
        if constraint.ub < np.inf:
            functions.append((i, 1.0, -np.log(constraint.ub)))
        if constraint.lb > 0:
            functions.append((i, -1.0, np.log(constraint.lb)))

    C = matrices.vstack([np.zeros((0, len(problem.bounds))), *(product.C for _, product in products)])
    d = np.concatenate([[], *(product.d for _, product in products)])
    gamma = np.concatenate([[], *(product.gamma for _, product in products)])
    origins = np.array([(i, j) for i, product in products for j in range(len(product.d))], int).reshape(-1, 2)
    if not gamma.all():
        used = np.flatnonzero(gamma)
        C, d, gamma, origins = C[used], d[used], gamma[used], origins[used]
    owners, signs, constants = np.array(functions).T
    return C, d, (owners[:, None] == origins[:, 0]) * gamma * signs[:, None], constants, origins


def _first_proportional(C: Array, d: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """For each factor, the first one that is a positive multiple of it up to rounding."""
    first = np.arange(len(d))
    fingerprints = (C @ np.sqrt(np.arange(2.0, C.shape[1] + 2)) + d) / leads
    seen: dict[float, list[int]] = {}
    for j, fingerprint in enumerate(fingerprints.astype(np.float32).tolist()):
        for i in seen.setdefault(fingerprint, []):
            this, other = (np.append(matrices.row(C, k), d[k]) / leads[k] for k in (j, i))
            if (np.abs(this - other) <= 1e-3 * ROUNDING * np.abs(this)).all():
                first[j] = i
                break
        else:
            seen[fingerprint].append(j)
    return first


def _least_value(region: Region, c: np.ndarray, d: float, extreme: Extreme) -> tuple[float, float]:
    """A factor's least value, as 0 if within rounding of it, and a proven lower end of at least 0."""
    x, bound, duals = extreme
    if x is None:
        region.point()  # an empty region comes before a refusal
        return -np.inf, 0.0
    least = c @ x + d
    size = abs(d) + (np.abs(c) + np.abs(duals) @ region.magnitudes) @ np.abs(x)
    lower = max(0.0, bound + d - 1e-3 * ROUNDING * size)
    if -LP_FEASIBILITY * size <= least <= ROUNDING * size:
        least, size = _dual_value(region, c, d, x, duals)
    if least < -LP_FEASIBILITY * size:
        return least, 0.0
    return (0.0, 0.0) if least <= ROUNDING * size / 10 else (least, lower)


def _dual_value(region: Region, c: np.ndarray, d: float, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The least value and the size of its terms, without the variables that do not affect it.

    HiGHS may leave those at huge bounds, beside which any value would pass for 0.
    """
    y = np.where(np.abs(y) > ROUNDING * max(np.abs(c).max(), np.abs(y).max(initial=0)), y, 0.0)
    limits = np.where(y > 0, region.row_upper, region.row_lower)
    rows = y * np.where(np.isfinite(limits), limits, region.A @ x)
    reduced, sizes = c + y @ region.A, np.abs(c) + np.abs(y) @ region.magnitudes
    x = np.where(np.abs(reduced) > ROUNDING * sizes, x, 0.0)
    return d - rows.sum() + reduced @ x, abs(d) + np.abs(rows).sum() + sizes @ np.abs(x)
