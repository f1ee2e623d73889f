"""Quadratic objectives on regions that may be unbounded.

If the concave coordinates are bounded, only a ray that no square sees can make the objective unbounded.
If they are not, the curvature along the rays decides: negative gives a ray, and positive a radius beyond
which no point is better. In between, the problem is split exactly into problems on smaller faces.
"""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, without_noise
from jaxmp.base.polyhedron import rounding_of
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FAR, PRUNING_SHARE, ROUNDING, X_ROUNDING
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.squares import QuadraticFunction, Squares
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.cases.quadratic_rays import (
    Side,
    entry_faces,
    far_subproblem,
    open_sides,
    straight_descent,
    within_radius,
)
from jaxmp.pipeline.cases.rays import (
    exact_ray,
    feasible_tail,
    is_proven_nonpositive,
    ray_classes,
    verified,
)
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import INFEASIBLE, Outcome
from jaxmp.problem.rays import net_powers
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.root import root_rectangle

_MOST_FACES = 3000  # their number can be exponential; past this the case stays undecided
_CLEARLY_CURVED = 1e-3  # relative curvature along rays from which a radius is worth looking for
FLOOR_OF_TERMS = 0.05  # the gap's floor is at most this share of the objective's terms at x
_NOISE_ROUNDINGS = 20  # a bound is lowered by several sums' margins, and the gap needs room beyond them
_FIRST_RADIUS = 4  # times the distance of a good point
_RADII = 16.0 ** np.arange(5)  # multiples of the first at which the far part may be proved worse
_SEARCHED_RADII = (1, 64)  # the same under product constraints, where each costs whole searches
_MOST_RAY_CLASSES = 8  # each costs a search


@dataclasses.dataclass
class QuadraticCase:
    """A quadratic objective and the product constraints, to be minimised over a region or its faces."""

    searcher: Searcher
    logs: Logarithms
    function: QuadraticFunction
    centre: np.ndarray | None = None  # the known answer to expand about, on a second, exact pass
    faces: set[int] = dataclasses.field(default_factory=set)  # hashes of those that have been split
    depth: int = 0  # splits that have led to this face. Each takes a dimension, unless rounding undoes it

    @property
    def constrained(self) -> bool:
        return len(self.logs.constants) > 1 or self.searcher.restrictions.any()

    def without_constraints(self) -> "QuadraticCase":
        return QuadraticCase(self.searcher.unrestricted(), self.logs.select(np.zeros(1, int)), self.function)

    def allowance(self, value: float, x: np.ndarray) -> float:
        """The gap to aim for. The objective's terms at x tell its scale in whatever units it is stated."""
        terms, floor = self.function.terms(x), self.searcher.findings.floor
        floor = min(floor, FLOOR_OF_TERMS * terms) if terms > ROUNDING * floor else floor
        return max(self.searcher.tol * max(abs(value), floor), X_ROUNDING * self.function.sensitivity(x))

    def noise(self, squares: Squares, x: np.ndarray) -> float:
        """The rounding error of bounds near x. The first pass allows for a whole unit around it."""
        reach = float(self.centre is None)
        t = squares.C @ x + squares.d
        size = np.abs(squares.weights) @ (reach + t * t) + np.abs(squares.linear) @ (reach + np.abs(x))
        return float(_NOISE_ROUNDINGS * rounding_of(squares.C) * (size + abs(squares.constant)))

    def search(self, region: Region, squares: Squares, outside: float = np.inf) -> Outcome:
        def allowance(value: float, x: np.ndarray) -> float:
            return max(self.allowance(value, x), self.noise(squares, x) * (self.centre is None))

        known = min(self.function.termwise_bound(region), outside)
        return self.searcher.search(
            self.searcher.subproblem(region, self.logs, squares), allowance, known=known, outside=outside
        )

    def best_of(self, parts: Iterable[Region]) -> Outcome:
        def solve(searcher: Searcher, part: Region) -> Outcome:
            return minimize_quadratic(dataclasses.replace(self, searcher=searcher), part)

        return self.searcher.best_of(solve, parts)


def minimize_quadratic(case: QuadraticCase, region: Region) -> Outcome:
    """The outcome over the region: a plain search, unless something can run off to infinity."""
    squares = case.function.expand(region, case.centre)
    if region.is_boxed():
        return case.search(region, squares)
    if case.constrained:
        feasible = case.searcher.feasible_point(region, case.logs)
        if feasible.x is None:
            return feasible
        x, region = feasible.x, _within_constraints(region, case.logs)
    else:
        x = region.point()

    if (escaping := _along(case, x, straight_descent(region, case.function.scaled, squares, x))) is not None:
        return escaping
    sides = open_sides(region, squares)
    return _with_open_sides(case, region, squares, sides, x) if sides else case.search(region, squares)


def _with_open_sides(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], x: np.ndarray
) -> Outcome:
    """The outcome where concave coordinates are unbounded, by the first way that applies. x is feasible."""
    if case.faces:  # this is a face already, so the other ways have failed
        return _split_into_faces(case, region, squares, sides[0])
    best, known = _local_optimum(case, region, squares, x), case.function.termwise_bound(region)
    if best.x is not None and known >= best.value - PRUNING_SHARE * case.allowance(best.value, best.x):
        return best._replace(reason=Reason.PROVEN, bound=known)
    escaping, is_curved = _curvature_along_rays(case, region, squares, sides, x)
    if escaping is not None:
        return escaping
    if is_curved and (near := _near_part(case, region, squares, sides, best)) is not None:
        return case.search(near, squares, best.value)
    if case.constrained:
        return _search_within_radius(case, region, squares, sides, x if best.x is None else best.x)
    return _split_into_faces(case, region, squares, sides[0])


def _curvature_along_rays(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], x: np.ndarray
) -> tuple[Outcome | None, bool]:
    """A feasible ray of negative curvature, if one is found, and whether all rays clearly curve upward."""
    is_curved = True
    for side in sides:
        directions = far_subproblem(region, squares, sides, side, np.inf, np.zeros(len(x) + 1))
        least = case.searcher.decide(directions, _CLEARLY_CURVED)
        ray = None if least.x is None else exact_ray(region.cone(), least.x[:-1])
        curves_down = ray is not None and case.function.scaled.bend_along(ray).curvature < 0
        if curves_down and (escaping := _along(case, x, ray)) is not None:
            return escaping, False
        is_curved &= least.bound >= _CLEARLY_CURVED
    return None, is_curved


def _along(case: QuadraticCase, x: np.ndarray, ray: np.ndarray | None) -> Outcome | None:
    """The outcome for a ray of descent from x, if there is one and the product constraints allow it."""
    start = None if ray is None else _feasible_tail(case, x, ray)
    return None if start is None else Outcome(Reason.RAY, start, ray=ray)


def _feasible_tail(case: QuadraticCase, x: np.ndarray, ray: np.ndarray) -> np.ndarray | None:
    """Under restrictions, `restricted.escape_within` has looked for rays already."""
    return None if case.searcher.restrictions.any() else feasible_tail(case.logs, x, ray)


def _within_constraints(region: Region, logs: Logarithms) -> Region:
    """The region with the limits on the factors that the product constraints imply."""
    if len(logs.constants) == 1:
        return region
    subproblem = subproblem_of(region, logs.with_objective(0))
    _, lower, upper = root_rectangle(subproblem, np.inf, np.zeros((2, len(subproblem.d)), dtype=bool))
    return region.with_rows(subproblem.C, lower - subproblem.d, upper - subproblem.d)


def _search_within_radius(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], x: np.ndarray
) -> Outcome:
    """Search near the feasible x, and bound the rest of the region without the product constraints."""
    if not case.searcher.restrictions.any() and (escaping := _allowed_ray(case, region, x)) is not None:
        return escaping
    C, d = squares.C, squares.d
    for radius in min(FAR, _first_radius(squares, x)) * np.array(_SEARCHED_RADII):
        far = case.without_constraints().best_of(
            region.with_rows(sign * C[j : j + 1], radius - sign * d[j : j + 1], np.array([np.inf]))
            for j, sign in sides
        )
        try:
            outcome = case.search(within_radius(region, squares, sides, radius), squares, far.bound)
        except Empty:
            outcome = Outcome(Reason.UNDECIDED_AT_INFINITY, bound=far.bound)
        if (escaping := _feasible_descent(case, far, outcome.x)) is not None:
            return escaping
        if outcome.reason is not Reason.UNDECIDED_AT_INFINITY:
            break
    return outcome


def _allowed_ray(case: QuadraticCase, region: Region, x: np.ndarray) -> Outcome | None:
    """Look for a ray of descent while the constraints' numerators, more and more of them, stay as at x."""
    logs = case.logs
    classes = ray_classes(region, logs.C, (logs.weights > 0).any(axis=0))
    for grows in [
        np.zeros(len(logs.d), dtype=bool),
        *(grows for _, grows in itertools.islice(classes, _MOST_RAY_CLASSES)),
    ]:
        if (net_powers(logs.weights[1:], grows) <= 0).all():
            held = logs.C[np.flatnonzero(~grows)]
            found = minimize_quadratic(case.without_constraints(), region.with_rows(held, held @ x, held @ x))
            if (escaping := _feasible_descent(case, found, x)) is not None:
                return escaping
    return None


def _feasible_descent(case: QuadraticCase, found: Outcome, x: Array) -> Outcome | None:
    """A ray found without the product constraints, if they allow it from its own point or from x."""
    if found.ray is not None:
        for origin in (found.x, x):
            start = None if origin is None else _feasible_tail(case, origin, found.ray)
            bend = case.function.scaled.bend_along(found.ray)
            if start is not None and (bend.curvature or bend.slope_at(start)) < 0:
                return Outcome(Reason.RAY, start, ray=found.ray)
    return None


def _local_optimum(case: QuadraticCase, region: Region, squares: Squares, x: np.ndarray) -> Outcome:
    subproblem = case.searcher.subproblem(region, case.logs, squares)
    incumbent = case.searcher.incumbent(subproblem, case.allowance)
    incumbent.offer(x)
    Polisher(subproblem, incumbent).descend(subproblem.coordinates(x))
    return Outcome(Reason.STALLED, incumbent.x, incumbent.value)


def _near_part(
    case: QuadraticCase, region: Region, squares: Squares, sides: list[Side], best: Outcome
) -> Region | None:
    """The part of the region within a radius beyond which no point is better than `best`.

    There (f − best)/T² is the function of `far_subproblem`, with its linear part divided by T.
    That is linear in 1/T, so it is enough to check 1/T = 0 and 1/T = 1/radius.
    """
    if best.x is None:
        return None
    linear = np.append(squares.linear, min(0.0, squares.constant - best.value))
    for radius in _first_radius(squares, best.x) * _RADII:
        far_parts = (
            far_subproblem(region, squares, sides, side, radius, share * linear)
            for share in (1 / radius, 0.0)
            for side in sides
        )
        if all(case.searcher.decide(part, 0).bound >= 0 for part in far_parts):
            case.searcher.findings.start = best.x
            return within_radius(region, squares, sides, radius)
    return None


def _first_radius(squares: Squares, x: np.ndarray) -> float:
    return _FIRST_RADIUS * (1 + np.abs(squares.C @ x + squares.d).max())


def _split_into_faces(case: QuadraticCase, region: Region, squares: Squares, side: Side) -> Outcome:
    """On each line along a ray, the least point is where the line enters the region, or stationary."""
    ends = region.row_lower, region.row_upper, region.lower, region.upper
    key = hash(b"".join(array.tobytes() for array in (*ends, *matrices.entries(region.A))))
    if key in case.faces:
        return INFEASIBLE  # another order of faces has covered it
    case.faces.add(key)
    undecided, cone = Outcome(Reason.UNDECIDED_AT_INFINITY), region.cone()
    if len(case.faces) > _MOST_FACES or case.depth > len(region.lower):
        return undecided
    towards = side[1] * matrices.row(squares.C, side[0])
    found = cone.with_rows(towards[None], np.array([-np.inf]), np.ones(1)).minimize(-towards, prove=False).x
    if found is None or towards @ found < 0.5:
        return undecided
    ray = verified(cone, found)
    bend = case.function.scaled.bend_along(ray)
    if bend.curvature < 0:
        return Outcome(Reason.RAY, region.point(), ray=ray)

    faces, slope, offset = list(entry_faces(region, ray)), bend.slope, np.array([bend.offset])
    if bend.curvature > 0:
        faces.append(region.with_rows(slope[None], -offset, -offset))
    else:
        for sign in (1,) if faces else (1, -1):
            x, _, duals = region.minimize(sign * slope)
            if x is None:
                beyond = -np.abs(slope).max() - bend.offset_terms - sign * offset
                x = region.with_rows(sign * slope[None], np.array([-np.inf]), beyond).point()
                return Outcome(Reason.RAY, x, ray=sign * ray)
            if sign * bend.slope_at(x := without_noise(x)) < 0:
                return Outcome(Reason.RAY, x, ray=sign * ray)
            blur = ROUNDING * (np.abs(slope) @ np.abs(x) + bend.offset_terms)
            if not is_proven_nonpositive(region, -sign * slope, -sign * bend.offset - blur, x, duals):
                return undecided
        faces = faces or [region.with_rows(ray[None], np.zeros(1), np.zeros(1))]
    return dataclasses.replace(case, depth=case.depth + 1).best_of(faces)
