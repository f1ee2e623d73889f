"""Which units to try next. A problem is tried again only for as long as the gate lets nothing through."""

import contextlib

import numpy as np

from jaxmp.base.budget import Stop
from jaxmp.base.tolerances import ACCEPTED, STRICT
from jaxmp.lowering.scaling import Hints, Scaling, scale
from jaxmp.lowering.units import Guess
from jaxmp.pipeline.gate.correction import corrected
from jaxmp.pipeline.state import Attempt, Findings, SolveState
from jaxmp.problem import integer_bounds, integers_of, is_polyhedral
from jaxmp.search.incumbent import Trail

_NEW_UNITS = 30  # units that differ by a smaller factor are not worth another attempt


def next_attempt(state: SolveState) -> Attempt | None:
    """The typical units first. Then the same with no tolerance, if that may help, and then other units.

    Before the tolerance, the leeway for the data's rounding goes, if the best point has done without it.
    """
    if state.is_decided:
        return None
    if not state.attempts:
        return _attempt(state, 0, None)
    last = state.attempts[-1]
    if state.leans_on_tolerance and last.accepted == ACCEPTED:
        may_have_leeway = last.scaling.gives_leeway(state.problem) and not is_polyhedral(state.problem)
        if may_have_leeway and state.claim and state.claim.is_literal:
            return _attempt(state, last.choice, last.hints, is_literal=True)
        return _attempt(state, last.choice, last.hints, last.scaling.is_literal)._replace(accepted=STRICT)
    for choice, hints in _other_units(state).items():
        if choice > last.choice:
            attempt = _attempt(state, choice, hints)
            if not any(_is_like(attempt.scaling, earlier.scaling) for earlier in state.attempts):
                return attempt
    return None


def best_start(state: SolveState) -> np.ndarray | None:
    """The best point of the earlier attempts, or else the user's x0."""
    return state.x0 if (x := _best_point(state)) is None else x


def _best_point(state: SolveState) -> np.ndarray | None:
    return None if state.verdict is None else state.verdict.x


def _other_units(state: SolveState) -> dict[int, Hints]:
    """The choices after the first, by their places in the order. Some need a feasible point."""
    choices = {1: Hints(Guess.SMALLEST), 3: Hints(Guess.LARGEST)}
    if (x := _best_point(state)) is not None:
        first = state.attempts[0].scaling
        sizes = np.abs(x - first.shift)
        choices[2] = Hints(sizes=np.where(sizes > 0, sizes, first.unit))
        choices[4], choices[5] = Hints(centre=x), Hints(Guess.SMALLEST, centre=x)
    return dict(sorted(choices.items()))


def _attempt(state: SolveState, choice: int, hints: Hints | None, is_literal: bool = False) -> Attempt:
    scaling, region = scale(state.problem, state.budget, hints, is_literal=is_literal)
    findings = Findings(trail=Trail(len(scaling.unit)))
    if (start := _best_point(state)) is None and state.x0 is not None:
        start = _moved_inside(state, state.x0, scaling)
    if start is not None:
        findings.start = scaling.from_user(start)
        findings.trail.add(findings.start)
    return Attempt(choice, hints, scaling, region, ACCEPTED, findings)


def _moved_inside(state: SolveState, x0: np.ndarray, scaling: Scaling) -> np.ndarray:
    """The nearest feasible point to x0 that has its integers, rounded; or else x0 within its bounds."""
    problem = state.problem
    x = np.clip(np.where(integers_of(problem), np.round(x0), x0), *integer_bounds(problem))
    with contextlib.suppress(Stop):
        return corrected(problem, x, scaling.unit, state.budget).x
    return x


def _is_like(scaling: Scaling, other: Scaling) -> bool:
    """Whether the units are about the same, and the origins within a few units of each other."""
    larger, smaller = np.maximum(scaling.unit, other.unit), np.minimum(scaling.unit, other.unit)
    distances = np.abs(scaling.shift - other.shift)
    return bool((np.maximum(larger, distances) <= _NEW_UNITS * smaller).all())
