"""What the gate asks of a claim, as array code: for one claim on the host, or a batch on the device."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.labels import LISTED
from jaxmp.base.layout import in_groups
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import EPS, FEASIBILITY, ROUNDING
from jaxmp.form.bound import dual_bound, signed
from jaxmp.pipeline.gate import points
from jaxmp.problem import Problem, polyhedron_of, product_of
from jaxmp.problem.objective import Value


class Gap(NamedTuple):
    bound: Array  # −∞ if the point contradicts the bound that was claimed
    gap: Array


class Zeros(NamedTuple):
    """Whether a zero factor makes the objective as good as it can be, and whether one makes it as bad."""

    best: Array
    worst: Array


def gap_unit(problem: Problem, x: Array, at_x: Value, floor: Array, resolution: Array, tol: Array) -> Array:
    """The denominator of the gap. `floor` and `resolution` are those of `Claim`."""
    if problem.objective.is_logarithmic:
        return 1.0
    xp, size = namespace(x), abs(at_x.value)
    unit = xp.maximum(xp.maximum(size, floor), points.value_rounding(problem, x, at_x.gradient) / tol)
    return xp.where(size <= tol * unit, xp.maximum(unit, resolution / tol), unit)


def gap_of(value: Array, gain: Array, bound: Array, unit: Array, is_exact: Array, tol: Array) -> Gap:
    """The gap when minimising. It counts the `gain` that the point has from exceeding a limit."""
    xp = namespace(value)
    is_contradicted = is_exact & (bound > value + gain + xp.maximum(tol, FEASIBILITY) * unit)
    bound = xp.where(is_contradicted, -xp.inf, xp.minimum(bound, value))
    return Gap(bound, (value + gain - bound) / unit)


def zeros_at(problem: Problem, x: Array) -> Zeros:
    f = product_of(problem)
    is_zero, exponents = f.zero_factors(x), problem.sign * f.gamma
    return Zeros((is_zero & (exponents > 0)).any(), (is_zero & (exponents < 0)).any())


def is_refuted(polyhedron: Polyhedron, y: Array) -> Array:
    """Whether the dual ray y proves the polyhedron empty, by more than rounding explains."""
    y = signed(y, polyhedron.row_lower, polyhedron.row_upper)
    size = abs(y) @ abs(polyhedron.A)
    return dual_bound(polyhedron, 0.0, y, size, _rounding(y, size), far=0.0) > 0


def is_never_positive(polyhedron: Polyhedron, c: Array, d: Array, y: Array, x: Array) -> Array:
    """Whether y proves c·x + d ≤ 0 on the polyhedron, up to rounding. `x` is where it is largest."""
    y = signed(y, polyhedron.row_lower, polyhedron.row_upper)
    size = abs(c) + abs(y) @ abs(polyhedron.A)
    rounding, terms = _rounding(y, size), 2 * size @ abs(x) + abs(d)
    return dual_bound(polyhedron, -c, y, size, rounding, far=abs(x)) - d >= -2 * rounding * terms


def _rounding(y: Array, size: Array) -> Array:
    """That of the longest sum in a dual bound, in which zeros take no part."""
    return EPS * (((y != 0).sum() + (size != 0).sum()) / 2 + 2)


def pulls_of(problem: Problem, ray: Array) -> Array:
    """A dual ray's multipliers of the bounds, positive for an upper one, and then its own of the rows."""
    xp, (A, row_lower, row_upper, lower, upper) = namespace(ray), polyhedron_of(problem)
    ray = signed(ray, row_lower, row_upper)
    on_bounds = signed(-ray @ A, lower, upper)
    return xp.concatenate([xp.where(abs(on_bounds) > ROUNDING * abs(ray) @ abs(A), on_bounds, 0.0), ray])


def conflict_of(problem: Problem, pulls: Array) -> tuple[Array, Array]:
    """The `Reason` and the `_conflict` of a result, from `pulls_of`. The arrays may have leading axes.

    The simplex method's rays come from one basis, so no member can be left out. If the default x ≥ 0 is among
    them, the user may not have meant it, and is told so in place of a list of those bounds.
    """
    xp, n = namespace(pulls), problem.bounds.shape[-2]
    on_bounds, on_rows = in_groups(pulls, (n, pulls.shape[-1] - n))
    blames_default = xp.all(problem.bounds == xp.asarray([0, xp.inf]), axis=(-2, -1)) & (on_bounds < 0).any(
        -1
    )
    members = xp.concatenate(
        [on_rows != 0, (on_bounds < 0) & ~blames_default[..., None], on_bounds > 0], axis=-1
    )
    counts = xp.cumsum(members, axis=-1)
    places = xp.sum(counts[..., None, :] <= xp.arange(LISTED)[:, None], axis=-1)
    reason = xp.where(blames_default, int(Reason.EMPTY_WITH_DEFAULT_BOUNDS), int(Reason.EMPTY))
    return reason, xp.concatenate([counts[..., -1:], places], axis=-1).astype(int)
