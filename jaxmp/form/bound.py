"""The Lagrangian bound. It holds for any multipliers, and every pruning decision rests on it.

With multipliers w on t = Cx + d, y on the rows, and μ ≥ 0 on f₀, …, f_K, put a = μ·weights. Then

    L = μ·constants + w·d − max y·(row values) + Σᵢ min (μ₀ linear + Cᵀw + Aᵀy)ᵢ xᵢ
        + Σⱼ min (aⱼ φ(tⱼ) − wⱼ tⱼ)

is at most μ₀ f₀ at every feasible point of the rectangle. Each part is lowered by its rounding error.
Quadratic constraints add (μ·slopes)ⱼ tⱼ to the last sum.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import is_known_zero
from jaxmp.base.tolerances import EPS, FAR, INFINITE, ROUNDING
from jaxmp.form.form import ImageProblem, phi, times

_OTHER_ROUNDINGS = 4  # in EPS, besides a sum's additions: its products, a logarithm, and joining the parts


class Terms(NamedTuple):
    """The functions gⱼ(t) = aⱼ φ(t) − wⱼ t. Leading axes hold several sets of multipliers."""

    square: Array
    a: Array
    w: Array
    size: Array  # |a| before any cancellation between f₀, …, f_K
    rounding: float

    def at(self, t: Array) -> Array:
        """g(t) rounded down, with its limit where t is infinite or φ(t) is."""
        xp = namespace(t)
        value = phi(self.square, t)
        curved, straight = times(self.a, value), times(-self.w, t)
        error = self.rounding * (times(self.size, xp.abs(value)) + xp.abs(straight))
        if is_known_zero(xp.isinf(value)):
            return curved + straight - error
        limit = xp.where((self.square & (self.a != 0)) | (self.w == 0) | (t == 0), curved, straight)
        return xp.where(xp.isinf(value), limit, curved + straight - error)

    def convex(self) -> Array:
        return namespace(self.a).where(self.square, self.a > 0, self.a < 0)

    def stationary(self) -> Array:
        """Where a convex g is least."""
        xp = namespace(self.a)
        return xp.where(self.square, self.w / (2 * self.a), xp.where(self.w < 0, self.a / self.w, xp.inf))


class Certificate(NamedTuple):
    value: Array  # L; −∞ in place of NaN
    terms: Terms
    minima: Array  # (…, p): the least value of each gⱼ


def rounding_of(matrix: Array) -> float:
    """The relative error of the longest sum in the bound, in whatever order it is added."""
    return EPS * (sum(matrix.shape) / 2 + _OTHER_ROUNDINGS)


def is_negligible(reduced: Array, size: Array, end: Array, rounding: Array) -> Array:
    """Whether a reduced cost counts as 0 on the way to the bound `end`, beside the `size` of its own terms.

    No floating-point multipliers cancel a basic variable's cost exactly, so one without a bound would
    always give −∞. Toward a finite bound, only the rounding of the sum itself is excused.
    """
    xp = namespace(reduced)
    return (
        xp.abs(reduced) <= xp.where(xp.abs(end) < INFINITE, rounding, xp.maximum(ROUNDING, rounding)) * size
    )


def box_minimum(
    reduced: Array, size: Array, lower: Array, upper: Array, rounding: float, far: Array = None
) -> Array:
    """Σᵢ min reducedᵢ xᵢ over the box, rounded down. `size` limits the terms that `reduced` was summed from.

    With `far`, a negligible reduced cost is charged only for |xᵢ| ≤ far. Then `size` must be no more than
    the sum of those terms' sizes.
    """
    xp = namespace(reduced)
    low, high = lower, upper
    if far is not None:
        low = xp.where(is_negligible(reduced, size, lower, rounding), xp.clip(-far, lower, upper), lower)
        high = xp.where(is_negligible(reduced, size, upper, rounding), xp.clip(far, lower, upper), upper)
    error = rounding * size
    at_low = times(reduced - error * xp.sign(low), low)
    at_high = times(reduced - error * xp.sign(high), high)
    return xp.sum(xp.minimum(at_low, at_high), axis=-1)


def far_beyond(x: Array) -> float:
    """The `far` for multipliers that come with the point x. In poor units, x itself lies beyond `FAR`."""
    return float(max(FAR, 2 * abs(x).max(initial=0)))


def with_cleaned(multipliers: Array) -> Array:
    """The sets of multipliers (…, k) as (2, …, k): as they are, and with their noise set to 0.

    Noise on a row would be all of the reduced cost of a variable that appears in no other.
    """
    xp = namespace(multipliers)
    sizes = xp.abs(multipliers)
    is_noise = sizes <= ROUNDING * xp.max(sizes, axis=-1, keepdims=True, initial=0)
    return xp.stack([multipliers, xp.where(is_noise, 0.0, multipliers)])


def row_maximum(y: Array, lower: Array, upper: Array, rounding: float) -> Array:
    """Σ max y·s over lower ≤ s ≤ upper, rounded up."""
    xp = namespace(y)
    values = times(y, xp.where(y > 0, upper, lower))
    return xp.sum(values + rounding * xp.abs(values), axis=-1)


def signed(y: Array, lower: Array, upper: Array) -> Array:
    """y without the parts that would multiply an infinite end."""
    xp = namespace(y)
    return xp.where(xp.isinf(xp.where(y > 0, upper, lower)), 0.0, y)


def lagrangian(image: ImageProblem, lower: Array, upper: Array, multipliers: Array, mu: Array) -> Certificate:
    """L for a rectangle (…, p), `multipliers` = (w, y) of shape (…, p + m), and `mu` (…, 1 + K)."""
    xp = namespace(multipliers)
    p, rounding = len(image.offset), rounding_of(image.matrix)
    mu = xp.maximum(mu, 0)
    a = mu @ image.weights
    net = multipliers[..., :p] if image.slopes is None else multipliers[..., :p] - mu @ image.slopes
    w = net = xp.where(image.square & (a > 0), net, signed(net, lower, upper))
    y, w_size = signed(multipliers[..., p:], image.row_lower, image.row_upper), xp.abs(w)
    if image.slopes is not None:  # what rounding leaves of this sum is charged to x
        w, w_size = net + mu @ image.slopes, w_size + 2 * mu @ xp.abs(image.slopes)
    multipliers, sizes = xp.concatenate([w, y], axis=-1), xp.concatenate([w_size, xp.abs(y)], axis=-1)

    cost = mu[..., :1] * image.linear
    if image.magnitudes is None:
        largest = xp.max(sizes, axis=-1, keepdims=True, initial=0)
        size, far = xp.abs(cost) + largest * image.column_sums, None
    else:
        size = xp.abs(cost) + sizes @ image.magnitudes
        ends = xp.abs(xp.concatenate([lower, upper], axis=-1))
        far = xp.max(xp.where(xp.isinf(ends), 0.0, ends), axis=-1, keepdims=True, initial=image.far or FAR)
    value = box_minimum(cost + multipliers @ image.matrix, size, image.x_lower, image.x_upper, rounding, far)
    value -= row_maximum(y, image.row_lower, image.row_upper, rounding)
    value += w @ image.offset + mu @ image.constants
    value -= rounding * (w_size @ xp.abs(image.offset) + mu @ xp.abs(image.constants))

    terms = Terms(image.square, a, net, mu @ xp.abs(image.weights), rounding)
    minima = least_values(terms, lower, upper)
    value += xp.sum(minima, axis=-1)
    return Certificate(xp.where(xp.isnan(value), -xp.inf, value), terms, minima)


def closed_form(image: ImageProblem, lower: Array, upper: Array) -> Certificate:
    """The least value of each of f₀, …, f_K over the rectangle alone: L at w = y = 0, of shape (1 + K,)."""
    xp = namespace(lower)
    count = len(image.constants)
    return lagrangian(image, lower, upper, xp.zeros((count, image.matrix.shape[0])), xp.eye(count))


def least_values(terms: Terms, lower: Array, upper: Array) -> Array:
    """min g over each edge: at an end if g is concave, else at the clipped stationary point."""
    xp = namespace(lower)
    convex, inner = terms.convex(), xp.clip(terms.stationary(), lower, upper)
    return xp.minimum(terms.at(xp.where(convex, inner, lower)), terms.at(xp.where(convex, inner, upper)))
