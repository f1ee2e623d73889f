"""A problem in image coordinates as plain arrays, and its terms a·φ(t), where φ is ln t or t²."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace


class ImageProblem(NamedTuple):
    """Minimise f₀ subject to f₁, …, f_K ≤ 0, the rows and the bounds, where t = Cx + d and

    fᵢ = constantsᵢ + Σⱼ (weightsᵢⱼ φⱼ(tⱼ) + slopesᵢⱼ tⱼ), plus linear·x in f₀.
    """

    matrix: Array  # (p + m, n): C above A
    offset: Array  # (p,): d
    row_lower: Array  # (m,)
    row_upper: Array
    x_lower: Array  # (n,)
    x_upper: Array
    column_sums: Array  # (n,): Σ |matrix|, for rounding margins
    linear: Array  # (n,)
    weights: Array  # (1 + K, p)
    constants: Array  # (1 + K,)
    square: Array  # (p,): whether φⱼ is t²
    magnitudes: Array = None  # |matrix|, where some bound on x is far; see `bound.box_minimum`
    slopes: Array = None  # (1 + K, p), if there are quadratic constraints. Row 0 is 0
    far: Array = None  # with `magnitudes`, in place of `FAR`


def phi(square: Array, t: Array) -> Array:
    xp = namespace(t)
    return xp.where(square, t * t, xp.log(t))


def phi_slope(square: Array, t: Array) -> Array:
    return namespace(t).where(square, 2 * t, 1 / t)


def times(weight: Array, value: Array) -> Array:
    """weight · value, where a zero weight silences even an infinite value."""
    product = weight * value
    if type(product) is np.ndarray and not np.count_nonzero(np.isnan(product)):  # `where` is slow in NumPy
        return product
    return namespace(weight).where(weight == 0, 0.0, product)


def values_at(image: ImageProblem, t: Array) -> Array:
    """f₀, …, f_K at t (…, p), without linear·x."""
    return image.constants + sums_of_terms(image, t)


def sums_of_terms(image: ImageProblem, t: Array) -> Array:
    terms = times(image.weights, phi(image.square, t)[..., None, :])
    if image.slopes is not None:
        terms = terms + times(image.slopes, t[..., None, :])
    return namespace(t).sum(terms, axis=-1)


def concavity(square: Array, weights: Array) -> Array:
    """|a| for the concave terms and 0 for the convex ones."""
    xp = namespace(weights)
    return xp.maximum(xp.where(square, -weights, weights), 0)
