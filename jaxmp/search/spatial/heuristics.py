"""Finding points: rounding, diving, and a local solver with the integers fixed."""

from typing import Any

import numpy as np

from jaxmp.base.tolerances import ROUNDING
from jaxmp.search.spatial.branching import FRACTIONAL
from jaxmp.search.spatial.context import Context, Solved
from jaxmp.search.spatial.derivatives import Smooth
from jaxmp.search.spatial.interior import local_optimum
from jaxmp.search.spatial.local import on_its_face, projected

NEARLY_FEASIBLE = 1e-5  # a point that misses the rows by no more is projected onto them
_REPAIRABLE = 1e-2  # the same for the local solver's last point
# Of the tree's LPs: the work that goes into looking for points, without an incumbent and with one.
_SHARE_WITHOUT, _SHARE_WITH = 1.0, 0.1
_PREFERENCE = 1e-3  # of the allowed gap: a local optimum, which has multipliers, may be worse by this
_PASSES = 4  # of propagation after a fixing
_DIVE_STEPS = 25  # after which a dive fixes more integers at a time


class Heuristics:
    """Work is counted in LPs, of which an iteration of the local solver is about half a one."""

    def __init__(self, search: Context) -> None:
        self._search, self._form = search, search.form
        self._work, self._nodes, self._dives = 0.0, 0, 0
        self._optima: dict[bytes, np.ndarray | None] = {}  # by the integers' values, where the rest is convex
        self._is_convex = not (search.nonconvex & self._has_continuous_arguments()).any()
        self.multipliers: np.ndarray | None = None  # of the form's rows, at the last local optimum

    def take(self, v: np.ndarray, is_exact: bool) -> None:
        """An LP's point. If it is the best so far but off some graph, a local optimum is better still."""
        before = self._search.incumbent.value
        self.offer(v)
        if self._search.incumbent.value < before and not is_exact:
            self.optimum_from(v)

    def offer(self, v: np.ndarray, nearly: float = NEARLY_FEASIBLE, slack: float = 0.0) -> None:
        """A nearly feasible point is projected first, so that the cut-off owes nothing to a tolerance."""
        if not self._search.seeks_points:
            return
        form, incumbent = self._form, self._search.incumbent
        v = form.lifted(form.rounded(v[: form.n]))
        if not form.constant + (form.matrix @ v)[0] < incumbent.value + slack:
            return
        if (violation := form.violation(v)) > ROUNDING and form.excess(v) <= nearly:
            smooth = Smooth(form, self._with_integers_at(v), v)
            if smooth.free.size and form.violation(moved := projected(smooth, v[smooth.free])) < violation:
                v = moved
        incumbent.offer(v[: form.n], slack)

    def look_near(
        self, solved: Solved, box: np.ndarray, tangents: np.ndarray, basis: Any, is_root: bool
    ) -> None:
        """After a node's LP."""
        search, v = self._search, solved.v
        assert v is not None
        self._nodes += 1
        if solved.proof.value > search.ceiling or not self._is_due(is_root):
            return
        before = search.budget.lp_solves
        if search.fractions(v).max(initial=0) > FRACTIONAL:
            self.offer(v)
            v = self._dive(v, box, tangents, basis)
        self._work += search.budget.lp_solves - before
        if v is not None:
            self.offer(v)
            self.optimum_from(v)

    def look_anywhere(self, box: np.ndarray) -> None:
        """At a node whose LP has no point."""
        self._nodes += 1
        if self._is_due(False):
            self.optimum_from(np.clip(1.0, *box))

    def first_optimum(self, v: np.ndarray) -> np.ndarray | None:
        """That of `optimum_from`, if the rest of the problem is convex or none has been sought yet."""
        return self.optimum_from(v) if self._is_convex or not self._work else None

    def optimum_from(self, v: np.ndarray) -> np.ndarray | None:
        """A local optimum with the integers as at v, which has been offered. It may be infeasible."""
        form, search = self._form, self._search
        v = np.append(form.rounded(v[: form.n]), v[form.n :])
        key = (v[search.integers] + 0.0).tobytes()
        if self._is_convex and key in self._optima:
            return self._optima[key]
        self._work += 2
        found, box = None, search.narrowed(self._with_integers_at(v), _PASSES, np.inf)
        if box is not None:
            box = self._loosened(box)
            smooth = Smooth(form, box, start := np.clip(v, *box))
            found = self._descend(smooth, start) if smooth.free.size else form.completed(start)
            self.offer(found, _REPAIRABLE, _PREFERENCE * search.incumbent.allowance)
        if self._is_convex:
            self._optima[key] = found
        return found

    def _descend(self, smooth: Smooth, start: np.ndarray) -> np.ndarray:
        search = self._search
        search.budget.enter("polish")
        local = local_optimum(smooth, start[smooth.free], search.budget)
        self._work += local.iterations / 2
        inside, local = smooth.at(local.u).v, on_its_face(smooth, local)
        on_face, self.multipliers = smooth.at(local.u).v, np.zeros(len(self._form.roles))
        self.multipliers[smooth.rows] = local.y / local.weight
        search.budget.enter("lp")
        if self._form.excess(on_face) <= max(self._form.excess(inside), ROUNDING):
            return on_face
        self.offer(on_face)
        return inside

    def _dive(self, v: np.ndarray, box: np.ndarray, tangents: np.ndarray, basis: Any) -> np.ndarray | None:
        """Round one integer after another, with an LP after each. A dead end is tried the other way, once."""
        search, columns = self._search, self._search.integers
        self._dives, steps = self._dives + 1, self._form.steps[columns]
        for depth in range(len(columns) + _DIVE_STEPS):
            if not (is_fractional := search.fractions(v) > FRACTIONAL).any():
                return v
            units = v[columns] / steps
            targets = np.ceil(units) if self._dives % 2 else np.round(units)
            order = np.argsort(np.where(is_fractional, np.abs(targets - units), np.inf))
            count = 1 + is_fractional.sum() * (depth >= _DIVE_STEPS) // 4
            for chosen, is_flipped in (order[:count], False), (order[:1], True):
                goes_up, trial = (targets[chosen] > units[chosen]) != is_flipped, box.copy()
                ends = np.where(goes_up, np.ceil(units[chosen]), np.floor(units[chosen])) * steps[chosen]
                trial[1 - goes_up, columns[chosen]] = ends
                if (narrower := search.narrowed(trial, _PASSES)) is not None:
                    solved = search.solve(search.relaxation.rows(narrower, tangents), basis, slack=np.inf)
                    basis = None
                    if solved.v is not None and solved.value <= search.ceiling:
                        break
            else:
                return None
            box, v = narrower, solved.v
            tangents = search.tangents.moved(tangents, v, box, search.tangents.errors(v, box) > FRACTIONAL, v)
        return None

    def _is_due(self, is_root: bool) -> bool:
        share = _SHARE_WITHOUT if self._search.incumbent.x is None else _SHARE_WITH
        is_due = self._work <= share * self._nodes or (is_root and self._search.incumbent.x is None)
        return is_due and self._search.seeks_points

    def _with_integers_at(self, v: np.ndarray) -> np.ndarray:
        form = self._form
        return np.where((form.steps > 0) & (np.arange(len(v)) < form.n), v, form.box)

    def _loosened(self, box: np.ndarray) -> np.ndarray:
        """Implied ends stay a little outside, where they guide the solver but take no row's multiplier."""
        widths = box[1] - box[0]
        room = np.where(widths > FRACTIONAL**1.5, 0.1 * np.minimum(widths, 1), 0.0)
        return np.clip(box + np.array([-room, room]), *self._form.box)

    def _has_continuous_arguments(self) -> np.ndarray:
        marks = np.zeros(len(self._form.steps), bool)
        for operation in self._form.operations:
            marks[operation.outputs] = (self._form.steps[operation.arguments] == 0).all(axis=0)
        return marks
