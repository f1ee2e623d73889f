"""Raising the lifted bound in float32. Nothing here needs to be right: `lifted.bound` checks the result.

The relaxation lets x be random. Scaled to z in [−1, 1], each variable has a mean zᵢ and a short vector vᵢ
of deviations, with zᵢ² + |vᵢ|² = 1. So tⱼ has the variance |Σᵢ Cⱼᵢ vᵢ|², and a concave term falls below its
value at the mean only as far as that variance allows. A chord allows any variance up to (t − l)(u − t).
Where an edge of x has been narrowed, its sphere shrinks with it.

Each step moves (z, v) down the gradient and back onto the spheres, and then takes an optimistic step in
the multipliers. The fields of an `Iterate` have an axis for the ascents of one rectangle.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import iterate, total
from jaxmp.base.layout import Layout
from jaxmp.form.atoms.atom import Atom
from jaxmp.search.bounders.sweeps.ascent import ChordRows, Columns, clip

STEPS = 30  # per sweep. Fewer leave the multipliers too rough, and the tree grows faster than the time falls
_INERTIA = 0.35  # of the gradient's typical entry: the inverse of the primal step
_DUAL_STEP, _CAP_STEP = 3.4, 1.0  # times the inertia over |M|², for π and for ν
_CONVEX_SHARE = 0.95  # of a convex term's curvature, which is moved; the rest absorbs the error of its w
_KICK = 0.008  # of `noise`, so that deviations that have died out can grow again
_LEAST_SHARE = 1e-3  # of an edge: keeps the quotients clear of cancellation
_TINY = 1e-30


class Iterate(NamedTuple):
    """The state of one ascent, in `Coordinates` in which the box is [−1, 1]."""

    z: Array  # (n,)
    v: Array  # (rank, n)
    pi: Array  # (p + m,): on the limits of s, and the slopes of the chords and of the convex terms
    nu: Array  # (p,): on the cap of a concave coordinate's variance
    penalty: Array  # (rank, p): on the deviations of a convex coordinate


def iterate_layout(p: int, k: int, n: int, rank: int) -> Layout[Iterate]:
    return Layout(Iterate(z=(n,), v=(rank, n), pi=(k,), nu=(p,), penalty=(rank, p)))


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
    excess: Array  # (ascents, p): of the variance over its cap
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

    def gradient(now: Iterate, moments: Moments) -> tuple[Array, Array, Array, Array]:
        """π and κ, and the Lagrangian's gradient in z and in v."""
        kappa = xp.maximum(moments.curvature - now.nu, 0)
        tilt = moments.slope + now.nu * (2 * (moments.s[:, :p] - edges.lower) - edges.width)
        pi = now.pi + xp.concatenate([tilt, xp.zeros_like(now.pi[:, p:])], axis=-1)
        in_v = _flat_product(now.penalty - 2 * kappa * moments.deviations, C)
        return pi, kappa, columns.linear + pi @ columns.matrix, in_v

    first_moments = moments_of(first.z, first.v)
    squares = _squared_lengths(*gradient(first, first_moments)[2:])
    inertia = _INERTIA * xp.sqrt(total(squares)[:, None] / squares.shape[-1]) + _TINY
    rho, cap_step = _DUAL_STEP * inertia / norm, _CAP_STEP * inertia / (norm * edges.width**2 + _TINY)
    stiffness = 2 * _CONVEX_SHARE * edges.convex

    def step(_: Array, carry: tuple[Iterate, Moments]) -> tuple[Iterate, Moments]:
        now, before = carry
        in_z, in_v = gradient(now, before)[2:]
        z, v = now.z - middle - in_z / inertia, now.v - in_v / inertia
        scale = radius / xp.sqrt(_squared_lengths(z, v) + _TINY)
        z, v = middle + scale * z, scale * v
        after = moments_of(z, v)
        aim = 2 * after.s - before.s + now.pi / rho
        pi = rho * (aim - clip(functions.prox(aim, 0.0, now.pi[:, :0], 1 / rho), *limits))
        nu = clip(now.nu + cap_step * (2 * after.excess - before.excess), 0.0, after.curvature)
        penalty = (now.penalty + rho * (2 * after.deviations - before.deviations)) * (
            stiffness / (stiffness + rho)
        )
        return Iterate(z, v, pi, nu, penalty), after

    last, moments = iterate(xp, STEPS, step, (first, first_moments))
    pi, kappa, in_z, in_v = gradient(last, moments)
    lam = xp.sqrt(_squared_lengths(in_z, in_v) + _TINY) / (2 * xp.where(radius > 0, radius, 1.0))
    duals = Duals(pi, kappa - _CONVEX_SHARE * edges.convex, lam, moments.s)
    return last._replace(v=last.v.swapaxes(0, 1), penalty=last.penalty.swapaxes(0, 1)), duals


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
    return Moments(s, deviations, variance + mean * (mean - width), slope, curvature)


def _squared_lengths(z: Array, v: Array) -> Array:
    """Written out, so that XLA fuses it with its neighbours."""
    return z * z + sum(each * each for each in v)


def _flat_product(stack: Array, matrix: Array) -> Array:
    """stack @ matrix, as one product of two matrices."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
