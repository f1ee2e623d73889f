"""An objective at a point, from the data as given and in about twice the precision of float64."""

from typing import NamedTuple

from jaxmp.base import accurate
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import STRICT
from jaxmp.problem import Objective, Product, Quadratic, SumOfProducts

_SMALLEST_FLOOR = 1e-2  # of a small objective's size, which only estimates its scale


class Value(NamedTuple):
    """The objective, in logarithms for a product, and its gradient."""

    value: Array
    gradient: Array


def objective_at(f: Objective, x: Array) -> Value:
    """The objective at x. Terms that cancel cost it no digits."""
    xp = namespace(x)
    if isinstance(f, Product):
        t = accurate.affine(f.C, x, f.d)
        return Value(log_product(f.gamma, t), xp.where(f.gamma == 0, 0.0, f.gamma / t) @ f.C)
    if isinstance(f, Quadratic):
        by_rows, rest = accurate.affine_parts(f.Q, x / 2, f.q)
        gradient = accurate.affine(f.Q.T, x / 2, by_rows) + rest
        left, right, constant = xp.concatenate([x, x]), xp.concatenate([by_rows, rest]), f.r
    else:
        u, u_rest = accurate.two_sum(*accurate.affine_parts(f.C, x, f.e))
        v, v_rest = accurate.two_sum(*accurate.affine_parts(f.D, x, f.g))
        partial, rest = accurate.affine_parts(f.C.T, v, f.linear)
        gradient = accurate.affine(f.D.T, u, partial) + (rest + v_rest @ f.C + u_rest @ f.D)
        left, right = xp.concatenate([u, u, u_rest, x]), xp.concatenate([v, v_rest, v, f.linear])
        constant = f.constant
    return Value(accurate.affine(left[None], right, constant)[0], gradient)


def terms_at(f: Quadratic | SumOfProducts, x: Array) -> Array:
    """The sum of the sizes of the function's terms, as the user wrote them."""
    size = abs(x)
    if isinstance(f, Quadratic):
        return size @ (abs(f.Q) @ size / 2 + abs(f.q)) + abs(f.r)
    u, v = f.C @ x + f.e, f.D @ x + f.g
    terms = abs(u) @ (abs(f.D) @ size + abs(f.g)) + abs(v) @ (abs(f.C) @ size + abs(f.e))
    return terms + abs(f.linear) @ size + abs(f.constant)


def gradient_change(f: Quadratic | SumOfProducts, moves: Array) -> Array:
    """The most that each entry of the gradient changes if no variable moves by more than this."""
    if isinstance(f, Quadratic):
        return (abs(f.Q) @ moves + moves @ abs(f.Q)) / 2
    return (abs(f.D) @ moves) @ abs(f.C) + (abs(f.C) @ moves) @ abs(f.D)


def gradient_rounding(f: Quadratic | SumOfProducts, x: Array) -> Array:
    """What rounding the data and x can do to each entry of the gradient."""
    if isinstance(f, Quadratic):
        return STRICT * (gradient_change(f, abs(x)) + abs(f.q))
    return STRICT * (gradient_change(f, abs(x)) + abs(f.g) @ abs(f.C) + abs(f.e) @ abs(f.D) + abs(f.linear))


def normal_at(f: Quadratic | SumOfProducts, x: Array) -> Array:
    """A constraint's gradient. Where its terms cancel but for rounding, it does not hold the variable."""
    gradient = objective_at(f, x).gradient
    return namespace(x).where(abs(gradient) <= gradient_rounding(f, x), 0.0, gradient)


def log_product(gamma: Array, t: Array) -> Array:
    """Σ γ·ln t, where a negative factor counts as 0."""
    xp = namespace(t)
    return xp.sum(gamma * xp.log(xp.where(gamma == 0, 1.0, xp.maximum(t, 0.0))))


def floor_for(size: Array) -> Array:
    """The floor of the gap for an objective that changes by `size` over one unit of x."""
    xp = namespace(size)
    size = xp.where(size > 0, xp.minimum(size, 1.0), 1.0)
    return size * xp.maximum(size, _SMALLEST_FLOOR)
