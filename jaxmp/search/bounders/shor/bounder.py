"""A search for quadratics that branches on x, with the bound of `kernels.shor`. Its nodes are boxes of x."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.layout import Layout
from jaxmp.form.form import ImageProblem
from jaxmp.search.bounders.shor.ascent import STEPS, UPDATES, ascend, extended, setting_for
from jaxmp.search.bounders.shor.bound import certify, lagrangian_of
from jaxmp.search.bounders.shor.cuts import Catalogue, Cuts
from jaxmp.search.bounders.shor.form import Form, fixed_by_slopes, form_on, quadratic_of
from jaxmp.search.bounders.shor.reduction import narrowed
from jaxmp.search.frontier import Node, Split
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.strategy import Rounds, Strategy
from jaxmp.search.subproblem import Subproblem

_MOST_VARIABLES, _MOST_SIDES = 150, 200  # beyond these, looking through all the cuts takes too long
_LEAST_CONCAVE = 5  # directions; fewer make a small tree of their own
_RANK = 16  # of the relaxation's matrix. With 12 the bound stalls under rows
_CUTS_PER_VARIABLE = 50  # and per slack. The pool is full only where the relaxation is about exact
_KICK = 2e-3  # of the noise, so that directions that have died out can grow again
_FIRST_PENALTY, _PENALTY_CHANGE, _PENALTY_RANGE = 0.05, 1.4, (1e-3, 1e2)
_PROGRESS = 0.8  # of the gap: a box whose bound leaves more has stalled in that round
_PATIENCE = 1  # stalls before a split
_END_ZONE = 0.2  # of an edge, in which it is not split
_LEAST_SPREAD = 1e-3  # so that the widest edge is split where no variable has a spread
_NUMPY_SECONDS, _NUMPY_SECONDS_PER_CUT = 4e-5, 3e-8  # in a step


def suits_shor(subproblem: Subproblem) -> bool:
    image = subproblem.image
    sides = np.isfinite(image.row_lower).sum() + np.isfinite(image.row_upper).sum()
    is_small = 2 <= len(image.linear) <= _MOST_VARIABLES and sides <= _MOST_SIDES
    is_polyhedral = subproblem.steps is None and not subproblem.constrained
    return bool(
        is_small and is_polyhedral and image.square.all() and subproblem.concave.sum() >= _LEAST_CONCAVE
    )


class Carried(NamedTuple):
    """What a box hands on to its next round, or to its halves."""

    vectors: Array  # (1 + n, rank)
    weights: Array  # (pool,)
    numbers: Array  # (pool,): of the cuts in the catalogue
    centre: Array  # (n,): this and the next are of the `Form` that the vectors and weights are for
    units: Array  # (1 + n + sides,)
    mark: Array  # the bound when it last made progress
    penalty: Array  # of the augmented Lagrangian


class Shor(Strategy):
    """A box is bounded again, with new cuts, for as long as its bound makes progress. It needs no LP."""

    def __init__(
        self,
        subproblem: Subproblem,
        image: ImageProblem,
        incumbent: Incumbent,
        polisher: Polisher,
        rounds: Rounds,
    ) -> None:
        """`image` is the subproblem's, with a finite box."""
        super().__init__(subproblem, incumbent, rounds)
        self._polisher, self._box, self._f = polisher, (image.x_lower, image.x_upper), quadratic_of(image)
        n, sides = len(image.linear), len(self._f.limits)
        self._catalogue, pool = Catalogue(n, sides), _CUTS_PER_VARIABLE * (n + sides)
        self._layout = Layout(Carried((1 + n, _RANK), (pool,), (pool,), (n,), (1 + n + sides,), (), ()))
        self._noise = np.random.default_rng(0).standard_normal((1 + n, _RANK)) / np.sqrt(_RANK)
        seconds = UPDATES * STEPS * (_NUMPY_SECONDS + _NUMPY_SECONDS_PER_CUT * pool)
        self._kernel = rounds.kernel(ascend, np.append(True, self._f.is_binary), seconds=seconds)

    def root(self) -> Node:
        carried = np.zeros(self._layout.width)
        first = self._layout.unpack(carried)
        first.mark[...], first.penalty[...] = -np.inf, _FIRST_PENALTY
        return Node(*self._box, carried=carried)

    def screen(self, nodes: list[Node]) -> list[Node]:
        nodes = [node for node in nodes if node.bound < self.incumbent.cutoff]
        if nodes:
            forms, cuts, rows = zip(*map(self._prepare, nodes), strict=True)
            results = self.rounds.run(self._kernel, *zip(*rows, strict=True))
            for node, form, each, vectors, weights in zip(nodes, forms, cuts, *results[:2], strict=True):
                self._conclude(node, form, each, vectors, weights)
        return []

    def polish(self) -> None:
        self._polisher.follow_up()

    def _prepare(self, node: Node) -> tuple[Form, Cuts, tuple[np.ndarray, ...]]:
        """Fix what optimality allows, renew the pool, and lay out the kernel's arguments."""
        node.lower, node.upper = fixed_by_slopes(self._f, *self._rounded(node.lower, node.upper))
        form, node.carried = form_on(self._f, node.lower, node.upper), node.carried.copy()
        carried = self._layout.unpack(node.carried)
        vectors, weights, numbers = carried.vectors, carried.weights, carried.numbers
        if vectors.any():
            _restate(carried, self._catalogue.cuts(numbers.astype(int)), form)
            u = extended(form.slacks, vectors)
            is_used = np.concatenate([[True], node.lower < node.upper, form.slacks.any(axis=1)])
            numbers[:], weights[:] = self._catalogue.renewed(numbers.astype(int), weights, u @ u.T, is_used)
        else:
            vectors[:] = self._noise
        carried.centre[:], carried.units[:] = form.centre, form.units
        if node.stalls:
            vectors += _KICK * self._noise
        cuts = self._catalogue.cuts(numbers.astype(int))
        setting = setting_for(form.matrix, form.slacks, cuts, float(carried.penalty))
        return form, cuts, (vectors, weights, *setting)

    def _rounded(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A variable that may be taken to lie on a bound, and has lost one of them, gets the other."""
        (least, most), is_binary = self._box, self._f.is_binary
        return np.where(is_binary & (lower > least), most, lower), np.where(
            is_binary & (upper < most), least, upper
        )

    def _conclude(self, node: Node, form: Form, cuts: Cuts, vectors: np.ndarray, weights: np.ndarray) -> None:
        """Take on the bound, try the relaxation's point, shrink the box, and decide whether to split."""
        carried, lagrangian = self._layout.unpack(node.carried), lagrangian_of(form, cuts, weights)
        certificate = certify(lagrangian, vectors, node.lower < node.upper, self._f.is_binary)
        bound = certificate.value
        node.bound, node.split = max(node.bound, bound), None
        if bound > -np.inf:
            # A higher penalty holds the cuts better, but leaves the vectors further from their minimum.
            u = extended(form.slacks, vectors)
            violation = weights @ np.abs(cuts.values(u @ u.T))
            shortfall = lagrangian.constant + np.vdot(lagrangian.matrix @ vectors, vectors) - bound
            change = _PENALTY_CHANGE if shortfall < violation else 1 / _PENALTY_CHANGE
            carried.penalty[...] = np.clip(change * carried.penalty, *_PENALTY_RANGE)
            carried.vectors[:], carried.weights[:] = vectors, weights
        z = np.clip(carried.vectors[1:] @ carried.vectors[0], -1, 1)
        x = (node.lower + node.upper + z * (node.upper - node.lower)) / 2
        if node.bound < self.incumbent.cutoff:
            self._try(x)

        cutoff = self.incumbent.cutoff
        if len(certificate.lam) and node.bound < cutoff:
            node.lower, node.upper = self._rounded(*narrowed(certificate, node.lower, node.upper, cutoff))
        if (node.lower > node.upper).any():
            node.bound = cutoff
        elif cutoff - bound < _PROGRESS * (cutoff - carried.mark):
            carried.mark[...], node.stalls = bound, 0
        elif node.stalls < _PATIENCE:
            node.stalls += 1
        else:
            carried.mark[...] = -np.inf
            _choose_split(node, form, carried.vectors, z, x)

    def _try(self, x: np.ndarray) -> None:
        """Propose a descent from x, which need not be feasible."""
        t = self.subproblem.coordinates(x)
        value = self.subproblem.values(x, t)[0]
        if value < self.incumbent.cutoff or self._polisher.is_due():
            self._polisher.propose(value, t)


def _restate(carried: Carried, cuts: Cuts, form: Form) -> None:
    """Rewrite the vectors and weights in the z of a smaller box, so that they say about the same of x."""
    vectors, n = carried.vectors, len(form.centre)
    has_units = (carried.units > 0) & (form.units > 0)
    ratios = np.where(has_units, form.units / carried.units, 1.0)
    shifts = np.where(has_units[1 : 1 + n], (form.centre - carried.centre) / carried.units[1 : 1 + n], 0.0)
    vectors[1:] = (vectors[1:] - np.outer(shifts, vectors[0])) / ratios[1 : 1 + n, None]
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)
    carried.weights[:] *= np.outer(ratios, ratios).ravel()[cuts.entries].min(axis=0)


def _choose_split(node: Node, form: Form, vectors: np.ndarray, z: np.ndarray, x: np.ndarray) -> None:
    """The variable whose spread is worth most in the objective. `z` and `x` are the relaxation's point."""
    spread = np.sqrt(np.maximum((vectors[1:] ** 2).sum(axis=1) - z**2, 0)) + _LEAST_SPREAD
    j = int(np.argmax(np.where(node.lower < node.upper, spread * (np.abs(form.matrix[1:, 1:]) @ spread), -1)))
    zone = _END_ZONE * (node.upper[j] - node.lower[j])
    position = float(np.clip(x[j], node.lower[j] + zone, node.upper[j] - zone))
    node.split, node.stuck = Split(j, position), not node.lower[j] < position < node.upper[j]
