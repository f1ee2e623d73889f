"""method="auto": Lagrangian screening in the kernels, and HiGHS only for what that cannot settle."""

import numpy as np

from jaxmp.formulation.root import bound_variables
from jaxmp.kernels.reduction import tighten_closed_form
from jaxmp.kernels.screening import Report
from jaxmp.search.chord import Chord
from jaxmp.search.frontier import Node
from jaxmp.search.polygon import Polygon, suits_polygon
from jaxmp.search.screener import Screener, suits_ascent
from jaxmp.search.strategy import Steps
from jaxmp.tolerances import FAR

# A problem this small is usually done after a few LPs, in far less time than compiling a kernel takes.
_TINY_VARIABLES, _TINY_NODES = 6, 60
_PATIENCE = 3  # stalled sweeps before a node goes to HiGHS


class Auto(Chord):
    _screener: Screener | None = None
    _polygon: Polygon | None = None
    _planar = False
    _ascent_from = np.inf  # the node count at which the ascent takes over

    def root(self) -> Node:
        form = self.form
        tiny = len(form.region.lower) <= _TINY_VARIABLES
        self._planar = suits_polygon(form) and not tiny
        if suits_ascent(form) and not self._planar:
            self._ascent_from = self.effort.nodes + _TINY_NODES * tiny
        node = super().root()
        self._root = node.lower, node.upper
        if self._planar and np.isfinite(node.upper).all():
            self._polygon = Polygon(form, self.image, self.incumbent, node)
        return node

    def wanted_ends(self) -> np.ndarray:
        """Probes and cuts find the ends more cheaply than LPs do."""
        return super().wanted_ends() & (self.effort.nodes < self._ascent_from and not self._planar)

    def screen(self, nodes: list[Node]) -> Steps[None]:
        cutoff = self.incumbent.cutoff
        if self._screener is None and self.effort.nodes - len(nodes) >= self._ascent_from:
            self._start_ascent(nodes)
        climbing = []
        for node in nodes:
            node.needs_lp = True
            if node.bound >= cutoff or self._polygon is not None:
                continue
            if self._screener is not None and self._screener.accepts(node):
                climbing.append(node)
            else:
                self.narrow(node, *tighten_closed_form(self.image, node.lower, node.upper, cutoff))
        if self._screener is not None and climbing:
            for node, report in (yield from self._screener.sweep(climbing, cutoff)):
                if node.bound < cutoff:
                    self._decide(node, report)

    def relax(self, node: Node) -> None:
        if self._polygon is not None and not self._polygon.cut(node):
            self._polygon = None
        if self._polygon is None and node.bound < self.incumbent.cutoff:
            super().relax(node)

    def _start_ascent(self, nodes: list[Node]) -> None:
        """The ascent's multipliers bound nothing unless every variable is bounded."""
        if all(node.bound >= self.incumbent.cutoff for node in nodes):
            return
        self._ascent_from = np.inf
        image = self.image
        if max(-image.x_lower.min(), image.x_upper.max()) > FAR:
            image = self.image = bound_variables(self.form, *self._root, use_lps=True)
        if max(-image.x_lower.min(), image.x_upper.max()) <= 100 * FAR:
            x, multipliers = self.incumbent.x, self.polisher.multipliers
            self._screener = Screener(self.form, image, x, multipliers, self.batch_size)

    def _decide(self, node: Node, report: Report) -> None:
        """Sweep again, split, or ask HiGHS. A split helps only if the chords hold the bound down."""
        incumbent = self.incumbent
        gap = incumbent.cutoff - node.bound
        if report.value < incumbent.cutoff - 0.02 * gap and self.polisher.is_due():
            self.promise(report.value, node.point)
        converged = abs(report.relaxed - node.bound) <= 0.3 * gap
        explained = gap <= report.error
        node.coordinate, node.needs_lp = None, False
        node.stalls = 0 if report.shrinking else node.stalls + 1
        if incumbent.x is None or not np.isfinite(gap + report.relaxed):
            node.needs_lp = True
        elif report.error < incumbent.allowance:
            node.needs_lp = self.promising is None or node.stalls > 0
        elif not report.shrinking and converged and explained:
            node.coordinate, node.position = int(report.coordinate), report.position
        elif node.stalls > _PATIENCE:
            node.needs_lp = True
