"""Which factors can be positive or grow, and the curves along which a product escapes to zero."""

from collections.abc import Iterator

import numpy as np

from jaxmp.base.arrays import Array, Index, without_noise
from jaxmp.base.budget import Stop
from jaxmp.base.flow import times
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import ACCEPTED, NOISE, ROUNDING
from jaxmp.form.bound import with_cleaned
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.gate.criteria import is_never_positive
from jaxmp.pipeline.state import Outcome
from jaxmp.problem.rays import net_powers

_MOST_SUPPORTS = 500  # their number can be exponential; past this the case stays undecided
_LEAST_TERMS = 0.01  # added to a factor's terms, since near x = 0 they are themselves an LP's noise
_TAIL_STEPS = np.append(0, 1.5 ** np.arange(-30.0, 70))  # along a ray: from about 5e-6 to 1e12
_SHORTEST_TAIL = 20  # of those steps; constraints that hold only at the last few are no evidence


def is_positive(C: Array, d: np.ndarray, x: np.ndarray) -> np.ndarray:
    return C @ x + d > ROUNDING * (abs(C) @ np.abs(x) + np.abs(d) + _LEAST_TERMS)


def support(region: Region, C: Array, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For nonnegative factors: a point where all are positive that can be, and which those are."""
    points, positive = [], np.zeros(len(d), dtype=bool)
    while not positive.all():
        total, offset = ~positive @ C, ~positive @ d
        x = region.minimize(-total).x
        if x is None:
            x = region.with_rows(total[None], np.array([1 - offset]), np.array([np.inf])).point()
        points.append(x)
        new = is_positive(C, d, x) & ~positive
        if not new.any():
            break
        positive |= new
    return region.clip(np.mean(points, axis=0)) if points else region.point(), positive


def always_zero(region: Region, C: Array, d: np.ndarray) -> np.ndarray:
    """Which nonnegative factors are zero on the whole region. Stops if the duals do not prove that."""
    dead = ~support(region, C, d)[1]
    if dead.any():
        total, offset = dead @ C, dead @ d
        x, _, duals = region.minimize(-total, prove=False)
        if x is None or not is_proven_nonpositive(region, total, offset, x, duals):
            raise Stop(Reason.STALLED)
    return dead


def is_proven_nonpositive(region: Region, c: np.ndarray, d: float, x: np.ndarray, duals: np.ndarray) -> bool:
    """Whether the point and the duals of the LP that maximises c·x + d prove that to be at most 0."""
    return any(is_never_positive(region.polyhedron, c, d, y, x) for y in with_cleaned(duals))


def zero_face(region: Region, logs: Logarithms, j: Index) -> Region:
    return region.with_rows(logs.C[j : j + 1], np.array([-np.inf]), -logs.d[j : j + 1])


def require_on(face: Region, x: np.ndarray) -> None:
    """Stop unless x is on the face but for rounding. HiGHS also finds points on a nearly feasible one."""
    if not face.satisfies_rows(x, ROUNDING):
        raise Stop(Reason.LP_FAILURE)


def verified(cone: Region, ray: np.ndarray) -> np.ndarray:
    """As `exact_ray`, for a case that cannot be decided without the ray."""
    if (exact := exact_ray(cone, ray)) is None:
        raise Stop(Reason.UNDECIDED_AT_INFINITY)
    return exact


def exact_ray(cone: Region, ray: np.ndarray) -> np.ndarray | None:
    """The ray at unit size, or None. HiGHS's tolerance would let a long, thin region pass for a ray."""
    ray = cone.clip(without_noise(ray / (np.abs(ray).max() or 1.0)))
    return ray if cone.satisfies_rows(ray, ROUNDING, NOISE) else None


def widest_ray(region: Region, C: Array, frozen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A ray that grows as many factors as any can while the `frozen` ones stay put, and those it grows."""
    sums = np.array([frozen @ C, np.ones(len(frozen)) @ C])
    cone = region.cone()
    ray, grows = support(
        cone.with_rows(sums, np.full(2, -np.inf), np.array([0.0, 1.0])), C, np.zeros(len(frozen))
    )
    return (verified(cone, ray) if grows.any() else 0 * ray), grows


def ray_classes(region: Region, C: Array, costly: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The widest ray for each set of `costly` factors that can be frozen together.

    Extreme rays would not do: (x+y+1)² / ((x+1)(y+1))^1.5 grows along both axes and falls along (1, 1).
    """
    waiting, seen = [np.zeros(len(costly), dtype=bool)], set()
    for _ in range(_MOST_SUPPORTS):
        if not waiting:
            return
        ray, grows = widest_ray(region, C, waiting.pop(0))
        if grows.any():
            yield ray, grows
            for j in np.flatnonzero(grows & costly):
                frozen = (costly & ~grows) | (np.arange(len(costly)) == j)
                if frozen.tobytes() not in seen:
                    seen.add(frozen.tobytes())
                    waiting.append(frozen)


def feasible_tail(logs: Logarithms, x: np.ndarray, ray: np.ndarray) -> np.ndarray | None:
    """A point of x + s·ray from which on the product constraints hold, if x is feasible and there is one."""
    t, growth = np.maximum(logs.C @ x + logs.d, 0), logs.C @ ray
    grows = is_positive(logs.C, np.zeros(len(t)), ray)
    if not _hold_in_the_limit(logs, grows.astype(float), np.where(grows, growth, t)):
        return None
    along = np.log(t + _TAIL_STEPS[:, None] * growth * grows)
    values = logs.constants[1:] + times(logs.weights[1:], along[:, None]).sum(axis=-1)
    holds = (values <= ACCEPTED).all(axis=1)
    first = 0 if holds.all() else np.flatnonzero(~holds)[-1] + 1
    return x + _TAIL_STEPS[first] * ray if first < len(_TAIL_STEPS) - _SHORTEST_TAIL else None


def escape(region: Region, logs: Logarithms, x: np.ndarray) -> Outcome | None:
    """Look for a ray, or else a curve, from the feasible x along which the objective tends to −∞.

    The curves are z + (x − z)/s + s^α·ray, where some factors vanish at z. Along one, every product behaves
    like a power of s, so the signs of those powers decide.
    """
    classes = list(ray_classes(region, logs.C, (logs.weights > 0).any(axis=0)))
    for ray, grows in classes:
        if net_powers(logs.weights[0], grows) < 0 and (start := feasible_tail(logs, x, ray)) is not None:
            return Outcome(Reason.RAY, start, ray=ray)
    for z in _zero_points(region, logs):
        stays = is_positive(logs.C, logs.d, z)
        leading = np.maximum(np.where(stays, logs.C @ z, logs.C @ x) + logs.d, 0)
        for ray, grows in classes:
            for alpha in _speeds(logs.weights, grows, ~stays & ~grows):
                powers = np.where(grows, alpha, np.where(stays, 0.0, -1.0))
                coefficients = np.where(grows, logs.C @ ray, leading)
                usable = coefficients.all() and net_powers(logs.weights[0], powers) < 0
                if usable and _hold_in_the_limit(logs, powers, coefficients):
                    return Outcome(Reason.CURVE, x, ray=ray, limit=z, speed=alpha)
    return None


def _hold_in_the_limit(logs: Logarithms, powers: np.ndarray, coefficients: np.ndarray) -> bool:
    """Whether all constraints hold for large s, where each factor behaves like coefficient·s^power."""
    weights = logs.weights[1:]
    limits = logs.constants[1:] + times(weights, np.log(coefficients)).sum(axis=1)
    constant = ~(weights * powers).any(axis=1)
    rate = net_powers(weights, powers)
    level = (rate == 0) & (limits <= np.where(constant, ACCEPTED, -ACCEPTED))
    return bool((level | (limits == -np.inf) | ((rate < 0) & (limits < np.inf))).all())


def _zero_points(region: Region, logs: Logarithms) -> Iterator[np.ndarray]:
    """For each factor that can vanish, a point where few others do, and one where many do."""
    for j in np.flatnonzero(logs.vanishes):
        face = zero_face(region, logs, j)
        try:
            yield support(face, logs.C, logs.d)[0]
            if (x := face.minimize(logs.vanishes @ logs.C, prove=False).x) is not None:
                yield x
        except Empty:
            continue


def _speeds(weights: np.ndarray, grows: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """One α between each two at which some product's power changes its sign."""
    turns = (weights @ falls) / (weights @ grows)
    turns = np.unique(np.append(turns[np.isfinite(turns) & (turns > 0)], 1.0))
    return np.concatenate([turns[:1] / 2, (turns[1:] + turns[:-1]) / 2, 2 * turns[-1:]])
