"""Sums of products and quadratics as signed sums of squares."""

import copy
import weakref
from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array, dense, namespace
from jaxmp.base.budget import Stop
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import EPS, INFINITE, NOISE, ROUNDING, TINY
from jaxmp.lowering import spectrum
from jaxmp.lowering.scaling import Scaling
from jaxmp.lowering.spectrum import Needs, Products, Spectrum
from jaxmp.lowering.termwise import termwise_bound
from jaxmp.lp.extent import finite_box
from jaxmp.lp.region import Region
from jaxmp.problem import Polynomial, Quadratic, SumOfProducts

_PROJECTED_ENTRIES = 4_000_000  # the most that projecting on the equalities may make dense
_FIRM = 1e-4  # equalities more nearly dependent than this would magnify rounding in a projection
_NEGLIGIBLE_SHARE = 1e-3  # of the allowed gap: what the decomposition may lose without a second look
_MOST_SLIGHT = 8  # concave directions of rounding size that are worth branching on
_SMALLEST_FLOOR = 1e-2  # of a small objective's size, which only estimates its scale
_CLEARLY_LESS = 1e-2  # of a curvature: an error under this cannot have hidden it
_CANCELLED = 4 * EPS  # of its terms: a slope this small is what rounding the data leaves of 0


def floor_for(size: Array) -> Array:
    """The floor of the gap for an objective that changes by `size` over one unit of x. This is array code."""
    xp = namespace(size)
    size = xp.where(size > 0, xp.minimum(size, 1.0), 1.0)
    return size * xp.maximum(size, _SMALLEST_FLOOR)


class Squares(NamedTuple):
    """constant + linear·x + Σⱼ weightsⱼ (Cⱼ·x + dⱼ)², where the rows of C have length 1."""

    C: Array
    d: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    constant: float

    def value(self, x: np.ndarray) -> float:
        return float(self.constant + self.linear @ x + self.weights @ (self.C @ x + self.d) ** 2)


class QuadraticFunction:
    """A function in scaled variables, to be kept low. `scaled` keeps the form that the user gave it."""

    def __init__(
        self, objective: Polynomial, scaling: Scaling, sign: float, region: Region, tol: float
    ) -> None:
        """Scale sign·objective and diagonalise it, as accurately as a gap of `tol` on the region needs."""
        self._objective, self._scaling = objective, scaling
        self._box = region.lower, region.upper
        self._termwise: weakref.WeakKeyDictionary[Region, float] = weakref.WeakKeyDictionary()
        f = self.scaled = _scaled(objective, scaling, sign, region.is_boxed())
        origin, widths = np.clip(0, region.lower, region.upper), np.minimum(region.upper - region.lower, 1)
        self._at_origin = f.at(origin)
        self._origin, slope = origin, np.abs(self._at_origin.gradient * widths).max()

        products = f.as_products()
        C, D = (matrices.row_maxima(matrices.scaled(M, columns=widths)) for M in (products.C, products.D))
        curved = (C * D).max(initial=0)
        self._spare = _NEGLIGIBLE_SHARE * tol * float(floor_for(max(slope, curved)))
        extent = (np.maximum(-region.lower, region.upper) + np.abs(origin)) ** 2
        self._needs = Needs(self._spare / max(extent.sum(), 1.0), region.budget)
        self._spectrum = _spectrum_of(f, self._needs)

        directions, weights, _ = self._spectrum
        curved = np.abs(weights * np.minimum(abs(directions) @ widths, 1) ** 2).max(initial=0)
        self.floor = float(floor_for(max(slope, curved)))  # the s of the gap

    def with_slight_curvature(self) -> "QuadraticFunction":
        """The function with squares for what rounding the data explains too, unless they are many."""
        other = copy.copy(self)
        other._needs = self._needs._replace(data_rounding=0.0)
        other._spectrum = _spectrum_of(self.scaled, other._needs)
        added = (other._spectrum.weights < 0).sum() - (self._spectrum.weights < 0).sum()
        return other if added <= _MOST_SLIGHT else self

    def expand(self, region: Region, centre: np.ndarray | None = None) -> Squares:
        """Squares that are at most the objective on the region, and closest to it near `centre`."""
        centre = np.clip(0, region.lower, region.upper) if centre is None else centre
        (C, weights, lost), centre = self._within_equalities(region, centre)
        if not region.is_boxed():  # along a ray, an eigenvector's noise would pass for a slope
            C = _without_noise(C, self._spectrum.directions, np.isinf(region.upper - region.lower))
        is_known = np.array_equal(centre, self._origin)
        value, gradient = self._at_origin if is_known else self.scaled.at(centre)
        constant = value - gradient @ centre - self._loss(region, centre, lost)
        return Squares(C, -(C @ centre), weights, gradient, float(constant))

    def termwise_bound(self, region: Region) -> float:
        """The bound of `termwise`, which can cost an LP and so is kept for each region."""
        if region not in self._termwise:
            self._termwise[region] = termwise_bound(self.scaled, region)
        return self._termwise[region]

    def value(self, z: np.ndarray) -> float:
        return float(self.scaled.at(z).value)

    def sensitivity(self, z: np.ndarray) -> float:
        """What a relative change of the variables that are not on a bound is worth, to first order."""
        is_free = (z > self._box[0]) & (z < self._box[1])
        return float(np.abs(self.scaled.gradient(z, None) * z) @ is_free)

    def terms(self, z: np.ndarray) -> float:
        """The sum of the sizes of the objective's terms, as the user wrote them."""
        return float(self._objective.terms(self._scaling.to_user(z)))

    def _within_equalities(self, region: Region, centre: np.ndarray) -> tuple[Spectrum, np.ndarray]:
        """The spectrum along the equalities and a centre on them, if that removes concave directions."""
        C, weights, lost = self._spectrum
        equal = np.flatnonzero(region.row_lower == region.row_upper)
        fixed = np.flatnonzero((region.lower == region.upper) & (self._scaling.unit > 0))
        count, n = len(equal) + len(fixed), len(centre)
        if not count or not (weights < 0).any() or (count + len(weights)) * n > _PROJECTED_ENTRIES:
            return self._spectrum, centre
        E = dense(matrices.vstack([region.A[equal], matrices.unit_rows(fixed, n)]))
        targets = np.concatenate([region.row_upper[equal], region.upper[fixed]])
        left, values, normals = np.linalg.svd(E, full_matrices=False)
        firm = values > _FIRM * values[0]  # leaving the other directions in is always valid
        if not firm.any():
            return self._spectrum, centre
        left, values, normals = left[:, firm], values[firm], normals[firm]
        projected = dense(C) - (C @ normals.T) @ normals
        blur = np.full(len(weights), values[0] / values[-1])
        form = Products(weights[:, None] * projected, projected, (np.abs(weights) * blur, blur))
        along = spectrum.through_the_factors(form, np.abs(weights).max(), self._needs)
        # The axes fit the bounds on x, so they are only given up for far fewer concave directions.
        share = 0.5 if (C != 0).sum() == len(weights) else 1.0
        if (along.weights < 0).sum() >= share * (weights < 0).sum():
            return self._spectrum, centre
        if self._hides_curvature(along.lost, np.isinf(region.upper - region.lower), ROUNDING):
            return self._spectrum, centre  # a projection's noise is as large in the smallest variable
        onto_equalities = (targets - E @ centre) @ left / values @ normals
        return along._replace(lost=lost + along.lost), centre + onto_equalities

    def _loss(self, region: Region, centre: np.ndarray, lost: np.ndarray) -> float:
        """The most that the curvature left out of the squares can lower the objective on the region.

        It is rounding error, and counts as 0 along a variable that nothing bounds. If it could hide all the
        curvature that such a variable has, these units cannot decide the problem.
        """

        def over(box: np.ndarray) -> float:
            reach = np.abs(box - centre).max(axis=0)
            if self._hides_curvature(lost, reach >= INFINITE, _CLEARLY_LESS):
                return np.inf
            return float(lost @ np.where(reach < INFINITE, reach, 0.0) ** 2)

        loss = over(np.array([region.lower, region.upper]))
        if loss > self._spare and (loss := min(loss, over(finite_box(region)))) == np.inf:
            raise Stop(Reason.UNDECIDED_AT_INFINITY)
        return loss

    def _hides_curvature(self, lost: np.ndarray, is_open: np.ndarray, share: float) -> bool:
        """Whether more is lost along some open variable than that share of its own curvature."""
        if not (variables := np.flatnonzero(is_open & (lost > 0))).size:
            return False
        own = _own_curvatures(self.scaled, variables)
        return bool(((own > 0) & (lost[variables] > share * own)).any())


def _without_noise(C: Array, unprojected: Array, is_open: np.ndarray) -> Array:
    """0 for the open variables' entries that are noise beside their own largest, which may itself be tiny."""
    largest = np.maximum(matrices.row_maxima(C.T), matrices.row_maxima(unprojected.T))
    shares = matrices.scaled(abs(C), columns=1 / np.where(is_open & (largest > 0), largest, TINY))
    return matrices.scaled(C * (shares > NOISE))


def _own_curvatures(f: Polynomial, variables: np.ndarray) -> np.ndarray:
    """The most curvature that one term gives each of these variables, once another variable has adjusted."""
    f = f.as_products()
    columns, diagonal = (f.C.T @ f.D[:, variables] + f.D.T @ f.C[:, variables]) / 2, (f.C * f.D).sum(axis=0)
    others, places, terms = matrices.entries(abs(columns))
    own = np.zeros(len(variables))
    np.maximum.at(own, places, terms * terms / np.maximum(np.abs(diagonal[others]), terms))
    return own


def _spectrum_of(f: Polynomial, needs: Needs) -> Spectrum:
    if isinstance(f, Quadratic):
        return spectrum.of_hessian(f.Q, needs)
    f = f.as_products()
    return spectrum.of_products(f.C, f.D, needs)


def _scaled(f: Polynomial, scaling: Scaling, sign: float, is_boxed: bool) -> Polynomial:
    """sign·f as a function of z.

    What the shift leaves of terms that cancel is kept, except where a ray could magnify it into a slope.
    """
    shift, unit = scaling.shift, scaling.unit
    if isinstance(f, Quadratic):
        value, gradient = f.at(shift) if shift.any() else (f.r, f.q)
        if shift.any() and not is_boxed:
            is_noise = np.isinf(scaling.widths) & (np.abs(gradient) <= _CANCELLED * f.gradient_terms(shift))
            gradient = np.where(is_noise, 0.0, gradient)
        Q = matrices.scaled(matrices.vstack([f.Q]), sign * unit, unit)
        return Quadratic.tree_unflatten((), (Q, sign * unit * gradient, sign * np.float64(value)))

    f = f.as_products()

    def moved(C: Array, d: np.ndarray) -> np.ndarray:
        return accurate.affine(C, shift, d) if is_boxed and shift.any() else scaling.moved(C, d)

    C, D = (matrices.scaled(matrices.vstack([M]), columns=unit) for M in (f.C, f.D))
    constant = moved(f.linear[None], f.constant[None])[0]
    parts = sign * C, sign * moved(f.C, f.e), D, moved(f.D, f.g), sign * unit * f.linear, sign * constant
    return SumOfProducts.tree_unflatten((), parts)
