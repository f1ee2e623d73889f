"""Quadratic objectives on regions that may be unbounded.

If the concave coordinates are bounded, only a ray that no square sees can make the objective unbounded.
If they are not, the curvature along the rays decides: negative gives a ray, and positive a radius beyond
which no point is better. In between, the problem is split exactly into problems on smaller faces.
"""

import dataclasses
import itertools

import numpy as np

from jaxmp import matrices
from jaxmp.arrays import Array
from jaxmp.cases.job import INFEASIBLE, Job, Outcome
from jaxmp.cases.quadratic_rays import (
    Side,
    entry_faces,
    far_form,
    open_sides,
    straight_descent,
)
from jaxmp.cases.rays import (
    exact_ray,
    feasible_tail,
    is_proven_nonpositive,
    ray_classes,
    verified,
    without_noise,
)
from jaxmp.causes import Cause
from jaxmp.formulation.form import Form
from jaxmp.formulation.logarithms import Logarithms
from jaxmp.formulation.root import root_rectangle
from jaxmp.formulation.squares import QuadraticFunction, Squares
from jaxmp.formulation.termwise import termwise_bound
from jaxmp.kernels.bound import rounding_of
from jaxmp.lp.region import Empty, Region
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.polish import Polisher
from jaxmp.search.strategy import Steps
from jaxmp.tolerances import FAR, PRUNING_SHARE, ROUNDING, X_ROUNDING
from jaxmp.verification.rays import bend_along, net_powers, slope_at

_MOST_FACES = 3000  # their number can be exponential; past this the case stays undecided
_CLEARLY_CURVED = 1e-3  # relative curvature along rays from which a radius is worth looking for


@dataclasses.dataclass
class QuadraticCase:
    job: Job
    logs: Logarithms
    function: QuadraticFunction
    centre: np.ndarray | None = None  # the known answer to expand about, on a second, exact pass
    faces: set[int] = dataclasses.field(default_factory=set)

    @property
    def constrained(self) -> bool:
        return len(self.logs.constants) > 1

    def without_constraints(self) -> "QuadraticCase":
        return QuadraticCase(self.job.auxiliary(), self.logs.select(np.zeros(1, int)), self.function)

    def allowance(self, value: float, x: np.ndarray) -> float:
        """The gap to aim for. The objective's terms at x tell its scale in whatever units it is stated."""
        terms, floor = self.function.terms(x), self.job.floor
        floor = min(floor, terms / 20) if terms > ROUNDING * floor else floor
        return max(self.job.tol * max(abs(value), floor), X_ROUNDING * self.function.sensitivity(x))

    def noise(self, squares: Squares, x: np.ndarray) -> float:
        """The rounding error of bounds near x. The first pass allows for a whole unit around it."""
        reach = float(self.centre is None)
        t = squares.C @ x + squares.d
        size = np.abs(squares.weights) @ (reach + t * t) + np.abs(squares.linear) @ (reach + np.abs(x))
        return float(20 * rounding_of(squares.C) * (size + abs(squares.constant)))

    def search(self, region: Region, squares: Squares, outside: float = np.inf) -> Steps[Outcome]:
        def allowance(value: float, x: np.ndarray) -> float:
            return max(self.allowance(value, x), self.noise(squares, x) * (self.centre is None))

        form, known = Form(region, self.logs, squares), termwise_bound(self.function.scaled, region)
        return self.job.search(form, allowance, known=min(known, outside), outside=outside)


def minimise(case: QuadraticCase, region: Region) -> Steps[Outcome]:
    f, squares = case.function.scaled, case.function.expand(region, case.centre)
    if region.is_boxed():
        return (yield from case.search(region, squares))
    if case.constrained:
        feasible = yield from case.job.feasible_point(region, case.logs)
        if feasible.x is None:
            return feasible
        x, region = feasible.x, _within_constraints(region, case.logs)
    else:
        x = region.point()

    ray = straight_descent(region, f, squares, x)
    if ray is not None and (start := feasible_tail(case.logs, x, ray)) is not None:
        return Outcome(Cause.RAY, start, ray=ray)
    sides = open_sides(region, squares)
    if not sides:
        return (yield from case.search(region, squares))
    if case.faces:
        return (yield from _split_into_faces(case, region, squares, sides[0]))

    best = _local_optimum(case, region, squares, x)
    known = termwise_bound(f, region)
    if best.x is not None and known >= best.value - PRUNING_SHARE * case.allowance(best.value, best.x):
        return best._replace(bound=known)
    curved = True
    for side in sides:
        form = far_form(region, squares, sides, side, np.inf, np.zeros(len(x) + 1))
        least = yield from case.job.decide(form, _CLEARLY_CURVED)
        ray = None if least.x is None else exact_ray(region.cone(), least.x[:-1])
        if ray is not None and bend_along(f, ray).curvature < 0:
            start = feasible_tail(case.logs, x, ray)
            if start is not None:
                return Outcome(Cause.RAY, start, ray=ray)
        curved &= least.bound >= _CLEARLY_CURVED
    if curved and (near := (yield from _near_part(case, region, squares, sides, best))) is not None:
        return (yield from case.search(near, squares, best.value))
    if case.constrained:
        return (
            yield from _search_within_radius(case, region, squares, sides, x if best.x is None else best.x)
        )
    return (yield from _split_into_faces(case, region, squares, sides[0]))


def _within_constraints(region: Region, logs: Logarithms) -> Region:
    """The region with the limits on the factors that the product constraints imply."""
    form = Form(region, logs.with_objective(0))
    _, lower, upper = root_rectangle(form, np.inf, np.zeros((2, len(form.d)), dtype=bool))
    return region.with_rows(form.C, lower - form.d, upper - form.d)


def _search_within_radius(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], x: np.ndarray
) -> Steps[Outcome]:
    """Search near the feasible x, and bound the rest of the region without the product constraints."""
    if (escaping := (yield from _allowed_ray(case, region, x))) is not None:
        return escaping
    limited, C, d = np.unique([j for j, _ in sides]), squares.C, squares.d
    first = min(FAR, 4 * (1 + np.abs(C @ x + d).max()))
    for radius in (first, 64 * first):
        relaxed = case.without_constraints()
        parts = [
            region.with_rows(sign * C[j : j + 1], radius - sign * d[j : j + 1], np.array([np.inf]))
            for j, sign in sides
        ]
        far = yield from relaxed.job.best_of(minimise(relaxed, part) for part in parts)
        near = region.with_rows(C[limited], -radius - d[limited], radius - d[limited])
        try:
            outcome = yield from case.search(near, squares, far.bound)
        except Empty:
            outcome = Outcome(Cause.UNDECIDED_AT_INFINITY, bound=far.bound)
        if (escaping := _feasible_descent(case, far, outcome.x)) is not None:
            return escaping
        if outcome.cause is not Cause.UNDECIDED_AT_INFINITY:
            break
    return outcome


def _allowed_ray(case: QuadraticCase, region: Region, x: np.ndarray) -> Steps[Outcome | None]:
    """Look for a ray of descent while the constraints' numerators, more and more of them, stay as at x."""
    logs = case.logs
    classes = ray_classes(region, logs.C, (logs.weights > 0).any(axis=0))
    for grows in [np.zeros(len(logs.d), dtype=bool), *(grows for _, grows in itertools.islice(classes, 8))]:
        if (net_powers(logs.weights[1:], grows) <= 0).all():
            held = logs.C[np.flatnonzero(~grows)]
            found = yield from minimise(
                case.without_constraints(), region.with_rows(held, held @ x, held @ x)
            )
            if (escaping := _feasible_descent(case, found, x)) is not None:
                return escaping
    return None


def _feasible_descent(case: QuadraticCase, found: Outcome, x: Array) -> Outcome | None:
    """A ray found without the product constraints, if they allow it from its own point or from x."""
    if found.ray is not None:
        for origin in (found.x, x):
            start = None if origin is None else feasible_tail(case.logs, origin, found.ray)
            bend = bend_along(case.function.scaled, found.ray)
            if start is not None and (bend.curvature or slope_at(bend, start)) < 0:
                return Outcome(Cause.RAY, start, ray=found.ray)
    return None


def _local_optimum(case: QuadraticCase, region: Region, squares: Squares, x: np.ndarray) -> Outcome:
    form = Form(region, case.logs, squares)
    incumbent = Incumbent(form, case.allowance, accepted=case.job.accepted)
    incumbent.offer(x)
    Polisher(form, incumbent).descend(form.coordinates(x))
    return Outcome(Cause.STALLED, incumbent.x, incumbent.value)


def _near_part(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], best: Outcome
) -> Steps[Region | None]:
    """The part of the region within a radius beyond which no point is better than `best`.

    There (f − best)/T² is the form above with its linear part divided by T. That is linear in 1/T, so it
    is enough to check 1/T = 0 and 1/T = 1/radius.
    """
    if best.x is None:
        return None
    limited = np.unique([j for j, _ in sides])
    linear = np.append(squares.linear, min(0.0, squares.constant - best.value))
    first = 4 * (1 + np.abs(squares.C @ best.x + squares.d).max())
    for radius in first * 16.0 ** np.arange(5):
        for side, share in [(side, share) for share in (1 / radius, 0.0) for side in sides]:
            if (
                yield from case.job.decide(far_form(region, squares, sides, side, radius, share * linear), 0)
            ).bound < 0:
                break
        else:
            case.job.start = best.x
            return region.with_rows(
                squares.C[limited], -radius - squares.d[limited], radius - squares.d[limited]
            )
    return None


def _split_into_faces(case: QuadraticCase, region: Region, squares: Squares, side: Side) -> Steps[Outcome]:
    """On each line along a ray, the least point is where the line enters the region, or stationary."""
    ends = region.row_lower, region.row_upper, region.lower, region.upper
    key = hash(b"".join(array.tobytes() for array in (*ends, *matrices.entries(region.A))))
    if key in case.faces:
        return INFEASIBLE  # another order of faces has covered it
    case.faces.add(key)
    undecided, cone = Outcome(Cause.UNDECIDED_AT_INFINITY), region.cone()
    if len(case.faces) > _MOST_FACES:
        return undecided
    towards = side[1] * matrices.row(squares.C, side[0])
    found = cone.with_rows(towards[None], np.array([-np.inf]), np.ones(1)).minimize(-towards, prove=False).x
    if found is None or towards @ found < 0.5:
        return undecided
    ray = verified(cone, found)
    bend = bend_along(case.function.scaled, ray)
    if bend.curvature < 0:
        return Outcome(Cause.RAY, region.point(), ray=ray)

    faces, slope, offset = list(entry_faces(region, ray)), bend.slope, np.array([bend.offset])
    if bend.curvature > 0:
        faces.append(region.with_rows(slope[None], -offset, -offset))
    else:
        for sign in (1,) if faces else (1, -1):
            x, _, duals = region.minimize(sign * slope)
            if x is None:
                beyond = -np.abs(slope).max() - bend.offset_terms - sign * offset
                x = region.with_rows(sign * slope[None], np.array([-np.inf]), beyond).point()
                return Outcome(Cause.RAY, x, ray=sign * ray)
            if sign * slope_at(bend, x := without_noise(x)) < 0:
                return Outcome(Cause.RAY, x, ray=sign * ray)
            blur = ROUNDING * (np.abs(slope) @ np.abs(x) + bend.offset_terms)
            if not is_proven_nonpositive(region, -sign * slope, -sign * bend.offset - blur, x, duals):
                return undecided
        faces = faces or [region.with_rows(ray[None], np.zeros(1), np.zeros(1))]
    return (yield from case.job.best_of(minimise(case, face) for face in faces))
