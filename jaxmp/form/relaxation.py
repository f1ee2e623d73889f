"""Linear estimators of φ on an edge [l, u]: the chord for concave terms, tangents for convex ones."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.form import phi, phi_slope


def chord_slope(square: Array, lower: Array, upper: Array) -> Array:
    """(φ(u) − φ(l)) / (u − l), with its limits at l = u and, for ln, at u = ∞. All arrays are (p,)."""
    xp = namespace(lower)
    width = upper - lower
    slope = xp.where(width > 0, xp.log1p(width / lower) / width, 1 / lower)
    return xp.where(square, lower + upper, xp.where(xp.isinf(upper), 0.0, slope))


def chord_error(square: Array, lower: Array, upper: Array, t: Array) -> Array:
    """|φ(t) − chord(t)|."""
    xp = namespace(lower)
    below = xp.log(t / lower) - chord_slope(square, lower, upper) * (t - lower)
    return xp.maximum(xp.where(square, (t - lower) * (upper - t), below), 0)


def largest_chord_error(square: Array, lower: Array, upper: Array) -> Array:
    """An upper limit on the chord's error over the edge: (u − l)²/4, or ln²(u/l)/8."""
    xp = namespace(lower)
    error = xp.where(square, (upper - lower) ** 2 / 4, xp.log(upper / lower) ** 2 / 8)
    return xp.where(upper > lower, error, 0.0)


def tangent_pieces(square: Array, points: Array) -> tuple[Array, Array]:
    """The slopes (p, S) of the tangents at ascending `points` (p, S), and the kinks (p, S − 1) between."""
    xp = namespace(points)
    left, right = points[:, :-1], points[:, 1:]
    square = square[:, None]
    kinks = xp.where(square, (left + right) / 2, left * right * chord_slope(square, left, right))
    return phi_slope(square, points), xp.clip(kinks, left, right)


def chord_value(square: Array, lower: Array, upper: Array, t: Array) -> Array:
    return phi(square, lower) + chord_slope(square, lower, upper) * (t - lower)
