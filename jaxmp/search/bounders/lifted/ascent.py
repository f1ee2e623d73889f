"""Raising the lifted bound in float32. Nothing here needs to be right: `lifted.bound` checks the result.

The relaxation lets x be random. Scaled to z in [−1, 1], each variable has a mean zᵢ and a short vector vᵢ
of deviations, with zᵢ² + |vᵢ|² = 1. So tⱼ has the variance |Σᵢ Cⱼᵢ vᵢ|², and a concave term falls below its
value at the mean only as far as that variance allows. A chord allows any variance up to (t − l)(u − t).
Where an edge of x has been narrowed, its sphere shrinks with it.

Each step moves (z, v) down the gradient and back onto the spheres, and then takes an optimistic step in
the multipliers, which hold each variance to that cap. The fields of an `Iterate` have an axis for the
ascents of one rectangle.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import fenced, iterate, total
from jaxmp.base.layout import Layout
from jaxmp.form.atoms.atom import Atom
from jaxmp.search.bounders.sweeps.ascent import ChordRows, Columns, clip

STEPS = 30  # per sweep. Fewer leave the multipliers too rough, and the tree grows faster than the time falls
_INERTIA = 0.35  # of the gradient's typical entry: the inverse of the primal step
_DUAL_STEP = 4.2  # times the inertia over |M|²
_LEAST_KEPT = (
    0.3  # of a deviation, by its cap. A stiffer cap's multiplier swings, which costs more than it gains
)
_CONVEX_SHARE = 0.95  # of a convex term's curvature, which is moved; the rest absorbs the error of its w
_KICK = 0.025  # of `noise`, so that deviations that have died out can grow again
_LEAST_SHARE = 1e-3  # of an edge: keeps the quotients clear of cancellation
_TINY = 1e-30


class Iterate(NamedTuple):
    """The state of one ascent, in `Coordinates` in which the box is [−1, 1]."""

    z: Array  # (n,)
    v: Array  # (rank, n)
    pi: Array  # (p + m,): on the limits of s, and the slopes of the chords and of the convex terms
    penalty: Array  # (rank, p): on the deviations, for their caps and for the convex terms


def iterate_layout(p: int, k: int, n: int, rank: int) -> Layout[Iterate]:
    return Layout(Iterate(z=(n,), v=(rank, n), pi=(k,), penalty=(rank, p)))


class Edges(NamedTuple):
    """The objective's terms on one rectangle, in `Coordinates`. All arrays are (p,)."""

    atom: Atom
    concave: Array  # the coefficient of a concave term, else 0
    convex: Array  # half of the least second derivative of a convex term, else 0
    chord: Array  # the slope of a concave term's chord
    lower: Array  # of s
    width: Array
    start: Array  # the lower end's distance from t = 0


class Moments(NamedTuple):
    s: Array  # (ascents, p + m): the means
    deviations: Array  # (rank, ascents, p)
    slope: Array  # of each concave term's parabola at the mean, less its chord's
    curvature: Array  # of that parabola


class Duals(NamedTuple):
    """The multipliers of `lifted.bound`, in `Coordinates`."""

    pi: Array
    kappa: Array
    lam: Array
    s: Array


def ascend(
    functions: ChordRows,
    columns: Columns,
    edges: Edges,
    limits: tuple[Array, ...],
    norm: Array,
    noise: Array,
    start: Iterate,
) -> tuple[Iterate, Duals]:
    """Take `STEPS` steps, with the means within `limits`. `norm` is |M|², and `noise` is shaped like v."""
    xp, p = namespace(start.z), len(edges.width)
    C, transposed = columns.matrix[:p], columns.transposed
    middle, radius = (columns.lower + columns.upper) / 2, (columns.upper - columns.lower) / 2
    first = start._replace(v=(start.v + _KICK * noise).swapaxes(0, 1), penalty=start.penalty.swapaxes(0, 1))

    def moments_of(z: Array, v: Array) -> Moments:
        return _moments(edges, z @ transposed, _flat_product(v, transposed[:, :p]))

    def gradient(now: Iterate, moments: Moments) -> tuple[Array, Array, Array]:
        """π, and the Lagrangian's gradient in z and in v."""
        pi = now.pi + xp.concatenate([moments.slope, xp.zeros_like(now.pi[:, p:])], axis=-1)
        in_v = _flat_product(now.penalty - 2 * moments.curvature * moments.deviations, C)
        return pi, columns.linear + pi @ columns.matrix, in_v

    first_moments = moments_of(first.z, first.v)
    squares = _squared_lengths(*gradient(first, first_moments)[1:])
    inertia = _INERTIA * xp.sqrt(total(squares)[:, None] / squares.shape[-1]) + _TINY
    rho = _DUAL_STEP * inertia / norm
    damping = rho / (rho + 2 * _CONVEX_SHARE * edges.convex)

    def proximal(means: Array, deviations: Array) -> tuple[Array, Array]:
        """The means after a proximal step, and the share of the deviations that it keeps."""
        means = functions.prox(means, 0.0, first.pi[:, :0], 1 / rho)
        means, kept = _capped(edges, limits, means, damping**2 * sum(each * each for each in deviations))
        return means, damping * kept

    def step(_: Array, carry: tuple[Iterate, Moments]) -> tuple[Iterate, Moments]:
        now, before = carry
        in_z, in_v = gradient(now, before)[1:]
        z, v = now.z - middle - in_z / inertia, now.v - in_v / inertia
        scale = radius / xp.sqrt(_squared_lengths(z, v) + _TINY)
        z, v = fenced((middle + scale * z, scale * v))
        after = moments_of(z, v)
        aim = 2 * after.s - before.s + now.pi / rho
        spread = 2 * after.deviations - before.deviations + now.penalty / rho
        means, kept = proximal(aim, spread)
        return Iterate(z, v, rho * (aim - means), rho * (1 - kept) * spread), after

    last, moments = iterate(xp, STEPS, step, (first, first_moments))
    pi, in_z, in_v = gradient(last, moments)
    lam = xp.sqrt(_squared_lengths(in_z, in_v) + _TINY) / (2 * xp.where(radius > 0, radius, 1.0))
    kept = proximal(moments.s + last.pi / rho, moments.deviations + last.penalty / rho)[1]
    duals = Duals(pi, moments.curvature - rho * (1 / kept - 1) / 2, lam, moments.s)
    return last._replace(v=last.v.swapaxes(0, 1), penalty=last.penalty.swapaxes(0, 1)), duals


def _capped(edges: Edges, limits: tuple[Array, ...], means: Array, variance: Array) -> tuple[Array, Array]:
    """The nearest means within the limits, and the share of the deviations that is left under their caps.

    A variance of at most (t − l)(u − t) puts the mean and the deviations in the ball around the edge.
    """
    xp, p, radius = namespace(means), len(edges.width), edges.width / 2
    centre = edges.lower + radius
    away = means[:, :p] - centre
    away = away * xp.minimum(1, radius / xp.sqrt(away * away + variance + _TINY))
    means = clip(xp.concatenate([centre + away, means[:, p:]], axis=-1), *limits)
    cap = radius * radius - (means[:, :p] - centre) ** 2
    return means, xp.sqrt(clip(cap / (variance + _TINY), _LEAST_KEPT**2, 1.0))


def _moments(edges: Edges, s: Array, deviations: Array) -> Moments:
    """A concave term's least mean, given two moments, has its mass at the lower end and at one other point.

    The parabola that meets the term at the first and touches it at the second lies under it on the edge.
    """
    xp, (atom, a, _, chord, lower, width, start) = namespace(s), edges
    mean, variance = s[:, : len(a)] - lower, sum(each * each for each in deviations)
    inside = clip(mean, _LEAST_SHARE * width + _TINY, width + _TINY)
    other = xp.minimum(inside + variance / inside, width)
    curvature = xp.where(a != 0, xp.abs(a) * atom.parabola(start, other), 0.0)
    tangent = xp.where(a != 0, a * atom.slope(start + other), 0.0)
    slope = tangent + 2 * curvature * (other - mean) - chord
    # A variance over its cap gains no further pull. Near t = 0 that would outgrow the cap's multiplier.
    cap = inside * xp.maximum(width - inside, _LEAST_SHARE * width)
    curvature = curvature * xp.minimum(1, xp.sqrt(cap / (variance + _TINY)))
    return Moments(s, deviations, slope, curvature)


def _squared_lengths(z: Array, v: Array) -> Array:
    """Written out, so that XLA fuses it with its neighbours."""
    return z * z + sum(each * each for each in v)


def _flat_product(stack: Array, matrix: Array) -> Array:
    """stack @ matrix, as one product of two matrices."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
