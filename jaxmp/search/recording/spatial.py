"""The search of a factorable form for a given cut-off, which notes each proof as a step."""

import sys

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.lazy import cached_property
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.form.bound import signed
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.cycles import unit_products
from jaxmp.form.factorable.form import Factorable
from jaxmp.form.factorable.propagation import box_of, is_worth_a_pass, reaches_of
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.relaxation import Proof, Relaxation
from jaxmp.form.table import Chart
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.node import Disjunction, Node, Split
from jaxmp.search.recording import steps
from jaxmp.search.recording.recorder import Recorder
from jaxmp.search.spatial.complementarity import EitherIsZero
from jaxmp.search.spatial.context import Context, as_box
from jaxmp.search.spatial.cuts import Cuts
from jaxmp.search.spatial.multipliers import Multipliers
from jaxmp.search.spatial.planes import Planes
from jaxmp.search.spatial.probing import Probing
from jaxmp.search.spatial.propagation import Propagation
from jaxmp.search.tree import Tree

RECORDED = (Propagation(most_alone=sys.maxsize), Multipliers(), Planes(), Probing())

_CAUTION = 8  # times the usual rounding margins, so that the checker's boxes stay within the search's


class RecordedContext(Context):
    """Its proofs excuse no reduced cost, and it seeks no points."""

    seeks_points = False

    def __init__(
        self, form: Factorable, chart: Chart, incumbent: Incumbent, kernels: Kernels, recorder: Recorder
    ) -> None:
        super().__init__(form, incumbent, kernels)
        self.chart, self.recorder, self.scribe = chart, recorder, self
        self.propagator = self.propagator._replace(rounding=_CAUTION * self.propagator.rounding)

    @cached_property
    def relaxation(self) -> "RecordedRelaxation":
        return RecordedRelaxation(self)

    def narrowed(self, box: np.ndarray, passes: int, ceiling: float | None = None) -> np.ndarray | None:
        """With another ceiling it only serves a heuristic."""
        if ceiling is not None:
            return super().narrowed(box, passes, ceiling)
        reaches, useful = reaches_of(box), 0
        for _ in range(passes):
            before, reaches = reaches, self.propagator.after_a_pass(reaches, self.ceiling)
            useful += bool((reaches < before).any())
            if not is_worth_a_pass(before, reaches):
                break
        self.recorder.note(steps.propagation(useful))
        return box_of(reaches)

    def as_step(self, split: Disjunction) -> tuple[bytes, list[Split]]:
        """With a split for each of its two pieces alone."""
        chart = self.chart
        if isinstance(split, EitherIsZero):
            [products] = [each for each in self.form.operations if isinstance(each, Bilinear)]
            [z] = products.outputs[np.all(np.array(split.factors) == products.arguments.T, axis=1)]
            return steps.zero_product(chart.columns[z]), [Split("x", j, ((0.0, 0.0),)) for j in split.factors]
        assert isinstance(split, Split)
        step = steps.division(chart.columns[split.entry], split.pieces[0][1] * chart.units[split.entry])
        return step, [split._replace(pieces=(piece,)) for piece in split.pieces]


class RecordedRelaxation(Relaxation):
    """It restates duals for the table."""

    def __init__(self, search: RecordedContext) -> None:
        """Find the operation behind each plane. That of a quotient u/v starts with u, and has its z next."""
        super().__init__(search.form)
        self._search, self._rounding = search, _CAUTION * self._rounding
        counts = [len(planes.columns) for planes in self._planes]
        self._is_product, is_quotient = (
            np.repeat([isinstance(each, kind) for each in search.form.operations], counts).astype(bool)
            for kind in (Bilinear | Quotient, Quotient)
        )
        self._outputs = search.chart.columns[np.where(is_quotient, *self.plane_columns.T[1::-1])]
        self._units = search.chart.units[self.plane_columns]

    def proof(self, rows: Polyhedron, cost: np.ndarray, duals: np.ndarray, far: float = np.inf) -> Proof:
        proof = super().proof(rows, cost, duals, np.inf)
        if cost is not self._search.cost:  # the checker takes that column's term out of a sum again
            ends = np.abs([rows.lower, rows.upper])
            proof = proof._replace(
                value=proof.value
                - self._rounding * np.abs(cost) @ np.where(ends < np.inf, ends, 0).max(axis=0)
            )
        if proof.value > -np.inf:
            self._search.recorder.note(self.combination(rows, duals[None], cost is self._search.cost).step())
        return proof

    def combination(self, rows: Polyhedron, duals: np.ndarray, has_objective: bool) -> steps.Combination:
        """For sets of duals (sets, rows). The cost of a probe stays behind as a coefficient."""
        chart, y = self._search.chart, signed(duals, rows.row_lower, rows.row_upper)
        on_sums = y[:, : len(chart.sums)] * chart.factors
        on_sums[:, 0] += has_objective * chart.factors[0]
        weights = -y[:, self.plane_rows]
        used = np.flatnonzero(weights.any(axis=0))
        places = rows.A.starts()[self.plane_rows][used, None] + np.arange(3)
        values = rows.A.values.take(places, mode="clip") / self._units[used]
        weights, is_product, outputs = weights[:, used], self._is_product[used], self._outputs[used]
        first, second, third = values[is_product].T
        corners = np.broadcast_arrays(weights[:, is_product] * first, -third / first, -second / first)
        slopes = weights[:, ~is_product] * values[~is_product, :2].T[:, None]
        return steps.Combination(
            chart.sums, on_sums, outputs[is_product], corners, outputs[~is_product], slopes
        )


def odd_cycles(search: RecordedContext, box: np.ndarray) -> tuple[Entries, np.ndarray]:
    """The cuts that a root without a record ends with, and their limits."""
    plain = Context(search.form, search.incumbent, search.kernels)
    plain.seeks_points = False
    if unit_products(search.form) is not None:
        Tree(plain, (Planes(), Cuts()), [Node(as_box(box))]).step()
    return plain.relaxation.cuts, plain.relaxation.cut_limits
