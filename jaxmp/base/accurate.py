"""Matrix products in about twice the precision of float64, for sums that cancel.

Each factor is cut into slices of so few bits that products of slices, and their sums, are exact in any
order (the splitting of Ozaki, Ogita, Oishi and Rump). So the work is a few ordinary matrix products, and
the same code runs on NumPy, SciPy sparse and JAX arrays.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense, namespace
from jaxmp.base.tolerances import EPS

_LEAST_POWER = 2.0**-900  # keeps the spacing of a slice's grid from underflowing
FEW_ENTRIES = 10_000  # dense arithmetic on these is quicker than making a few sparse matrices
_MANTISSA_BITS = 52  # of float64: a sum of products of two slices must fit in them


class Sums(NamedTuple):
    """The entries of Ax + offset."""

    value: Array  # exact but for one rounding
    terms: Array  # the sum of the sizes of each entry's terms
    rounding: Array  # what rounding the data and x, or adding the terms in float64, can change it by


def sums(A: Array, x: Array, offset: Array) -> Sums:
    """Ax + offset, with the rounding that the length and the size of each sum allow."""
    xp = namespace(x)
    if not A.shape[0]:
        return Sums(offset, offset, offset)
    finite = xp.where(xp.isinf(offset), 0.0, offset)
    magnitudes = abs(A)
    terms = magnitudes @ xp.abs(x) + xp.abs(finite)
    length = (magnitudes > 0) @ xp.where(x != 0, 1.0, 0.0)
    value = xp.where(xp.isinf(offset), offset, affine(A, x, finite))
    return Sums(value, terms, EPS * (length + 2) * terms)


def sum_below(parts: np.ndarray) -> float:
    """The sum, rounded down."""
    count = np.count_nonzero(parts)
    return float(parts.sum() - (EPS * (count + 2) * np.abs(parts).sum() if count > 1 else 0.0))


def unless_cancelled(total: Array, terms: Array, share: float) -> Array:
    """0 for a sum that is no more than that share of the sizes of its terms."""
    return namespace(terms).where(abs(total) <= share * terms, 0.0, total)


def affine(A: Array, x: Array, offset: Array) -> Array:
    """A·x + offset, with one rounding of the result, however much the terms cancel."""
    leading, rest = affine_parts(A, x, offset)
    return leading + rest


def affine_parts(A: Array, x: Array, offset: Array) -> tuple[Array, Array]:
    """Two vectors whose sum is A·x + offset. An infinite offset gives NaN."""
    A = dense(A) if math.prod(A.shape) <= FEW_ENTRIES else A
    mantissas, sizes = _mantissas_and_powers(x)
    columns = matrices.scaled(A, columns=sizes) if sp.issparse(A) else A * sizes
    return _product_parts(columns, mantissas, offset)


def product(A: Array, X: Array) -> Array:
    """A·X for a dense X, with one rounding of each entry and an error of `residual_share` of its terms."""
    leading, rest = _product_parts(A, X, 0.0)
    return leading + rest


def residual_share(length: int) -> float:
    """What is left of the error of a sum of `length` products, relative to the largest of them."""
    return (2 * EPS) ** 2 * (length + 1) ** 3


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error, after Knuth."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def two_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rounded product and its exact error, after Dekker. Near overflow the error is left out."""
    (a1, a2), (b1, b2), total = _halves(a), _halves(b), a * b
    error = ((a1 * b1 - total) + a1 * b2 + a2 * b1) + a2 * b2
    return total, np.where(np.isfinite(error), error, 0.0)


def grouped_parts(groups: np.ndarray, terms: np.ndarray, rests: Array, count: int) -> tuple[Array, Array]:
    """Two parts of each group's sum of terms and their small rests. The first is summed exactly."""
    grid = (4 * matrices.power_of_two(np.bincount(groups, np.abs(terms), count)))[groups]
    leading = np.where(grid < np.inf, (terms + grid) - grid, terms)
    rests = np.where(np.isfinite(terms), terms - leading, 0.0) + rests
    return 1.0 * np.bincount(groups, leading, count), 1.0 * np.bincount(groups, rests, count)


def _halves(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = a * (2.0 ** (_MANTISSA_BITS // 2 + 1) + 1)
    leading = spread - (spread - a)
    return leading, a - leading


def common_step(values: np.ndarray, bits: int) -> float:
    """Their greatest common divisor, or 0 if it is under 2 to the power −`bits` of the largest."""
    grid = matrices.power_of_two(np.abs(values).max()) / 2**bits
    multiples = values / grid
    return grid * math.gcd(*multiples.astype(int).tolist()) if (multiples % 1 == 0).all() else 0.0


def _product_parts(A: Array, X: Array, offset: Array) -> tuple[Array, Array]:
    bits = (_MANTISSA_BITS - math.ceil(math.log2(A.shape[1] + 1))) // 2
    A1, A2, A3 = _row_slices(A, bits)
    X1, X2, X3 = _slices(X, abs(X).max(axis=0, initial=0), bits)
    total, first_error = two_sum(A1 @ X1, offset)
    total, second_error = two_sum(total, A1 @ X2 + A2 @ X1)
    return total, first_error + second_error + (A1 @ X3 + A2 @ (X2 + X3) + A3 @ X)


def _mantissas_and_powers(values: Array) -> tuple[Array, Array]:
    """The powers of two are quotients, since JAX's `ldexp` need not be exact on a GPU. That of 0 is 0."""
    xp = namespace(values)
    mantissas = xp.frexp(values)[0]
    return mantissas, xp.where(xp.isfinite(values), values / xp.where(values == 0, 1.0, mantissas), 1.0)


def _row_slices(A: Array, bits: int) -> tuple[Array, ...]:
    if not sp.issparse(A):
        return _slices(A, abs(A).max(axis=1, keepdims=True, initial=0), bits)
    A = sp.csr_array(A)
    largest = np.repeat(matrices.row_maxima(A), np.diff(A.indptr))
    parts = _slices(A.data, largest, bits)
    return tuple(sp.csr_array((part, A.indices, A.indptr), shape=A.shape) for part in parts)


def _slices(values: Array, largest: Array, bits: int) -> tuple[Array, Array, Array]:
    """Three parts that sum to `values`. The first two have `bits` bits, on grids that `largest` sets."""
    xp = namespace(values)
    grid = xp.maximum(_mantissas_and_powers(largest)[1], _LEAST_POWER) * 2.0**-bits
    first = xp.rint(values / grid) * grid
    rest, finer = values - first, grid * 2.0**-bits
    second = xp.rint(rest / finer) * finer
    return first, second, rest - second
