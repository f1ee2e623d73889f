"""method="chord": the closed-form bound and reduction, then an LP for every survivor."""

import numpy as np

from jaxmp.formulation.form import Form
from jaxmp.formulation.root import bound_variables, root_rectangle
from jaxmp.kernels.bound import with_cleaned
from jaxmp.kernels.branching import choose_split
from jaxmp.kernels.reduction import tighten
from jaxmp.kernels.relaxation import chord_error
from jaxmp.kernels.screening import screen_closed_form
from jaxmp.kernels.terms import concavity, phi, times
from jaxmp.lp.highs import State
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.dispatch import Kernel
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.interior import interior_solution
from jaxmp.search.padding import pad_terms, padded
from jaxmp.search.polish import Polisher, first_guess, first_spread, inner_point
from jaxmp.search.strategy import Steps, Strategy
from jaxmp.tolerances import HORIZON

_MOST_REFINEMENTS = 60  # LPs that move the tangents within one rectangle
_MOST_FAILURES = 4  # generations without a usable LP, before splitting them is given up


class Chord(Strategy):
    def __init__(self, form: Form, incumbent: Incumbent, batch_size: int | None) -> None:
        super().__init__(form, incumbent, batch_size)
        self.image = form.image
        self.polisher = Polisher(form, incumbent)
        self.promising: tuple[float, np.ndarray] | None = None  # a value and an image point to polish from
        self._closed_form: Kernel | None = None
        self._anchored = np.nan  # the value of the incumbent that the tangents last touched

    def root(self) -> Node:
        form, incumbent = self.form, self.incumbent
        if form.concave.any():
            self.polisher.descend(first_guess(form, incumbent.x))
        else:
            self._solve_convex()
        if incumbent.x is None:
            incumbent.offer(form.region.point())
        bound, lower, upper = root_rectangle(form, incumbent.cutoff, self.wanted_ends())
        incumbent.cutoff = min(incumbent.cutoff, _ceiling(form, lower, upper))
        self.image = bound_variables(form, lower, upper, use_lps=False)
        node = Node(
            lower, upper, float(bound), None if incumbent.x is None else form.coordinates(incumbent.x)
        )
        if not form.concave.any() and self.polisher.multipliers is not None:
            self._certify(node, self.polisher.multipliers, np.eye(len(form.image.constants))[0])
        return node

    def wanted_ends(self) -> np.ndarray:
        """The ends of the root to find by LPs. The cut-off pulls in a logarithm's upper end by itself."""
        form = self.form
        return np.array([form.concave, form.concave & form.image.square]) & (len(form.region.row_lower) > 0)

    def screen(self, nodes: list[Node]) -> Steps[None]:
        p = len(self.form.d)
        size = padded(p)
        if self._closed_form is None:
            self._closed_form = Kernel(screen_closed_form, pad_terms(self.image), 2 * self.batch_size, 8)
        boxes = np.ones((len(nodes), 2 * size + 1))
        for box, node in zip(boxes, nodes, strict=True):
            box[:p], box[size : size + p], box[-1] = node.lower, node.upper, self.incumbent.cutoff
        (boxes,) = yield self._closed_form.request(boxes)
        for box, node in zip(boxes, nodes, strict=True):
            self.narrow(node, box[-1], box[:p].copy(), box[size : size + p].copy())

    def relax(self, node: Node) -> None:
        """Solve the LP, moving the tangents to its point until they are no longer what limits the bound."""
        form, incumbent = self.form, self.incumbent
        anchor = inner_point(form, node.point, node.lower, node.upper)
        spread = first_spread(form, anchor, node.lower, node.upper)
        mu, attempt = None, 0
        for _ in range(_MOST_REFINEMENTS):
            relaxed = self.polisher.relaxation.solve(node.lower, node.upper, anchor, spread, attempt=attempt)
            if relaxed.state is State.UNBOUNDED and 0 < spread[form.image.square].max(initial=0) < HORIZON:
                spread = np.where(form.image.square, 30 * spread, spread)  # steeper tangents
                continue
            lower, upper = node.lower, node.upper
            if relaxed.state in (State.SOLVED, State.INFEASIBLE):
                self._certify(node, relaxed.multipliers, relaxed.mu)
            if relaxed.state is State.SOLVED:
                mu, node.point = np.maximum(relaxed.mu, 0), form.coordinates(relaxed.x)
                self._follow_up(relaxed, node)
            if node.bound >= incumbent.cutoff:
                return
            if relaxed.state is State.SOLVED and self._tangents_are_loose(relaxed, node, lower, upper):
                anchor, spread = self._moved_tangents(node, anchor, spread)
            elif attempt == 2 or self._agrees(relaxed, node):
                break
            else:
                attempt += 1
            anchor = inner_point(form, anchor, node.lower, node.upper)
        node.failures = 0 if self._agrees(relaxed, node) else node.failures + 1
        self._choose_split(node, mu)

    def polish(self) -> None:
        if self.promising is not None:
            self.polisher.descend(self.promising[1])
            self.promising = None

    def finish(self) -> None:
        self.polisher.finish()

    def promise(self, value: float, t: np.ndarray) -> None:
        if self.promising is None or value < self.promising[0]:
            self.promising = value, t

    def _solve_convex(self) -> None:
        found = interior_solution(self.form)
        if found is not None:
            self.polisher.settle(found[0])
            self.polisher.multipliers = found[1]

    def _certify(self, node: Node, multipliers: np.ndarray, mu: np.ndarray) -> None:
        sets = multipliers[None] if self.image.magnitudes is None else with_cleaned(multipliers)
        mu = np.broadcast_to(mu, (len(sets), len(mu)))
        self.narrow(node, *tighten(self.image, node.lower, node.upper, sets, mu, self.incumbent.cutoff))

    def _follow_up(self, relaxed: Relaxed, node: Node) -> None:
        """Offer the LP's point; pull it onto the product constraints if that may pay."""
        form, incumbent = self.form, self.incumbent
        before = incumbent.value
        value = incumbent.offer(relaxed.x)
        if node.bound < incumbent.cutoff and form.curved:
            if not form.concave.any():
                self.polisher.settle(relaxed.x)
            elif value == np.inf and self.polisher.is_due():
                self.polisher.settle(relaxed.x)
                self.polisher.record(incumbent.value < before - incumbent.allowance)
        if (
            incumbent.value < before - 0.01 * incumbent.allowance
            and incumbent.x is not None
            and form.concave.any()
        ):
            self.promise(incumbent.value, form.coordinates(incumbent.x))

    def _tangents_are_loose(self, relaxed: Relaxed, node: Node, lower: np.ndarray, upper: np.ndarray) -> bool:
        form, image, incumbent = self.form, self.image, self.incumbent
        if not form.curved:
            return False
        t = np.clip(node.point, lower, upper)
        errors = times(concavity(image.square, image.weights), chord_error(image.square, lower, upper, t))
        hidden = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).sum(axis=1)
        values = form.values(relaxed.x, t) - hidden  # with chords, but with the true convex terms
        if (values[1:] > np.maximum(incumbent.accepted / 4, hidden[1:])).any():
            return True
        if relaxed.value == -np.inf:
            return False
        error = values[0] - relaxed.value + times(relaxed.mu[1:], np.fmax(values[1:], 0)).sum()
        decisive = relaxed.value + error >= incumbent.cutoff  # exact tangents might close the node
        enough = 0.0 if decisive else 0.3 * (hidden[0] + times(relaxed.mu[1:], hidden[1:]).sum())
        return not error <= max(enough, 0.02 * incumbent.allowance)

    def _moved_tangents(self, node: Node, anchor: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
        form, square = self.form, self.image.square
        t = node.point
        if self.incumbent.x is not None and not form.concave.any():
            best = form.coordinates(self.incumbent.x)
            if not np.allclose(best, anchor, rtol=1e-9, atol=0) and self.incumbent.value != self._anchored:
                t, self._anchored = best, self.incumbent.value
        t = np.where(square, t, np.clip(t, anchor / 400, anchor * 400))
        move = np.abs(np.where(square, t - anchor, np.log(t / anchor)))
        spread = np.fmax(spread / 9, 6 * move)
        return t, np.where(square, spread, np.minimum(spread, 6))

    def _agrees(self, relaxed: Relaxed, node: Node) -> bool:
        """Whether the duals prove about what HiGHS reports, as far as it matters."""
        if relaxed.state is not State.SOLVED:
            return (
                relaxed.state is State.UNBOUNDED
                and np.isinf(node.upper - node.lower)[self.form.concave].any()
            )
        shortfall = max(0.05 * self.incumbent.allowance, 0.1 * (self.incumbent.cutoff - relaxed.value))
        return bool(node.bound >= relaxed.value - shortfall)

    def _choose_split(self, node: Node, mu: np.ndarray | None) -> None:
        form, lower, upper = self.form, node.lower, node.upper
        if not form.concave.any() or node.failures > _MOST_FAILURES:
            node.stuck = True
            return
        mu = np.ones(len(self.image.constants)) if mu is None else mu
        t = inner_point(form, node.point, lower, upper)
        gap = self.incumbent.cutoff - node.bound
        j, position, error, violation_error = choose_split(self.image, lower, upper, t, mu, gap)
        if self.incumbent.x is not None:
            # Chords are exact at the ends, so a split through the optimum closes its neighbours soonest.
            best = form.coordinates(self.incumbent.x)[j]
            if 0.15 < (best - lower[j]) / (upper[j] - lower[j]) < 0.85:
                position = best
        node.coordinate, node.position = int(j), float(position)
        settled = (
            error <= 1e-3 * self.incumbent.allowance and violation_error <= 1e-3 * self.incumbent.accepted
        )
        beyond = np.isinf(upper[j] - lower[j]) and abs(position) > HORIZON
        vanishing = not self.image.square[j] and lower[j] == 0 and position < 1e-3 / HORIZON
        node.stuck = bool(settled or beyond or vanishing or not lower[j] < position < upper[j])


def _ceiling(form: Form, lower: np.ndarray, upper: np.ndarray) -> float:
    """More than the objective can be in the rectangle: a bound above it proves a part infeasible."""
    if not form.constrained:
        return np.inf
    image = form.image
    ends = np.array([lower, upper, np.clip(0, lower, upper)])
    terms = times(image.weights[0], phi(image.square, ends)).max(axis=0)
    linear = form.region.intervals(image.linear[None], image.constants[:1])[1][0]
    ceiling = linear + terms.sum() + 1e-3 * (abs(linear) + np.abs(terms).sum()) + 1e-3
    return float(ceiling) if np.isfinite(ceiling) else np.inf
