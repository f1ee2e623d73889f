"""Products as sums of logarithms, and the check that no factor goes negative."""

import dataclasses

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array, Index
from jaxmp.base.budget import Stop
from jaxmp.base.flow import times
from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.base.tolerances import EPS, FEASIBILITY, LP_FEASIBILITY, ROUNDING, STRICT, VANISHING
from jaxmp.lowering.leeway import are_exact, factor_leeway
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Empty, Extreme, Region
from jaxmp.problem import Problem, Product, ProductConstraint

_SAME = 4 * EPS  # numbers that differ by no more were rounded from the same
_WELL_CLEAR = 0.05  # of a factor's terms: a lower end above this is good enough without an LP of its own


@dataclasses.dataclass(frozen=True)
class Logarithms:
    """fᵢ = constantsᵢ + Σⱼ weightsᵢⱼ ln(Cⱼ·x + dⱼ): the objective (zero if it is no product), then fᵢ ≤ 0.

    Proportional factors share one row of C. An upper limit of 0 has the constant +∞.
    """

    C: Array
    d: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    margins: np.ndarray  # (1 + K,): the rounding error of each constant
    owners: np.ndarray  # (1 + K,): the product constraint that each function came from; −1 for the objective
    numerators: np.ndarray  # (1 + K, p): the factor's row in that product if it multiplies there, else −1
    divides: np.ndarray  # (1 + K, p): whether the factor has a negative weight before merging
    origins: np.ndarray  # (p, 2): the owner and the row where each factor first appears
    units: np.ndarray  # (p,): the user's factor is this multiple of Cⱼ·x + dⱼ
    noise: np.ndarray  # (p,): the rounding of the terms that a shift has cancelled in each
    lower: Array = None  # proven ranges, from `with_ranges`; `lower` is 0 exactly where a factor may reach 0
    upper: Array = None
    exact: Array = None  # (2, p): which of those ends came from an LP
    vanishes: Array = None  # (p,): whether an LP found the factor within rounding of 0
    stated: "Logarithms | None" = None  # the same with the constraints that have become rows

    @property
    def multiplies(self) -> np.ndarray:
        """(1 + K, p): whether the factor has a positive weight before merging."""
        return self.numerators >= 0

    def zero_over_zero(self, function: Index, factor: Index) -> InvalidProblem:
        """The refusal of a function in which the numerator `factor` vanishes with a denominator."""
        owner, row = int(self.owners[function]), int(self.numerators[function, factor])
        return InvalidProblem(Reason.ZERO_OVER_ZERO, constraint=owner, row=row)

    def with_objective(self, exponents: np.ndarray | float) -> "Logarithms":
        """The same constraints under another objective; 0 asks only for a feasible point."""
        weights, constants, margins = self.weights.copy(), self.constants.copy(), self.margins.copy()
        weights[0], constants[0], margins[0] = exponents, 0, 0
        return dataclasses.replace(self, weights=weights, constants=constants, margins=margins)

    def select(self, functions: np.ndarray) -> "Logarithms":
        """The same factors under some of the functions."""
        names = ("weights", "constants", "margins", "owners", "numerators", "divides")
        kept = {name: getattr(self, name)[functions] for name in names}
        return dataclasses.replace(self, **kept, stated=None)


def logarithms(problem: Problem, scaling: Scaling, region: Region) -> Logarithms:
    """The problem's products in scaled variables. Raises `InvalidProblem` for a factor that goes negative."""
    C, d, gamma, origins = _factors(problem)
    owners, signs, limits = _functions(problem)
    weights = (owners[:, None] == origins[:, 0]) * gamma * signs[:, None]
    noise, leeway = STRICT * abs(C) @ np.abs(scaling.shift), np.zeros(len(d))
    if noise.any() and are_exact(C, d, scaling.shift, problem.A_ub, problem.b_ub, problem.A_eq, problem.b_eq):
        noise = np.zeros(len(d))
    if len(owners) > 1 and scaling.gives_leeway(problem):
        leeway = factor_leeway(C, d, scaling.to_user(np.array([region.lower, region.upper])))
    C, d = scaling.affine(C, d)
    slopes = matrices.row_maxima(C)
    sizes = matrices.power_of_two(np.where(slopes > 0, slopes, np.abs(d)))
    C, d = matrices.scaled(C, rows=1 / sizes), d / sizes

    # Fold positive constants away, and merge each factor into the first that is proportional to it.
    leads = np.where(slopes > 0, slopes / sizes, np.where(d > 0, d, 1.0))
    first = _first_proportional(C, d, leads)
    folded = (slopes == 0) & (d > 0)
    constants, margins = _constants(weights, sizes, np.where(folded, d, leads / leads[first]), signs, limits)
    exposure = np.abs(weights) * leeway / sizes  # how far each function moves, where the factor is 1
    numerators, divides = np.where(weights > 0, origins[:, 1], -1), weights < 0
    kept = np.flatnonzero((first == np.arange(len(d))) & ~folded)
    if len(kept) < len(d):

        def merged(table: np.ndarray, combine: np.ufunc, neutral: float) -> np.ndarray:
            result = np.full(table.shape, neutral, dtype=table.dtype)
            combine.at(result.T, first, table.T)
            return result[:, kept]

        numerators, divides = merged(numerators, np.maximum, -1), merged(divides, np.logical_or, False)
        net, terms = merged(weights, np.add, 0), merged(np.abs(weights), np.add, 0)
        weights = np.where(np.abs(net) <= _SAME * terms, 0.0, net)
        exposure = merged(exposure * leads[first] / leads, np.add, 0)
        C, d, origins, sizes, noise = C[kept], d[kept], origins[kept], sizes[kept], noise[kept]

    logs = Logarithms(
        C, d, weights, constants, margins, owners, numerators, divides, origins, sizes, noise / sizes
    )
    logs = with_ranges(logs, region)
    if not exposure.any():
        return logs
    leeway = np.minimum(times(exposure, 1 / _least_where_binding(logs)).sum(axis=1), FEASIBILITY)
    return dataclasses.replace(logs, margins=margins + leeway * (owners >= 0))


def _least_where_binding(logs: Logarithms) -> np.ndarray:
    """(1 + K, p): the least that each factor can be where that function is 0."""
    terms = times(logs.weights, np.log([logs.lower, logs.upper])[:, None])
    ends = np.array([terms.min(axis=0), terms.max(axis=0)])
    finite = np.where(np.isinf(ends), 0.0, ends)
    is_open = np.isinf(ends).sum(axis=-1, keepdims=True) > np.isinf(ends)
    others = np.where(is_open, np.nan, finite.sum(axis=-1, keepdims=True) - finite)
    rest = logs.constants[:, None] + np.where(logs.weights > 0, others[1], others[0])
    return np.fmax(logs.lower, np.exp(-rest / logs.weights))


def with_ranges(logs: Logarithms, region: Region) -> Logarithms:
    """The factors' ranges on the region. Raises `InvalidProblem` if one goes negative."""
    C, d = logs.C, logs.d
    lower, upper = region.intervals(C, d)
    exact, vanishes = np.zeros((2, len(d)), dtype=bool), np.zeros(len(d), dtype=bool)
    last, multiplies = None, np.asarray(logs.multiplies.any(axis=0))
    for j in np.flatnonzero(lower <= logs.noise):
        # A factor that cannot be negative needs no LP unless a zero would matter: as a convex term it
        # keeps the search away from 0 by itself.
        if lower[j] >= 0 and not multiplies[j]:
            lower[j] = 0.0
            continue
        c = matrices.row(C, j)
        if last is not None and last.x is not None:
            # Similar factors have similar duals, which may prove this one well clear of 0 without an LP.
            lower[j] = region.surrogate_bound(c, last.duals) + d[j] - ROUNDING * abs(d[j])
            if lower[j] > _WELL_CLEAR * (np.abs(c) @ np.abs(last.x) + abs(d[j])) + logs.noise[j] > 0:
                continue
        last = region.minimize(c)
        least, lower[j] = least_factor(region, c, d[j], last, logs.noise[j])
        exact[0, j], vanishes[j] = True, least == 0
        if least < 0:
            owner, row = logs.origins[j].tolist()
            reason = Reason.NEGATIVE_FACTOR if owner < 0 else Reason.NEGATIVE_CONSTRAINT_FACTOR
            raise InvalidProblem(reason, constraint=owner, row=row, value=least * logs.units[j])
    return dataclasses.replace(logs, lower=lower, upper=upper, exact=exact, vanishes=vanishes)


def _product_constraints(problem: Problem) -> list[tuple[int, ProductConstraint]]:
    return [(i, each) for i, each in enumerate(problem.nonlinear) if isinstance(each, ProductConstraint)]


def _factors(problem: Problem) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray]:
    """C, d, γ and the origins of all the factors with a nonzero exponent."""
    products = [(i, constraint.product) for i, constraint in _product_constraints(problem)]
    if isinstance(problem.objective, Product):
        products.insert(0, (-1, problem.objective))
    C = matrices.vstack([np.zeros((0, len(problem.bounds))), *(product.C for _, product in products)])
    d = np.concatenate([[], *(product.d for _, product in products)])
    gamma = np.concatenate([[], *(product.gamma for _, product in products)])
    origins = np.array([(i, j) for i, product in products for j in range(len(product.d))], int).reshape(-1, 2)
    if gamma.all():
        return C, d, gamma, origins
    used = np.flatnonzero(gamma)
    return C[used], d[used], gamma[used], origins[used]


def _functions(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owner, sign and limit in sign·ln(product / limit), for the objective and for each limit."""
    functions = [(-1, problem.sign, 1.0)]
    for i, constraint in _product_constraints(problem):
        if constraint.ub < np.inf:
            functions.append((i, 1.0, float(constraint.ub)))
        if constraint.lb > 0:
            functions.append((i, -1.0, float(constraint.lb)))
    owners, signs, limits = np.array(functions).T
    return owners.astype(int), signs, limits


def _constants(
    weights: np.ndarray, sizes: np.ndarray, multiples: np.ndarray, signs: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """weights·ln(sizes·multiples) − signs·ln(limits), and its rounding error.

    `sizes` are powers of two. Their exponents and the limit's are summed apart, so large ones cancel exactly.
    """
    mantissas, exponents = np.frexp(limits)
    bits = np.frexp(sizes)[1] - 1.0
    whole = -signs * exponents
    whole = accurate.affine(weights, bits, whole) if bits.any() else whole
    parts = np.column_stack([np.log(2) * whole, -signs * np.log(mantissas), weights * np.log(multiples)])
    length = (parts != 0).sum(axis=1)
    # The data's own rounding moves each factor's logarithm, and the limit's.
    margins = EPS * ((length + 1) * np.abs(parts).sum(axis=1) + 2 * np.abs(weights).sum(axis=1) + 1)
    return parts.sum(axis=1), np.where(np.isfinite(margins) & weights.any(axis=1), margins, 0.0)


def _first_proportional(C: Array, d: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """For each factor, the first one that is a positive multiple of it up to rounding."""
    first = np.arange(len(d))
    fingerprints = (C @ np.sqrt(np.arange(2.0, C.shape[1] + 2)) + d) / leads
    seen: dict[float, list[int]] = {}
    for j, fingerprint in enumerate(fingerprints.astype(np.float32).tolist()):
        for i in seen.setdefault(fingerprint, []):
            this, other = (np.append(matrices.row(C, k), d[k]) / leads[k] for k in (j, i))
            if (np.abs(this - other) <= _SAME * np.abs(this)).all():
                first[j] = i
                break
        else:
            seen[fingerprint].append(j)
    return first


def least_factor(
    region: Region, c: np.ndarray, d: float, extreme: Extreme, noise: float = 0.0
) -> tuple[float, float]:
    """A factor's least value, as 0 if within rounding or `noise` of it, and a proven lower end ≥ 0."""
    x, bound, duals = extreme
    if x is None:
        region.point()  # an empty region comes before a refusal
        _require_negative(region, c, d, -1.0)
        return -np.inf, 0.0
    least, lower = c @ x + d, bound + d - EPS * (abs(bound) + abs(d))
    if lower > noise:
        return max(least, lower), lower
    size = abs(d) + (np.abs(c) + np.abs(duals) @ region.magnitudes) @ np.abs(x)
    if least <= ROUNDING * size:
        least, size = _dual_value(region, c, d, x, duals)
    if least < -LP_FEASIBILITY * size - noise:
        if least > -FEASIBILITY:
            _require_negative(region, c, d, least / 2)
        return least, 0.0
    return (0.0 if least <= VANISHING * size + noise else least), 0.0


def _require_negative(region: Region, c: np.ndarray, d: float, value: float) -> None:
    """Stop unless the factor is under `value` at a point that owes nothing to the LP's tolerance."""
    try:
        x = region.with_rows(c[None], np.array([-np.inf]), np.array([value - d])).minimize(-c).x
    except Empty:
        x = None
    if x is None or not (c @ x + d < 0 and region.satisfies_rows(x, ROUNDING, ROUNDING * -value)):
        raise Stop(Reason.STALLED)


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
