"""A quadratic form as a signed sum of squares, with the error of that decomposition charged to it.

An eigenvalue is only known to the rounding of the largest. Where small ones matter, as beside a steep
penalty, the form is evaluated again on their eigenvectors, in twice the precision, and diagonalised there.
The directions that result are right to rounding, which the Lagrangian bound charges as for any matrix.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.base.tolerances import EPS

MOST_COUPLED = 10_000  # variables in one dense eigendecomposition: minutes, and about 3 GiB
_DENSE_FACTORS = 4_000_000  # entries up to which sparse factors are made dense
_BANDED_FROM, _BAND_ENTRIES = 2_000, 20_000_000  # a large block is first tried by a banded factorisation
_SURE_PIVOT = 1e-10  # of its diagonal entry; a smaller pivot may be what rounding left of 0
_TIMED_FROM, _SAMPLE = 1_500, 500  # an eigendecomposition cannot be cut short, so a large one is timed first
_LEVEL = 1e-3  # eigenvalues within this of the largest are accurate enough as they come
_MOST_LEVELS = 5  # together they span the digits of float64
_RESOLVED = 4  # an eigenvalue counts once it is this many times its error
_DATA_ROUNDING = 10 * EPS  # of its own terms: an eigenvalue that rounding the data explains
_EIGH_ROUNDINGS = 8  # of the largest eigenvalue: what a decomposition loses besides one for each row
_LEAST_BAND_SAVING = 8  # times fewer entries than the whole matrix, or the band is not worth trying


class Spectrum(NamedTuple):
    """The form is at least Σⱼ weightsⱼ (directionsⱼ·x)² − Σᵢ lostᵢ xᵢ². The directions have length 1."""

    directions: Array
    weights: np.ndarray
    lost: np.ndarray


class Needs(NamedTuple):
    negligible: float  # a curvature too small to show in the gap; 0 on an unbounded region
    budget: Budget
    data_rounding: float = _DATA_ROUNDING  # a curvature within this of its terms is left out, and charged


class Hessian:
    """The form ½ xᵀQx."""

    def __init__(self, Q: Array) -> None:
        self.Q = Q

    def restricted(self, members: np.ndarray) -> "Hessian":
        return Hessian(dense(self.Q[members][:, members]))

    def between(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The symmetric form between each row of `left` and each of `right`, and its error."""
        Q, n = self.Q, len(self.Q)
        if (Q == Q.T).all():
            images = accurate.product(Q, right.T) / 2
        else:
            images = accurate.product(np.hstack([Q, Q.T]), np.vstack([right.T, right.T])) / 4
        error = EPS * (n + 2) * np.abs(left) @ np.abs(images)
        return left @ images, error + accurate.residual_share(2 * n) * np.abs(Q).max()

    def terms(self, vectors: np.ndarray) -> np.ndarray:
        """How far the form at each row of `vectors` moves with the data, per relative change in them."""
        return ((np.abs(vectors) @ np.abs(self.Q)) * np.abs(vectors)).sum(axis=1) / 2


class Products:
    """The form Σⱼ (Cⱼ·x)(Dⱼ·x). Each entry of a row is uncertain in proportion to `sizes`, or to itself."""

    def __init__(self, C: Array, D: Array, sizes: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self.C, self.D, self._sizes = C, D, sizes

    def restricted(self, members: np.ndarray) -> "Products":
        C, D = self.C[:, members], self.D[:, members]
        used = np.union1d(matrices.entries(C)[0], matrices.entries(D)[0])
        sizes = None if self._sizes is None else (self._sizes[0][used], self._sizes[1][used])
        return Products(dense(C[used]), dense(D[used]), sizes)

    def between(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The symmetric form between each row of `left` and each of `right`, and its error."""
        factors, swapped = np.vstack([self.C, self.D]), np.vstack([self.D, self.C])
        u, v = accurate.product(factors, left.T), accurate.product(swapped, right.T)
        share = accurate.residual_share(factors.shape[1])
        u_error, v_error = (share * matrices.row_maxima(rows)[:, None] for rows in (factors, swapped))
        error = np.abs(u).T @ (EPS * (len(factors) + 2) * np.abs(v) + v_error) + u_error.T @ np.abs(v)
        return u.T @ v / 2, error / 2

    def terms(self, vectors: np.ndarray) -> np.ndarray:
        """How far the form at each row of `vectors` moves with the data, per relative change in them."""
        u, v = np.abs(self.C @ vectors.T), np.abs(self.D @ vectors.T)
        if self._sizes is not None:
            return self._sizes[1] @ u + self._sizes[0] @ v
        spread = np.abs(vectors).T
        return (u * (np.abs(self.D) @ spread) + v * (np.abs(self.C) @ spread)).sum(axis=0)


def of_hessian(Q: Array, needs: Needs) -> Spectrum:
    """½ xᵀQx as squares. Raises `InvalidProblem` if too many variables are coupled."""
    H = (Q + Q.T) / 4
    clear = H * (abs(H) > EPS * (abs(Q) + abs(Q).T))  # without what rounding leaves of a skew part
    spectrum = _by_blocks(Hessian(Q), clear, abs(clear), 0, needs)
    return spectrum._replace(lost=spectrum.lost + abs(H - clear).sum(axis=1))


def of_products(C: Array, D: Array, needs: Needs) -> Spectrum:
    """Σ (Cⱼ·x)(Dⱼ·x) as squares. With fewer factors than variables, no n×n matrix is formed."""
    p, n = C.shape
    if sp.issparse(C) and sp.issparse(D) and 2 * p * n > _DENSE_FACTORS:
        if np.diff(C.indptr).astype(float) @ np.diff(D.indptr) < min(p * n, MOST_COUPLED**2):
            return _through_the_matrix(sp.csc_array(C), sp.csc_array(D), needs)
        if p * n > MOST_COUPLED**2:
            raise InvalidProblem(Reason.TOO_LARGE, row=n, value=MOST_COUPLED)
    _admit(min(2 * p, n), 0, needs.budget)
    C, D = dense(C), dense(D)
    if 2 * p >= n:
        return _through_the_matrix(C, D, needs)
    return through_the_factors(Products(C, D), 0.0, needs)


def through_the_factors(form: Products, size: float, needs: Needs) -> Spectrum:
    """The spectrum within the span of dense factors. `size` is the form's before anything cancelled."""
    n = form.C.shape[1]
    left, right = np.linalg.norm(form.C, axis=1), np.linalg.norm(form.D, axis=1)
    sizes = left * right
    rows = np.concatenate([form.C[sizes > 0], form.D[sizes > 0]])
    if not len(rows):
        return Spectrum(np.zeros((0, n)), np.zeros(0), np.zeros(n))
    members = np.flatnonzero(rows.any(axis=0))
    rows = rows[:, members] / np.linalg.norm(rows, axis=1)[:, None]
    basis, triangle = scipy.linalg.qr(rows.T, mode="economic")
    middle = np.kron([[0, 0.5], [0.5, 0]], np.diag(sizes[sizes > 0]))
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    largest = np.abs(values).max()
    error = EPS * (len(rows) + _EIGH_ROUNDINGS) * max(size, sizes.max(), largest)

    vectors = (basis @ vectors).T
    if _is_accurate(values, error, needs):
        keep = np.abs(values) > _RESOLVED * error
        found = Spectrum(vectors[keep], values[keep] - error, _lost(values, error, keep))
    else:
        found = _refined(form.restricted(members), values, vectors, error, needs)
    # Where products cancel, what they have outside the basis is no longer small beside what is left.
    outside = error if largest < _LEVEL * sizes.max() and len(vectors) < len(members) else 0.0
    directions, lost = np.zeros((len(found.weights), n)), np.zeros(n)
    directions[:, members], lost[members] = found.directions, found.lost + outside
    return Spectrum(directions, found.weights, lost)


def _through_the_matrix(C: Array, D: Array, needs: Needs) -> Spectrum:
    H, terms = C.T @ D, abs(C).T @ abs(D)
    length = int((C != 0).sum(axis=0).max())
    return _by_blocks(Products(C, D), (H + H.T) / 2, (terms + terms.T) / 2, length, needs)


def _by_blocks(form: Hessian | Products, H: Array, terms: Array, length: int, needs: Needs) -> Spectrum:
    """xᵀHx as squares, one connected block at a time, so that a diagonal H keeps its coordinates.

    Each entry of H was summed from up to `length` products, whose sizes sum to that entry of `terms`.
    """
    n = H.shape[0]
    H, terms = sp.csr_array(H), sp.csr_array(terms)
    _, labels = sp.csgraph.connected_components(terms != 0, directed=False)
    errors = EPS * length * terms.sum(axis=1)
    parts = [
        part
        for members in _blocks_by_size(labels)
        for part in _blocks_of_one_size(form, H, members, errors[members].max(axis=1), needs)
    ]
    lost = np.zeros(n)
    rows: list[Array] = [sp.csr_array((0, n))]
    for columns, (directions, _, block_lost) in parts:
        lost[columns] = block_lost
        spread = sp.csr_array(directions)
        rows.append(sp.csr_array((spread.data, columns[spread.indices], spread.indptr), (spread.shape[0], n)))
    return Spectrum(matrices.vstack(rows), np.concatenate([part.weights for _, part in parts]), lost)


def _blocks_by_size(labels: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of block, the variables of those blocks as a (count, size) array."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return (order[sizes == size].reshape(-1, size) for size in np.unique(sizes))


def _blocks_of_one_size(
    form: Hessian | Products, H: Array, members: np.ndarray, errors: np.ndarray, needs: Needs
) -> Iterator[tuple[np.ndarray, Spectrum]]:
    """Spectra that together cover the blocks, each with the variables that are its columns."""
    count, size = members.shape
    if size >= _BANDED_FROM:
        banded = [_banded(H[block][:, block], errors[i], needs) for i, block in enumerate(members)]
        yield from ((block, found) for block, found in zip(members, banded, strict=True) if found is not None)
        left = [found is None for found in banded]
        members, errors, count = members[left], errors[left], sum(left)
        if not count:
            return
    _admit(size, count, needs.budget)
    entries = sp.coo_array(H[members.ravel()][:, members.ravel()])
    stack = np.zeros((count, size, size))
    stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
    values, vectors = np.linalg.eigh(stack)
    errors = errors + EPS * (size + _EIGH_ROUNDINGS) * (size > 1) * np.abs(values).max(axis=1)
    vectors = vectors.transpose(0, 2, 1)

    done = _is_accurate(values, errors, needs) | (size == 1)
    keep = (np.abs(values) > _RESOLVED * errors[:, None])[done]
    block = np.nonzero(keep)[0]
    columns = block[:, None] * size + np.arange(size)
    stored = vectors[done][keep].ravel(), columns.ravel(), size * np.arange(len(block) + 1)
    directions = sp.csr_array(stored, (len(block), done.sum() * size))
    directions.eliminate_zeros()
    weights, lost = (values - errors[:, None])[done][keep], _lost(values[done], errors[done], keep)
    yield members[done].ravel(), Spectrum(directions, weights, np.repeat(lost, size))
    for i in np.flatnonzero(~done):
        needs.budget.time_left()
        yield members[i], _refined(form.restricted(members[i]), values[i], vectors[i], errors[i], needs)


def _is_accurate(values: np.ndarray, error: Array, needs: Needs) -> Array:
    """For each block, whether its eigenvalues are all of one level, or their error is too small to matter."""
    sizes = np.abs(values)
    one_level = sizes.min(axis=-1) >= np.maximum(_LEVEL * sizes.max(axis=-1), _RESOLVED * error)
    return one_level | ((1 + _RESOLVED) * error <= needs.negligible)


def _lost(values: np.ndarray, error: Array, keep: np.ndarray) -> Array:
    """The most negative curvature that the eigenvalues left out may have."""
    return np.where(keep, 0.0, np.asarray(error)[..., None] - values).max(axis=-1, initial=0)


def _refined(
    form: Hessian | Products, values: np.ndarray, vectors: np.ndarray, error: float, needs: Needs
) -> Spectrum:
    """Settle the eigenvalues from the largest down, a level at a time. `vectors` has one in each row.

    The next level is the Schur complement of the settled ones, as in a block LDLᵀ factorisation.
    """
    basis, pivots, pivot_errors = vectors[:0], np.zeros(0), np.zeros(0)
    directions, weights, lost = [basis], [pivots], 0.0
    for _ in range(_MOST_LEVELS):
        sizes = np.abs(values)
        level = (sizes >= _LEVEL * sizes.max(initial=0)) & (sizes > max(_RESOLVED * error, needs.negligible))
        if not level.any() and len(directions) > 1:
            break
        keep = sizes[level] > needs.data_rounding * form.terms(vectors[level])
        lost = max(lost, _lost(values[level], error, keep))
        weights.append(values[level][keep] - error)
        basis, rest = np.concatenate([basis, vectors[level]]), vectors[~level]
        pivots = np.append(pivots, values[level])
        pivot_errors = np.append(pivot_errors, [error] * level.sum())

        whole, whole_error = form.between(np.concatenate([basis, rest]), rest)
        count = len(basis)
        coupling, coupling_error = whole[:count], whole_error[:count]
        tilt = coupling / pivots[:, None]
        directions.append((vectors[level] + tilt[count - level.sum() :] @ rest)[keep])
        complement = whole[count:] - coupling.T @ tilt
        doubt = 2 * coupling_error + np.abs(tilt) * (2 * pivot_errors + EPS * count * np.abs(pivots))[:, None]
        spoiled = (np.abs(coupling) + coupling_error).T @ (doubt / np.abs(pivots)[:, None])
        values, rotation = np.linalg.eigh((complement + complement.T) / 2)
        vectors = rotation.T @ rest
        error = float(np.linalg.norm(whole_error[count:] + spoiled))
        error += EPS * (len(values) + _EIGH_ROUNDINGS) * np.abs(values).max(initial=0)
    lost = max(lost, _lost(values, error, np.zeros(len(values), dtype=bool)))
    return Spectrum(np.concatenate(directions), np.concatenate(weights), np.asarray(lost))


def _banded(H: Array, error: float, needs: Needs) -> Spectrum | None:
    """The squares of a Cholesky factor, in linear time. None unless H is convex and fits a narrow band."""
    n = H.shape[0]
    order = sp.csgraph.reverse_cuthill_mckee(sp.csr_array(H), symmetric_mode=True)
    lower = sp.coo_array(sp.tril(H[order][:, order]))
    width = int((lower.row - lower.col).max(initial=0)) + 1
    if n * width > min(_BAND_ENTRIES, n * n // _LEAST_BAND_SAVING):
        return None
    band = np.zeros((width, n))
    band[lower.row - lower.col, lower.col] = lower.data
    diagonal, rounding = band[0].copy(), EPS * (width + 2) * width
    # On a bounded region a nudge lets a singular matrix through, since it can be charged there.
    is_bounded = needs.negligible > 0
    band[0] *= 1 + rounding * is_bounded
    try:
        band = scipy.linalg.cholesky_banded(band, lower=True)
    except np.linalg.LinAlgError:
        return None
    if not is_bounded and (band[0] ** 2 < _SURE_PIVOT * diagonal).any():
        return None
    factor = sp.csr_array(sp.dia_array((band, -np.arange(width)), shape=(n, n)).T)
    weights, back = (band * band).sum(axis=0), np.argsort(order)
    directions = matrices.scaled(factor[:, back], rows=1 / np.sqrt(weights))
    return Spectrum(directions, weights, error + 2 * rounding * diagonal[back])


def _admit(size: int, count: int, budget: Budget) -> None:
    """Refuse `count` eigendecompositions of this size if they are too large, or stop if they are too slow."""
    if size > MOST_COUPLED:
        raise InvalidProblem(Reason.TOO_LARGE, row=size, value=MOST_COUPLED)
    left = budget.time_left()
    work = max(count, 1) * float(size) ** 3
    if left < np.inf and work >= float(_TIMED_FROM) ** 3:
        sample = np.random.default_rng(0).random((_SAMPLE, _SAMPLE))
        start = time.perf_counter()
        np.linalg.eigh(sample)
        # Large matrices run at up to twice the sample's pace.
        if (time.perf_counter() - start) * work / _SAMPLE**3 / 2 > left:
            raise Stop(Reason.TIME_LIMIT)
