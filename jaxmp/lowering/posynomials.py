"""A linear relaxation in the logarithms of the factors and of the nonnegative variables: the *bases*.

Product constraints are linear there. So is a linear or quadratic inequality with one term on its larger
side, once the other side, a posynomial, is replaced by a weighted geometric mean of its terms. For a
geometric program, the weights at the optimum make the relaxation exact.

A base that may be zero has no logarithm. It is let in only where a smaller value is never worse, so that
a very negative number can stand in for −∞.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.accurate import sum_below
from jaxmp.base.arrays import dense
from jaxmp.base.polyhedron import least_product
from jaxmp.base.tolerances import ROUNDING
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.region import Region
from jaxmp.problem import Polynomial, Quadratic, SumOfProducts

_MOST_VARIABLES, _MOST_ROWS = 100, 400  # past these, only the product constraints themselves take part
_LOG_OF_ZERO = -700.0  # about that of the least float64
_ROW_MARGIN = ROUNDING / 10  # relative: each row is loosened by more than its logarithms' rounding


class Signomial(NamedTuple):
    """Σₖ coefficientsₖ·∏ bases^powersₖ, plus `constant`."""

    coefficients: np.ndarray
    powers: np.ndarray
    constant: float


class Posynomial(NamedTuple):
    """The inequality Σₖ exp(powersₖ·s + levelsₖ) ≤ 1 in the bases' logarithms s."""

    powers: np.ndarray
    levels: np.ndarray
    is_definition: bool = False  # it says that a factor is at least the sum of its terms


class LogRelaxation:
    """The bases are the factors of `logs`, the variables that cannot be negative, and those of `f`."""

    def __init__(self, region: Region, logs: Logarithms, f: Polynomial | None) -> None:
        """Find the bases, their ranges and their inequalities. `f` is None if the objective is a product."""
        self._region, self._logs = region, logs
        self._stated = logs.stated or logs
        (m, n), p = region.A.shape, len(logs.d)
        is_small = n <= _MOST_VARIABLES and m + p <= _MOST_ROWS
        self.variables = np.flatnonzero((region.lower >= 0) & (region.upper > 0) & is_small)
        extra_C, extra_d = np.zeros((0, n)), np.zeros(0)
        if is_small and isinstance(f, SumOfProducts) and len(f.e) <= _MOST_ROWS:
            extra_C, extra_d = np.vstack([dense(f.C), dense(f.D)]), np.concatenate([f.e, f.g])
        self._factor_ends = np.array(region.intervals(extra_C, extra_d))
        self._signs = np.where(self._factor_ends[0] >= 0, 1.0, np.where(self._factor_ends[1] <= 0, -1.0, 0.0))
        extra_C, extra_d = self._signs[:, None] * extra_C, self._signs * extra_d
        self.C = matrices.vstack([logs.C, matrices.unit_rows(self.variables, n), extra_C])
        self.d = np.concatenate([logs.d, np.zeros(len(self.variables)), extra_d])
        self.ends = np.maximum(np.array(region.intervals(self.C, self.d)), 0.0)
        self.ends[:, :p] = np.maximum(self.ends[0, :p], logs.lower), np.minimum(self.ends[1, :p], logs.upper)
        self._bases = np.eye(len(self.d)) if is_small else None

        self._inequalities = list(self._linear_inequalities()) if is_small else []
        self._objective = self._quadratic(f) if is_small and f is not None else None
        defined = [inequality.is_definition for inequality in self._inequalities]
        self.is_geometric = is_small and sum(defined) >= p and (f is None or self._objective is not None)
        self._is_product = f is None

    def under(self, cutoff: float, touching: list[np.ndarray]) -> Region:
        """The relaxation of the points with an objective up to `cutoff`, tight at the `touching` logs."""
        stated, count = self._stated, len(self.d)
        weights = np.pad(stated.weights, ((0, 0), (0, count - stated.weights.shape[1])))
        levels = stated.constants - stated.margins
        weights[0], levels[0] = self.costs(), self.constant() - cutoff if self._is_product else -np.inf
        inequalities = list(self._inequalities)
        if self._objective is not None and cutoff < np.inf:
            inequalities += self._posynomial(self._objective, -cutoff)
        positive = self._positive_bases(inequalities)

        rows, limits = [weights[np.isfinite(levels)]], [-levels[np.isfinite(levels)]]
        for powers, logs, is_definition in inequalities:
            if is_definition or not (powers[:, ~positive] < 0).any():
                rows.append(powers)
                limits.append(-logs)
                for s in touching if len(logs) > 1 else ():
                    log_shares = powers @ s + logs - np.logaddexp.reduce(powers @ s + logs)
                    shares = np.exp(log_shares)
                    rows.append((shares @ powers)[None])
                    limits.append([shares @ (log_shares - logs)])
        upper = np.concatenate(limits)
        ends = np.log(self.ends)
        ends[1] = np.maximum(ends[1], _LOG_OF_ZERO)
        ends += np.array([[-ROUNDING], [ROUNDING]])
        upper = upper + _ROW_MARGIN * (1 + np.abs(upper))
        lower = np.full(len(upper), -np.inf)
        return Region(np.concatenate(rows), lower, upper, ends[0], ends[1], self._region.budget)

    def costs(self) -> np.ndarray:
        """A product objective is costs·s + constant."""
        return np.pad(self._logs.weights[0], (0, len(self.d) - len(self._logs.d)))

    def constant(self) -> float:
        return float(self._logs.constants[0] - self._logs.margins[0])

    def logarithms_at(self, x: np.ndarray) -> np.ndarray:
        return np.fmax(np.log(self.C @ x + self.d), _LOG_OF_ZERO)

    def point_at(self, s: np.ndarray) -> np.ndarray:
        """The x whose variables have these logarithms. Those that are no bases are as near 0 as may be."""
        x = np.zeros(len(self._region.lower))
        x[self.variables] = np.exp(s[len(self._logs.d) :][: len(self.variables)])
        return self._region.clip(x)

    def _positive_bases(self, inequalities: list[Posynomial]) -> np.ndarray:
        """Denominators, and whatever is at least a positive term, are positive at every point that counts."""
        positive = self.ends[0] > 0
        positive[: len(self._logs.d)] |= self._stated.divides[1:].any(axis=0) | (self._logs.weights[0] < 0)
        while True:
            before = positive.sum()
            for powers, _, _ in inequalities:
                live = ~(powers[:, ~positive] > 0).any(axis=1)
                positive |= (powers[live] < 0).any(axis=0)
            if positive.sum() == before:
                return positive

    def _linear_inequalities(self) -> Iterator[Posynomial]:
        """From the rows, and from each factor's definition, in both directions."""
        region = self._region
        for a, lower, upper in zip(dense(region.A), region.row_lower, region.row_upper, strict=True):
            yield from self._posynomial(self._linear(a, -upper))
            yield from self._posynomial(self._linear(-a, lower))
        assert self._bases is not None
        p, count = len(self._logs.d), len(self.variables)
        for j in [*range(p), *(p + count + np.flatnonzero(self._signs))]:
            for sign in (1, -1):
                terms = self._linear(sign * matrices.row(self.C, j), sign * self.d[j])
                difference = _joined(terms, Signomial(np.array([-sign]), self._bases[j, None], 0.0))
                for found in self._posynomial(difference):
                    is_definition = sign > 0 and bool((found.powers[:, j] < 0).all())
                    yield found._replace(is_definition=is_definition)

    def _linear(self, a: np.ndarray, constant: float) -> Signomial:
        """At most a·x + constant. A variable that is no base is replaced by its most favourable bound."""
        assert self._bases is not None
        rest = a.copy()
        rest[self.variables] = 0
        least = self._region.intervals(rest[None], np.array([constant]))[0][0] if rest.any() else constant
        used = np.flatnonzero(a[self.variables])
        return Signomial(a[self.variables[used]], self._bases[len(self._logs.d) + used], float(least))

    def _quadratic(self, f: Polynomial) -> Signomial | None:
        """At most f, or None. A product of anything but bases is replaced by its least value."""
        assert self._bases is not None
        region, p, count = self._region, len(self._logs.d), len(self.variables)
        if isinstance(f, Quadratic):
            Q = dense(f.Q)
            i, j, coefficients = matrices.entries(np.triu(Q + Q.T))
            coefficients = coefficients / np.where(i == j, 4, 2)
            base = np.full(len(Q), -1)
            base[self.variables] = p + np.arange(count)
            ends, linear = np.array([region.lower, region.upper]), self._linear(f.q, float(f.r))
            signs = np.where(base >= 0, 1.0, 0.0)
        else:
            f = f.as_products()
            i, j = np.arange(len(self._signs)).reshape(2, -1)
            if len(i) < len(f.e):
                return None
            coefficients, base = np.ones(len(i)), p + count + np.arange(len(self._signs))
            ends, linear, signs = self._factor_ends, self._linear(f.linear, float(f.constant)), self._signs
        is_term = signs[i] * signs[j] != 0
        least = np.where(
            (i == j) & (coefficients > 0), 0.0, least_product(coefficients * ends[:, i], ends[:, j])
        )[~is_term]
        i, j = i[is_term], j[is_term]
        powers = self._bases[base[i]] + self._bases[base[j]]
        whole = _joined(
            linear, Signomial(coefficients[is_term] * signs[i] * signs[j], powers, sum_below(least))
        )
        return whole if whole.constant > -np.inf else None

    def _posynomial(self, terms: Signomial, offset: float = 0.0) -> list[Posynomial]:
        """terms + offset ≤ 0 as a posynomial, if it has one negative term once bounded ones are replaced."""
        coefficients, powers, constant = terms
        constant = sum_below(np.array([constant, offset]))
        negative = coefficients < 0
        if negative.sum() + (constant < 0) > 1:
            most = -coefficients * np.where(powers > 0, self.ends[1] ** powers, 1.0).prod(axis=1)
            bounded = negative & np.isfinite(most)
            constant = sum_below(np.append(-most[bounded], constant))
            coefficients, powers = coefficients[~bounded], powers[~bounded]
        if constant != 0:
            coefficients, powers = np.append(coefficients, constant), np.pad(powers, ((0, 1), (0, 0)))
        negative = coefficients < 0
        if negative.sum() != 1 or negative.all() or not np.isfinite(constant):
            return []
        levels = np.log(coefficients[~negative] / -coefficients[negative])
        return [Posynomial(powers[~negative] - powers[negative], levels)]


def _joined(first: Signomial, second: Signomial) -> Signomial:
    coefficients = np.concatenate([first.coefficients, second.coefficients])
    constant = sum_below(np.array([first.constant, second.constant]))
    return Signomial(coefficients, np.concatenate([first.powers, second.powers]), constant)
