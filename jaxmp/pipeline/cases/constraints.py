"""What the product constraints say before any search: some are rows, some are void, some bound the region."""

import dataclasses

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import ACCEPTED, EPS, FAR, ROUNDING
from jaxmp.lowering.logarithms import Logarithms, with_ranges
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.cases.far_bound import FarBound
from jaxmp.pipeline.cases.rays import always_zero, require_on, widest_ray, zero_face

_STEEPEST = 10.0  # exponents beyond this would magnify a row's tolerance past the constraint's
_CANCELLED = ROUNDING / 10  # more than the rounding of a limit's logarithm, and less than any leeway


def simplified(region: Region, logs: Logarithms) -> tuple[Region, Logarithms]:
    """An equivalent region and constraints, except that points where a constraint is 0/0 may join."""
    original, needed = region, np.ones(len(logs.constants), dtype=bool)
    for i in np.flatnonzero(np.isfinite(logs.constants))[1:]:
        if (row := _as_row(logs, i)) is not None:
            region = region.with_rows(row[None, :-1], np.array([-np.inf]), -row[-1:])
            needed[i] = False
    if region is not original:
        logs = with_ranges(logs, region)
    needed &= ~_always_hold(region, logs)
    logs = dataclasses.replace(logs.select(needed), stated=logs)
    if len(logs.constants) > 1 and not region.is_boxed():
        region = _within_reach(region, logs)
    return region, logs


def refuse_zero_over_zero(region: Region, logs: Logarithms) -> None:
    """Raise if a numerator and a denominator of some product vanish at one point of the region.

    A point that another constraint rules out does not count.
    """
    can_be_zero = (logs.multiplies & (logs.lower == 0)).any(axis=1)
    must_be_positive = logs.divides[1:][~can_be_zero[1:]].any(axis=0)
    for i, (multiplies, divides) in enumerate(zip(logs.multiplies, logs.divides, strict=True)):
        for j in np.flatnonzero(multiplies & logs.vanishes & ~must_be_positive):
            face = zero_face(region, logs, j)
            for k in np.flatnonzero(divides & (logs.lower == 0) & ~must_be_positive):
                try:
                    both = zero_face(face, logs, k)
                    require_on(both, both.point())
                except Empty:
                    continue
                raise logs.zero_over_zero(i, j)


def _as_row(logs: Logarithms, i: int) -> np.ndarray | None:
    """A limit on one factor or on a ratio as (a, b) in a·x + b ≤ 0, if that keeps its accuracy."""
    weights, constant = logs.weights[i], logs.constants[i]
    used = np.flatnonzero(weights)
    if not (len(used) == 1 or (len(used) == 2 and weights.sum() == 0)):
        return None
    power = np.abs(weights).max()
    if power > _STEEPEST or abs(constant) > power * np.log(FAR):
        return None
    one = np.eye(1, logs.C.shape[1] + 1, logs.C.shape[1])[0]
    sides = {weights[j] > 0: np.append(matrices.row(logs.C, j), logs.d[j]) for j in used}
    top, bottom = sides.get(True, one), np.exp(-constant / power) * sides.get(False, one)
    rounding = logs.margins[i] / power + EPS * (2 + abs(constant) / power)
    # A ray would magnify what is left of slopes that were meant to cancel. The constant may never rise.
    cancels = np.abs(top - bottom) <= min(rounding, _CANCELLED) * np.abs(top)
    cancels[-1] &= top[-1] >= bottom[-1] and rounding <= _CANCELLED
    return np.where(cancels, 0.0, top - (1 + rounding) * bottom)


def _always_hold(region: Region, logs: Logarithms) -> np.ndarray:
    """The constraints that are constant on the region. Raises `Empty` if one of them fails."""
    limits = np.isfinite(logs.constants) & (np.arange(len(logs.constants)) > 0)
    dead = (logs.lower == 0) & (logs.multiplies | logs.divides)[limits].any(axis=0)
    if dead.any():
        dead[dead] = always_zero(region, logs.C[np.flatnonzero(dead)], logs.d[dead])
    zero, infinite = (limits & (side & dead).any(axis=1) for side in (logs.multiplies, logs.divides))
    constant = limits & ~logs.weights.any(axis=1)
    if (zero & infinite).any():
        i = np.argmax(zero & infinite)
        raise logs.zero_over_zero(i, np.argmax(logs.multiplies[i] & dead))
    if (infinite | (constant & ~zero & (logs.constants > ACCEPTED))).any():
        raise Empty
    return zero | constant


def _within_reach(region: Region, logs: Logarithms) -> Region:
    """The region cut off where a constraint's numerators have outgrown its denominators."""
    grows = widest_ray(region, logs.C, np.zeros(len(logs.d), dtype=bool))[1]
    reach = np.full(len(logs.d), np.inf)
    for i in np.flatnonzero(np.isfinite(logs.constants))[1:]:
        if not (grows & (logs.weights[i] < 0)).any():
            continue  # region reduction finds these limits
        top, lower = grows & (logs.weights[i] > 0), logs.lower
        if (from_zero := top & (lower == 0)).sum() == 1:
            # Only the part beyond 1 has a bound, so only this factor gets a limit.
            top, lower = from_zero, np.where(from_zero, 1.0, lower)
        as_objective = dataclasses.replace(logs.select(np.array([i])), lower=lower)
        base, rate = FarBound(region, as_objective, grows).beyond()
        if base > ACCEPTED and not from_zero.any():
            raise Empty
        if rate > 0 and -base < rate * np.log(FAR**2):
            reach[top] = np.minimum(reach, 2 * np.exp(max(0, ACCEPTED - base) / rate) * lower)[top]
    limited = np.flatnonzero(np.isfinite(reach))
    if not limited.size:
        return region
    return region.with_rows(logs.C[limited], np.full(len(limited), -np.inf), (reach - logs.d)[limited])
