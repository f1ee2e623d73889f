"""Sums of products and quadratics as signed sums of squares."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxmp import matrices
from jaxmp.arrays import Array, dense
from jaxmp.formulation.scaling import Scaling
from jaxmp.lp.region import Region
from jaxmp.problem import Quadratic, SumOfProducts
from jaxmp.tolerances import EPS, FAR, ROUNDING

_PROJECTED_ENTRIES = 4_000_000  # the most that projecting on the equalities may make dense


class Squares(NamedTuple):
    """constant + linear·x + Σⱼ weightsⱼ (Cⱼ·x + dⱼ)², where the rows of C are orthonormal."""

    C: Array
    d: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    constant: float

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.linear + (2 * self.weights * (self.C @ x + self.d)) @ self.C


class QuadraticFunction:
    """The objective in scaled variables, to be minimised. It keeps the form that the user gave it."""

    def __init__(self, objective: SumOfProducts | Quadratic, scaling: Scaling, sign: float) -> None:
        self._objective, self._scaling, self._sign = objective, scaling, sign
        self.lost = 0.0  # the curvature of products that vanish in the rounding of the others
        unit = scaling.unit
        if isinstance(objective, Quadratic):
            Q = matrices.scaled(matrices.vstack([objective.Q]), unit, unit)
            self._directions, self._weights = _diagonalise(sign * (Q + Q.T) / 4)
        else:
            C, D = (matrices.scaled(M, columns=unit) for M in (objective.C, objective.D))
            self._directions, self._weights = _diagonalise_products(sign * C, D)
            sizes = matrices.row_maxima(C) * matrices.row_maxima(D)
            self.lost = sizes[sizes < ROUNDING / 10 * sizes.max(initial=0)].sum()

    def expand(self, region: Region, centre: np.ndarray | None = None) -> Squares:
        """The expansion about `centre`, valid on the region. It is most accurate near the centre."""
        centre = np.clip(0, region.lower, region.upper) if centre is None else centre
        C, weights = self._directions, self._weights
        equal = np.flatnonzero(region.row_lower == region.row_upper)
        fixed = np.flatnonzero((region.lower == region.upper) & (self._scaling.unit > 0))
        count, n = len(equal) + len(fixed), len(centre)
        if count and (weights < 0).any() and (count + len(weights)) * n <= _PROJECTED_ENTRIES:
            E = dense(matrices.vstack([region.A[equal], matrices.unit_rows(fixed, n)]))
            targets = np.concatenate([region.row_upper[equal], region.upper[fixed]])
            left, values, normals = np.linalg.svd(E, full_matrices=False)
            # Nearly dependent rows would magnify rounding; leaving their directions in is always valid.
            firm = values > 1e-4 * values[0]
            left, values, normals = left[:, firm], values[firm], normals[firm]
            projected = dense(C) - (C @ normals.T) @ normals
            along = _diagonalise_factored(projected, np.diag(weights), np.abs(weights).max())
            # The axes fit the bounds on x, so they are only given up for far fewer concave directions.
            share = 0.5 if (C != 0).sum() == len(weights) else 1.0
            if (along[1] < 0).sum() < share * (weights < 0).sum():
                C, weights = along
                centre = centre + (targets - E @ centre) @ left / values @ normals
        value, gradient = self._taylor(centre)
        return Squares(C, -(C @ centre), weights, gradient, value - gradient @ centre)

    def terms(self, z: np.ndarray) -> float:
        return quadratic_value(self._objective, self._scaling.to_user(z))[1]

    def falls(self, z: np.ndarray, ray: np.ndarray) -> bool:
        """Whether the objective tends to −∞ from z along the ray, by the user's data and not the squares."""
        f, unit = self._objective, self._scaling.unit
        x, r, blur = self._scaling.to_user(z), unit * ray, ROUNDING * unit * (np.abs(ray) + 1)
        if isinstance(f, Quadratic):
            curvature, across = r @ f.Q @ r, abs(f.Q) @ np.abs(r) + np.abs(r) @ abs(f.Q)
            slopes = abs(f.Q) @ np.abs(x) + np.abs(x) @ abs(f.Q) + np.abs(f.q)
        else:
            C, D = abs(f.C), abs(f.D)
            curvature, across = (f.C @ r) @ (f.D @ r), (C @ np.abs(r)) @ D + (D @ np.abs(r)) @ C
            slopes = (C @ np.abs(x) + np.abs(f.e)) @ D + (D @ np.abs(x) + np.abs(f.g)) @ C + np.abs(f.linear)
        if abs(curvature) > across @ blur:
            return bool(self._sign * curvature < 0)
        return bool(self._taylor(z)[1] @ ray < -(slopes @ blur))

    def size(self, region: Region) -> float:
        """How much the objective changes over one unit of x, or over the bounds if they are closer."""
        gradient = self._taylor(np.clip(0, region.lower, region.upper))[1]
        widths = np.minimum(region.upper - region.lower, 1)
        curved = self._weights * np.minimum(abs(self._directions) @ widths, 1) ** 2
        return max(np.abs(curved).max(initial=0), np.abs(gradient * widths).max())

    def termwise_bound(self, region: Region) -> float:
        """A bound product by product: from their ranges, and from an LP over planes under them (McCormick).

        It is exact where a product is flat on a whole face, as x·y is, which squares are slow to prove.
        """
        f, scaling = self._objective, self._scaling
        identity = matrices.unit_rows(np.arange(len(scaling.unit)), len(scaling.unit))
        if isinstance(f, Quadratic):
            factors = (identity, np.zeros(len(f.q))), (f.Q / 2, f.q)
            linear, constant = np.zeros((1, len(f.q))), f.r
        else:
            factors = (f.C, f.e), (f.D, f.g)
            linear, constant = f.linear[None], f.constant
        (C, e), (D, g) = (scaling.affine(*factor) for factor in factors)
        C, e = self._sign * C, self._sign * e
        linear, constant = scaling.affine(self._sign * linear, np.array([self._sign * constant]))
        u, v = np.array(region.intervals(C, e)), np.array(region.intervals(D, g))
        corners = np.nan_to_num(u[:, None] * v, nan=0.0, posinf=np.inf, neginf=-np.inf)
        bound = _sum_below(np.append(corners.min(axis=(0, 1)), region.intervals(linear, constant)[0]))

        # u·v ≥ a·v + b·u − a·b, where a and b are both lower ends or both upper ends.
        side = np.argmin(np.abs(u) + np.abs(v), axis=0)[None]
        a, b = np.take_along_axis(u, side, 0)[0], np.take_along_axis(v, side, 0)[0]
        if not np.isfinite(a + b).all() or not len(region.row_lower):
            return bound
        error = EPS * (len(a) + 2) * (np.abs(a) @ abs(D) + np.abs(b) @ abs(C) + np.abs(linear[0]))
        reach = np.maximum(-region.lower, region.upper)
        least = region.minimize(a @ D + b @ C + linear[0]).bound - error @ np.where(
            np.isinf(reach), FAR, reach
        )
        return max(bound, _sum_below(np.concatenate([a * g, b * e, -a * b, constant, [least]])))

    def _taylor(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        f, x = self._objective, self._scaling.to_user(z)
        if isinstance(f, Quadratic):
            gradient = (f.Q @ x + x @ f.Q) / 2 + f.q
        else:
            gradient = (f.D @ x + f.g) @ f.C + (f.C @ x + f.e) @ f.D + f.linear
        return self._sign * quadratic_value(f, x)[0], self._sign * gradient * self._scaling.unit


def quadratic_value(f: SumOfProducts | Quadratic, x: np.ndarray) -> tuple[float, float]:
    """The value at x in the user's own form, and the size of its terms, which its rounding error follows."""
    size = np.abs(x)
    if isinstance(f, Quadratic):
        value = x @ (f.Q @ x / 2 + f.q) + f.r
        terms = size @ (abs(f.Q) @ size / 2 + np.abs(f.q)) + abs(f.r)
    else:
        u, v = f.C @ x + f.e, f.D @ x + f.g
        value = u @ v + f.linear @ x + f.constant
        terms = np.abs(u) @ (abs(f.D) @ size + np.abs(f.g)) + np.abs(v) @ (abs(f.C) @ size + np.abs(f.e))
        terms += np.abs(f.linear) @ size + abs(f.constant)
    return float(value), float(terms)


def _sum_below(parts: np.ndarray) -> float:
    return float(parts.sum() - EPS * len(parts) * np.abs(parts).sum())


def _diagonalise(H: Array) -> tuple[Array, np.ndarray]:
    """xᵀHx as Σ weights·(Cx)², one connected block at a time, so that a diagonal H keeps its coordinates."""
    n = H.shape[0]
    _, block = sp.csgraph.connected_components(sp.csr_array(H != 0), directed=False)
    sizes, diagonal = np.bincount(block), H.diagonal()
    alone = np.flatnonzero((sizes[block] == 1) & (diagonal != 0))
    rows, weights = [matrices.unit_rows(alone, n)], [diagonal[alone]]
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(block == label)
        values, vectors = np.linalg.eigh(dense(H[members][:, members]))
        keep = _significant(values, np.abs(values).max())
        rows.append(sp.csr_array(vectors[:, keep].T) @ sp.eye_array(n, format="csr")[members])
        weights.append(values[keep])
    return matrices.vstack(rows), np.concatenate(weights)


def _diagonalise_products(C: Array, D: Array) -> tuple[Array, np.ndarray]:
    """Σ (Cⱼ·x)(Dⱼ·x) as squares. With fewer factors than variables, no n×n matrix is formed."""
    p, n = C.shape
    if sp.issparse(C) and sp.issparse(D) and 2 * p * n > _PROJECTED_ENTRIES:
        pairs = np.diff(C.indptr).astype(float) @ np.diff(D.indptr)
        if pairs < p * n:
            return _diagonalise(sp.csr_array(C.T @ D + D.T @ C) / 2)
    C, D = dense(C), dense(D)
    if 2 * p >= n:
        H = C.T @ D
        noise = EPS * (p + 2) * (np.abs(C).T @ np.abs(D))
        return _diagonalise(np.where(np.abs(H + H.T) > noise + noise.T, (H + H.T) / 2, 0.0))
    left, right = np.linalg.norm(C, axis=1), np.linalg.norm(D, axis=1)
    used = left * right > 0
    rows = np.concatenate([C[used] / left[used, None], D[used] / right[used, None]])
    sizes = (left * right)[used]
    return _diagonalise_factored(rows, np.kron([[0, 0.5], [0.5, 0]], np.diag(sizes)), sizes.max(initial=0))


def _diagonalise_factored(rows: np.ndarray, middle: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """(rows·x)ᵀ middle (rows·x) as squares, where `size` is that of the terms before they cancel."""
    used = rows.any(axis=0)
    basis, triangle = scipy.linalg.qr(rows[:, used].T, mode="economic")
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    keep = _significant(values, size)
    directions = np.zeros((keep.sum(), rows.shape[1]))
    directions[:, used] = (basis @ vectors[:, keep]).T
    return directions, values[keep]


def _significant(eigenvalues: np.ndarray, size: float) -> np.ndarray:
    return np.abs(eigenvalues) > EPS * (len(eigenvalues) + 8) * size
