"""The search of rectangles for a given cut-off. Kernels and LPs propose, and each proof is made here."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.tolerances import FAR
from jaxmp.form.bound import lagrangian, signed
from jaxmp.form.factorable.form import Role
from jaxmp.form.factorable.unary import Unary
from jaxmp.form.form import Box, Ends, Form
from jaxmp.form.reduction import Reduced, ends_left, moved_inward, raised
from jaxmp.form.table import ONE, Chart
from jaxmp.lp.region import Region
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.bounder import Search
from jaxmp.search.bounders.lifted import bound as lifted
from jaxmp.search.bounders.lifted.bounder import Lifted, Lifting
from jaxmp.search.bounders.lifted.kernel import lifted_sweep_with_multipliers, multipliers_layout
from jaxmp.search.bounders.lp import Lp
from jaxmp.search.bounders.shor.bound import Paraboloid
from jaxmp.search.bounders.shor.bounder import Prepared, Setup, Shor
from jaxmp.search.bounders.sweeps.ascent import iterate_layout
from jaxmp.search.bounders.sweeps.bounder import Sweeps
from jaxmp.search.bounders.sweeps.kernel import REDUCTIONS, Swept, sets_of
from jaxmp.search.bounders.sweeps.plan import Plan, padded_form, with_chords
from jaxmp.search.bounders.sweeps.sweeper import Sweeper
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.methods import Method
from jaxmp.search.node import Disjunction, Node, Report, Split
from jaxmp.search.recording import steps
from jaxmp.search.recording.boxes import RecordedBoxes
from jaxmp.search.recording.recorder import Recorder
from jaxmp.search.recording.spatial import RecordedContext
from jaxmp.search.subproblem import Block, Subproblem


class Scribe(NamedTuple):
    """Restates the multipliers of rectangles for the table. In the factorable form they have these places."""

    recorder: Recorder
    form: Form  # within the root's x, and with no excuses
    chart: Chart
    t: np.ndarray
    z: np.ndarray
    rows: np.ndarray  # the objective's, those that define the t, and the stated ones

    def as_step(self, split: Disjunction) -> tuple[bytes, list[Split]]:
        assert isinstance(split, Split)
        j = self.t[split.entry] if split.part == "t" else split.entry
        step = steps.division(self.chart.columns[j], split.pieces[0][1] * self.chart.units[j])
        return step, [split._replace(pieces=(piece,)) for piece in split.pieces]

    def combination(self, multipliers: np.ndarray, mu: float = 1.0) -> steps.Combination:
        """For sets of (w, y), and the objective's multiplier."""
        chart, form, p = self.chart, self.form, len(self.t)
        w, y = multipliers[:, :p], signed(multipliers[:, p:], form.row_lower, form.row_upper)
        on_sums = np.column_stack([np.full(len(w), mu), w, y]) * chart.factors[self.rows]
        slopes = np.broadcast_arrays(mu * form.on_z[0] / chart.units[self.z], -w / chart.units[self.t])
        return steps.Combination(chart.sums[self.rows], on_sums, terms=chart.columns[self.z], slopes=slopes)

    def reduced(
        self, before: Reduced, multipliers: np.ndarray, cutoff: float, rounds: int
    ) -> tuple[Reduced, bytes]:
        """What sets of multipliers leave of a rectangle, and the step that shows it."""
        (bound, lower, upper), cuts, units = before, [], self.chart.units[self.t]
        multipliers = multipliers[np.isfinite(multipliers).all(axis=1)]
        proof = lagrangian(self.form, lower, upper, multipliers, np.ones((len(multipliers), 1)))
        for turn in range(rounds):
            proof = raised(proof, lower, upper) if turn else proof
            if (bound := max(bound, float(proof.value.max(initial=-np.inf)))) >= cutoff or not len(
                multipliers
            ):
                break
            ends = np.array(ends_left(proof, cutoff - proof.value, lower, upper))
            if (ends == (lower, upper)).all():
                break
            cuts.append(_cut(ends, lower, upper) * units)
            if (ends[0] > ends[1]).any():
                bound = cutoff
                break
            lower, upper = ends
        if not cuts and bound == before.bound:
            return before, b""
        chosen = multipliers if cuts else multipliers[[np.argmax(proof.value)]]
        return Reduced(bound, lower, upper), self.combination(chosen).step(cuts=cuts)


def _cut(ends: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """An end that stays is not claimed, since the checker's may lie a rounding outside."""
    return np.where(ends == (lower, upper), [[-np.inf], [np.inf]], ends)


class _NoPolisher(Polisher):
    """The point is given."""

    def propose(self, value: float, t: np.ndarray) -> None:
        pass

    def is_due(self, sweeps: int = 1) -> bool:
        return False

    def follow_lp(self, relaxed: Relaxed, bound: float) -> None:
        pass


@dataclasses.dataclass(frozen=True)
class _Lp(Lp):
    def tightened(self, search: Search, form: Form, rectangle: Reduced, relaxed: Relaxed) -> Reduced:
        scribe, multipliers = search.scribe, relaxed.multipliers[None]
        if relaxed.mu[0] == 1:
            rectangle, step = scribe.reduced(rectangle, multipliers, search.cutoff, 1)
            scribe.recorder.note(step)
        elif lagrangian(scribe.form, *rectangle[1:], multipliers, np.zeros((1, 1))).value[0] > 0:
            scribe.recorder.note(scribe.combination(multipliers, 0.0).step())
            return rectangle._replace(bound=np.inf)
        return rectangle


class _Sweeper(Sweeper):
    """It asks for one sweep at a time, since a kernel returns only the last multipliers."""

    most_sweeps = 1

    def sweep(
        self, nodes: Sequence[Node], warm_starts: Sequence[np.ndarray | None]
    ) -> list[tuple[Swept, Report]]:
        """The kernel's word on each node, with only the bound and the ends that a step can show."""
        found = []
        for i, (node, (swept, report)) in enumerate(
            zip(nodes, super().sweep(nodes, warm_starts), strict=True)
        ):
            after, step = self._proved(node.rectangle._replace(bound=-np.inf), i)
            swept = swept._replace(bound=after.bound, lower=after.lower, upper=after.upper)
            point = np.clip(swept.point, after.lower, after.upper)
            if not after.lower[j := int(swept.coordinate)] < swept.position < after.upper[j]:
                swept = swept._replace(position=float(self._search.subproblem.form.atom.split(*after[1:])[j]))
            found.append(
                (
                    swept,
                    report._replace(
                        bound=after.bound, box=node.with_rectangle(after), point=point, steps=step
                    ),
                )
            )
        return found

    def _run(self, packed: np.ndarray, starts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        self._results = super()._run(packed, starts)
        return self._results

    def _unpadded(self, multipliers: np.ndarray) -> np.ndarray:
        form, first = self._search.subproblem.form, len(self._plan.data.form.offset)
        return np.hstack(
            [multipliers[:, : len(form.offset)], multipliers[:, first : first + len(form.row_lower)]]
        )

    def _proved(self, before: Reduced, i: int) -> tuple[Reduced, bytes]:
        data, search = self._plan.data, self._search
        multipliers, _ = sets_of(data, iterate_layout(data.form).unpack(self._results[1][i]))
        return search.scribe.reduced(before, self._unpadded(multipliers), search.cutoff, REDUCTIONS)


class _LiftedSweeper(_Sweeper):
    """The checker wants one set to close a whole slab, so each end takes the set that cuts deepest."""

    def _run(self, packed: np.ndarray, starts: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        room = np.zeros(
            (len(packed), len(self._plan.data.faces), multipliers_layout(self._plan.data.form).width)
        )
        self._results = self._search.kernels.run(self._kernel, packed, starts, room)
        return self._results[:2]

    def _proved(self, before: Reduced, i: int) -> tuple[Reduced, bytes]:
        """By the lifted bound."""
        scribe, cutoff, (_, lower, upper) = self._search.scribe, self._search.cutoff, before
        n, p, units = len(scribe.form.cost), len(lower), scribe.chart.units
        rows, kappa, lam, centre = multipliers_layout(self._plan.data.form).unpack(self._results[2][i])
        given = lifted.Multipliers(self._unpadded(rows), kappa[:, :p], lam[:, :n], centre[:, :p])
        lagrangians = lifted.lagrangians_of(scribe.form, lower, upper, given)
        grid, left, right = lines = lifted.lines_of(scribe.form, before, lagrangians)
        values, level = lifted.values_and_levels(scribe.form, lagrangians, lines, cutoff)
        if (bound := float(values.max())) == -np.inf:
            return before, b""
        depths = np.array(
            [
                _depth(grid, left, right, level),
                _depth(-grid[::-1], right[:, ::-1], left[:, ::-1], level),
            ]
        )
        ends = np.array([[1.0], [-1.0]]) * depths.max(axis=1)
        is_cut = (ends != (lower, upper)) & (bound < cutoff)
        chosen = np.unique(np.append(depths.argmax(axis=1)[is_cut], values.argmax()))
        combination = scribe.combination(np.hstack([lagrangians.w[chosen], given.rows[chosen, p:]]))
        reals = (
            lagrangians.kappa[chosen] / units[scribe.t] ** 2,
            given.lam[chosen] / units[:n] ** 2,
            lagrangians.x_centre[chosen] * units[:n],
        )
        step = combination.step(
            b"l", reals=reals, cuts=[_cut(ends, lower, upper) * units[scribe.t]] if is_cut.any() else []
        )
        is_closed = bound >= cutoff or (ends[0] > ends[1]).any()
        return (before._replace(bound=max(bound, cutoff)) if is_closed else Reduced(bound, *ends)), step


def _depth(grid: np.ndarray, near: np.ndarray, far: np.ndarray, level: np.ndarray) -> np.ndarray:
    """(sets, p): how far from the start of the grid each set's lines stay above its level."""
    shares = lifted.share_above(near, far, level)
    is_reached = (
        np.cumprod(np.concatenate([np.ones_like(shares[:, :1]), shares[:, :-1] == 1], axis=1), axis=1) > 0
    )
    ends = np.minimum(moved_inward(grid[:-1], shares * (grid[1:] - grid[:-1])), grid[1:])
    return np.where(is_reached, ends, -np.inf).max(axis=1)


@dataclasses.dataclass(frozen=True)
class _Sweeps(Sweeps):
    def _sweeper(self, search: Search, root: Box) -> Sweeper | None:
        x, multipliers = search.incumbent.x, search.polisher.multipliers
        return _Sweeper(
            search,
            with_chords(search.subproblem, search.scribe.form, x, multipliers, self.most_faces, self.stall),
            root.x,
        )


@dataclasses.dataclass(frozen=True)
class _Lifted(Lifted):
    def _sweeper(self, search: Search, state: Lifting) -> Sweeper | None:
        """No row becomes a coordinate here. A fixed variable would need an infinite multiplier."""
        root = state.root
        if not self.is_boxed(search.subproblem, root) or (root.x.lower == root.x.upper).any():
            return None
        plan: Plan = self._plan(search.subproblem, padded_form(search.scribe.form))
        return _LiftedSweeper(search, plan._replace(stages=lifted_sweep_with_multipliers), root.x)


@dataclasses.dataclass(frozen=True)
class _Shor(Shor):
    """Its cuts and its λ·(1 − z²) become triples."""

    only_bounds: bool = True

    def is_due(self, search: Search, splits: int) -> bool:
        form = search.scribe.form
        return super().is_due(search, splits) and max(-form.x_lower.min(), form.x_upper.max()) <= FAR

    def _report(
        self,
        search: Search,
        state: Setup,
        node: Node,
        prepared: Prepared,
        vectors: np.ndarray,
        weights: np.ndarray,
    ) -> Report:
        report = super()._report(search, state, node, prepared, vectors, weights)
        if not report.bound > node.bound:
            return report
        return report._replace(
            steps=self._step(search.scribe, state, prepared, np.maximum(weights, 0), report.evidence)
        )

    def _step(
        self, scribe: Scribe, state: Setup, prepared: Prepared, weights: np.ndarray, found: Paraboloid
    ) -> bytes:
        """Each entry of u = (1, z, slacks) is a multiple of a column less a centre."""
        (lower, upper), homogeneous, cuts, *_ = prepared
        chart, form, n, is_free = scribe.chart, scribe.form, len(lower), lower < upper
        is_side = np.isfinite(np.append(form.row_upper, form.row_lower))
        rows = np.tile(scribe.rows[1 + len(scribe.t) :], 2)[is_side]
        factors = (np.repeat([1.0, -1.0], len(form.row_upper))[is_side]) * chart.factors[rows]
        columns = np.concatenate([[ONE], chart.columns[:n], chart.sums[rows]])
        centres = np.concatenate([[0.0], homogeneous.centre * chart.units[:n], state.f.limits / factors])
        scales = np.concatenate([[1.0], 1 / chart.units[:n], -factors]) / homogeneous.units
        scales = np.where(np.concatenate([[True], is_free, homogeneous.slacks.any(axis=1)]), scales, 0.0)

        used = np.flatnonzero(weights * cuts.signs.any(axis=0))
        corners = np.array(
            [*np.divmod(cuts.entries[0, used], len(columns)), cuts.entries[1, used] % len(columns)]
        )
        coefficients = (
            weights[used]
            * cuts.signs[[0, 2, 1]][:, used]
            * scales[corners]
            * np.roll(scales[corners], -1, axis=0)
        )
        free, zeros, point = 1 + np.flatnonzero(is_free), np.zeros(is_free.sum()), homogeneous.centre.copy()
        point[is_free] += found.centre * homogeneous.units[free]
        ends = np.array([lower, upper])[:, is_free] * chart.units[free - 1]
        unfolding = steps.Unfolding(
            chart.columns[scribe.z],
            form.on_z[0] / chart.units[scribe.z],
            steps.Triples(
                np.hstack([columns[corners], [columns[free], columns[free], 0 * free]]),
                np.hstack([coefficients, [-found.lam * scales[free] ** 2, zeros, zeros]]),
                np.hstack([centres[corners], [*ends, zeros]]),
            ),
            point * chart.units[:n],
        )
        return unfolding.step(steps.Combination(chart.sums[:1], chart.factors[None, :1]))


def search_of(context: RecordedContext, box: np.ndarray, given: np.ndarray) -> tuple[Search, Method]:
    """For a form with one atom on each t, whose x have finite ends in the box. The user's are `given`."""
    form, n = context.form, context.form.n
    [operation] = form.operations
    assert isinstance(operation, Unary)
    t, z, stated = operation.arguments[0], operation.outputs, np.flatnonzero(form.roles == Role.STATED)
    defining = len(form.roles) - len(form.definitions.d) + t - n
    A = form.matrix.only(form.matrix.columns < n)
    matrix = Entries(*A.lists(), (A.shape[0], n)).matrix()
    region = Region(
        matrix[stated], form.row_lower[stated], form.row_upper[stated], given[0], given[1], context.budget
    )
    block = Block(
        operation.atom,
        matrix[defining],
        abs(matrix[defining]),
        form.definitions.d[t - n],
        Ends(*box[:, t]),
        form.cost[None, z],
    )
    subproblem = Subproblem(region, [block], np.array([form.constant]), form.margin, form.cost[:n])
    root = Box(Ends(*box[:, :n]), Ends(*box[:, t]))
    literal = subproblem.form.within(root.x)._replace(magnitudes=None)
    scribe = Scribe(context.recorder, literal, context.chart, t, z, np.concatenate([[0], defining, stated]))
    polisher = _NoPolisher(subproblem, context.incumbent)
    point = None if context.incumbent.x is None else subproblem.coordinates(context.incumbent.x)
    if point is not None and subproblem.concave.any():
        polisher.descend(point)
    bounders = _Lifted(unless=Shor()), _Sweeps(), _Lp()
    method, kernels = (
        Method(bounders, lambda *_: Node(root, point=point), _Shor(), refines=False),
        context.kernels,
    )
    if RecordedBoxes().suits(subproblem):
        method = dataclasses.replace(method, bounders=(RecordedBoxes(),))
        kernels = kernels._replace(batch_size=RecordedBoxes.round_size)
    return Search(subproblem, context.incumbent, polisher, kernels, scribe), method
