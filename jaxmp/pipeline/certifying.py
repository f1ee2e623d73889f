"""A second search, which proves a solve's cut-off again in steps that the checker can follow."""

import dataclasses
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import FAR, PRUNING_SHARE
from jaxmp.form.factorable.form import Role
from jaxmp.form.table import LARGE, Operator, Uncertifiable
from jaxmp.lowering.exact.derivation import MOST_UNFOLDED, Derivations
from jaxmp.lowering.exact.factorable import Known, Lowered, lowered
from jaxmp.lowering.exact.implied_rows import cycle_rows, multiplied_rows
from jaxmp.lowering.exact.squares import in_blocks, in_squares
from jaxmp.lowering.exact.statement import Goal, Row, exact_statement
from jaxmp.lowering.scaling import scale
from jaxmp.lowering.squares import floor_for
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem, has_formulas, is_polyhedral
from jaxmp.result import Result
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.node import Node
from jaxmp.search.race import Race
from jaxmp.search.recording import rectangles, steps
from jaxmp.search.recording.extent import finite_root, probed
from jaxmp.search.recording.recorder import Place, Recorder
from jaxmp.search.recording.spatial import RECORDED, RecordedContext, odd_cycles
from jaxmp.search.spatial.context import as_box
from jaxmp.search.tree import Tree

_PATIENCE = 100  # rounds without any bound, after which an open region is given up
_NEGATIVE_FACTOR = 1e-10  # of its terms: a tenth of what the checker lets pass
_MOST_PROBED = 12  # coordinates whose ends get LPs, if no kernel will find them
_PROBING_SLACK = 1e-3  # in scaled units: a root that is so much wider costs nothing
_TINY_VARIABLES = 6  # with no more, the first nodes get no sweeps
_MARGIN, _OPEN_MARGIN = (
    (1 - PRUNING_SHARE) / 2,
    1e-9,
)  # of the allowed gap, and of a bound short of the cut-off
_FLOOR_SHARE = 0.25  # since the first search may have had other units


class Target(NamedTuple):
    """The point that is to be proved optimal. Values are for minimising, and in logarithms for a product."""

    x: np.ndarray | None
    value: float  # +∞ without a point
    unit: float  # which the gap is relative to
    tol: float

    @property
    def allowance(self) -> float:
        return self.tol * self.unit

    @property
    def cutoff(self) -> float:
        return self.value - PRUNING_SHARE * self.allowance


class _Closed(Exception):
    """The root has no point under the cut-off."""


class _Given(Incumbent):
    """It never changes."""

    def offer(self, x: np.ndarray, slack: float = 0.0) -> float:
        return np.inf


@dataclasses.dataclass
class _Root:
    """A form, and its box as far as it is proved."""

    search: RecordedContext
    lowered: Lowered
    box: np.ndarray


class Prover:
    """At any time, the steps from `start` and then from `root` prove the `bound`."""

    def __init__(
        self, problem: Problem, result: Result, options: Options, kernels: Kernels, recorder: Recorder
    ) -> None:
        self._problem, self._kernels, self._recorder = problem, kernels, recorder
        self._memory_limit, self.exact = options.memory_limit, exact_statement(problem)
        self.start, self.root, self.bound = Place(), Place(), -np.inf
        self._known: Known = dict(enumerate(self.exact.bounds.T, 1))
        self._has_begun, self._units = False, np.ones(len(problem.bounds))
        if not (is_crossed := (self.exact.bounds[0] > self.exact.bounds[1]).any()):
            scaling, _ = scale(problem, Budget(), tighten=False)
            self._units = np.where((units := np.maximum(scaling.unit, np.abs(scaling.shift))) > 0, units, 1.0)
        self._is_crossed, self.target = is_crossed, self._target_for(result, options.search_tol)

    @property
    def claim(self) -> float:
        """A little behind the bound, so that the checker's own rounding cannot undo a step."""
        is_open = -np.inf < self.bound < self.target.cutoff
        return (
            self.bound
            - _MARGIN * self.target.allowance
            - (_OPEN_MARGIN * abs(self.bound) if is_open else 0.0)
        )

    def run(self) -> None:
        """Up to the cut-off. Raises `Stop` at a limit, and `Uncertifiable` if it cannot get there."""
        try:
            if self._is_crossed:
                raise _Closed
            self._show_signs()
            self._recorder.keep(self.start, steps.SIGNS + steps.propagation(2))
            self._has_begun = True
            if self.target.cutoff > -np.inf:
                self._search()
        except _Closed:
            self._recorder.keep(self.start)
            self._has_begun, self.bound = True, self.target.cutoff

    def write(self, file: BinaryIO) -> None:
        if not self._has_begun:
            raise Uncertifiable("a limit was reached before the factors were shown to keep their signs")
        head = steps.claim(self._problem.sign * self.claim, self.target.x) + steps.definitions(
            self.exact.table
        )
        self._recorder.write(file, head, self.start, self.root)

    def _target_for(self, result: Result, tol: float) -> Target:
        """A result does not hold the floor of its gap, so that is taken from the gap, or from the costs."""
        problem, is_product = self._problem, self._problem.objective.is_logarithmic
        if np.isnan(result.x).any():
            return Target(None, np.inf, 1.0, tol)
        value = float(problem.sign * (result.log_fun if is_product else result.fun))
        if not value < np.inf or np.abs(result.x).max() > LARGE:
            raise Uncertifiable("the best point is huge, or the objective has no finite logarithm there")
        if has_formulas(problem) and not self._is_in_range(result.x):
            raise Uncertifiable("the best point is so near a pole that its numbers are out of range")
        if is_product or abs(value) >= 1:
            return Target(result.x, value, 1.0 if is_product else abs(value), tol)
        form = lowered(self.exact.table, self.exact.goal, [], self._known, self._units).form
        floor = _FLOOR_SHARE * floor_for(np.max(np.abs(form.cost) * np.minimum(form.box[1] - form.box[0], 1)))
        if (distance := abs(result.fun - result.bound)) > _OPEN_MARGIN * abs(
            value
        ) and 0 < result.gap < np.inf:
            floor = min(distance / result.gap, 1.0)
        return Target(result.x, value, max(abs(value), float(floor)), tol)

    def _is_in_range(self, x: np.ndarray) -> bool:
        """Whether each operation is finite at x for the checker. Only a product's factor may be 0."""
        table, factors = self.exact.table, {each.column for each in self.exact.factors}
        return all(
            abs(value) < LARGE or column.operands[0] in factors
            for column, value in zip(table.columns, table.values(x), strict=True)
            if column.operator > Operator.SUM
        )

    def _show_signs(self) -> None:
        """From the polyhedron alone. The factors' sum is its objective, so that the form has them all."""
        if not (factors := self.exact.factors):
            return
        table, least = self.exact.table, np.array([each.lower for each in factors])
        goal = Goal(table.sum({each.column: 1.0 for each in factors}), 1.0)
        root = self._bare_root(goal, self.exact.polyhedron, self.target._replace(value=np.inf))
        self._narrow(root, root.search.narrowed(root.box, 2))
        places = {column: place for place, column in enumerate(root.lowered.chart.columns.tolist())}
        t, wanted = [places[each.column] for each in factors], np.zeros(root.box.shape, bool)
        if (root.box[0, t] < least).any():
            self._narrow(root, finite_root(root.search, root.box))
            wanted[0, t] = root.box[0, t] <= 0
            self._narrow(root, probed(root.search, root.box, wanted, _NEGATIVE_FACTOR))
        for column, lower, *_ in factors:
            own = table.columns[column]
            terms = zip(own.operands, own.weights, strict=True) if column > table.n else [(column, 1.0)]
            size = sum(abs(weight) * min(np.abs(self._known.get(j, 1.0)).max(), 1) for j, weight in terms)
            if self._known[column][0] < (lower or -_NEGATIVE_FACTOR * size):
                raise Uncertifiable("the linear rows and the bounds cannot be shown to keep a factor's sign")

    def _search(self) -> None:
        """A product or a quadratic over a polytope gets rectangles, and all else the factorable search."""
        table, _, polyhedron, constraints, _, goal = self.exact
        rows, target = polyhedron + constraints, self.target
        root = self._root(goal, rows)
        if not root.lowered.has_all and not (root := self._root(goal, rows)).lowered.has_all:
            raise Uncertifiable("the base of a negative power cannot be shown to be positive")
        work, has_coordinates = Derivations(table, root.lowered, root.box), False
        if is_polyhedral(self._problem) and root.search.form.operations:
            has_coordinates = self._problem.objective.is_logarithmic
            if (
                not has_coordinates
                and table.n < MOST_UNFOLDED
                and (new := in_squares(work, goal, target.allowance))
            ):
                root, has_coordinates = self._root(goal := new, rows, work.steps), True
                work = Derivations(table, root.lowered, root.box)
        if has_coordinates and root.search.form.operations and np.isfinite(self._x()).all():
            return self._search_rectangles(root)
        implied = list(multiplied_rows(work, polyhedron, len(rows)))
        goal, rows = in_blocks(
            work, goal, rows, target.allowance, root.search.incumbent.x, self._kernels.budget
        )
        root = self._root(goal, rows + implied, work.steps) if work.steps else root
        work = Derivations(table, root.lowered, root.box)
        implied += cycle_rows(work, *odd_cycles(root.search, root.box))
        self._search_boxes(self._root(goal, rows + implied, work.steps) if work.steps else root)

    def _search_rectangles(self, root: _Root) -> None:
        """LPs first find the ends that the kernels could not."""
        form, units = root.search.form, root.lowered.chart.units[: root.search.form.n]
        t, wanted = form.operations[0].arguments[0], np.zeros(root.box.shape, bool)
        wanted[:, t] = (np.abs(root.box[:, t]) > FAR) | (len(t) <= _MOST_PROBED and form.n <= _TINY_VARIABLES)
        wanted[0, t] |= self._problem.objective.is_logarithmic & (root.box[0, t] <= 0)
        if wanted.any():
            self._narrow(root, probed(root.search, root.box, wanted, _PROBING_SLACK))
            self._narrow(root, root.search.narrowed(root.box, 3))
        search, method = rectangles.search_of(root.search, root.box, self.exact.bounds / units)
        self._recorder.keep(self.start)
        race = Race(search, method, -np.inf, self._memory_limit)
        while not race.is_finished():
            try:
                race.step()
            finally:
                self.root, self.bound = race.leader.place, race.leader.bound
        self._require_the_cutoff(root)

    def _search_boxes(self, root: _Root) -> None:
        """An open region that stays without any bound is given up."""
        search, patience = root.search, _PATIENCE
        bounders = [bounder for bounder in RECORDED if bounder.suits(search)]
        tree = Tree(
            search,
            bounders,
            [Node(as_box(root.box))],
            self._kernels.batch_size,
            self._memory_limit,
            plunges=True,
        )
        while not tree.is_finished() and patience:
            try:
                tree.step()
            finally:
                self.root, self.bound = tree.place, tree.bound
            patience -= tree.bound == -np.inf
        self._require_the_cutoff(root)

    def _require_the_cutoff(self, root: _Root) -> None:
        if self.bound >= self.target.cutoff:
            return
        for j in np.flatnonzero(np.isinf(self._x()).any(axis=0)):
            raise Uncertifiable(f"no finite range can be proved for x[{j}]; give it bounds")
        if np.isinf(root.box).any():
            raise Uncertifiable("a formula has a pole in the region, or no finite range")
        raise Uncertifiable(
            "rounding keeps the recorded search from closing the gap; raise tol, or rescale the data"
        )

    def _root(self, goal: Goal, rows: list[Row], derivation: bytes = b"") -> _Root:
        """The form of these rows, whose limits may need a derivation, with all the ends that it can get."""
        self._recorder.note(derivation + steps.propagation(2 * bool(derivation)))
        root = self._bare_root(goal, rows, self.target)
        self._narrow(root, finite_root(root.search, root.box))
        return root

    def _bare_root(self, goal: Goal, rows: list[Row], target: Target) -> _Root:
        form, chart, _ = found = lowered(self.exact.table, goal, rows, self._known, self._units)
        is_constant = (form.matrix.by_row(None) == 0) & (form.roles != Role.OBJECTIVE)
        if (form.row_lower > np.where(is_constant, 0, form.row_upper)).any() or (
            form.row_upper[is_constant] < 0
        ).any():
            self._recorder.note(steps.propagation(1))
            raise _Closed
        incumbent = _Given(form, lambda value, x: target.allowance, target.cutoff)
        incumbent.x = None if target.x is None else target.x / chart.units[: form.n]
        incumbent.value = target.value
        return _Root(RecordedContext(form, chart, incumbent, self._kernels, self._recorder), found, form.box)

    def _narrow(self, root: _Root, box: np.ndarray | None) -> None:
        if box is None:
            raise _Closed
        self._recorder.keep(self.start)
        root.box, inputs, chart = box, root.search.form.inputs, root.lowered.chart
        self._known |= zip(chart.columns[:inputs].tolist(), (box * chart.units).T[:inputs], strict=True)

    def _x(self) -> np.ndarray:
        return np.array([self._known[j] for j in range(1, 1 + self.exact.table.n)]).T
