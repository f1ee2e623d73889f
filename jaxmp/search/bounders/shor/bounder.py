"""A search for quadratics that branches on x, with the semidefinite bound. It needs no LP."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.layout import Layout
from jaxmp.form.atoms.square import Square
from jaxmp.form.form import Ends
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.shor.ascent import STEPS, UPDATES, ascend, extended, setting_for
from jaxmp.search.bounders.shor.bound import certify, lagrangian_of
from jaxmp.search.bounders.shor.cuts import Catalogue, Cuts
from jaxmp.search.bounders.shor.form import Expanded, Homogeneous, fixed_by_slopes, form_on, quadratic_of
from jaxmp.search.bounders.shor.reduction import narrowed
from jaxmp.search.bounders.sweeps.plan import can_sweep
from jaxmp.search.kernel_calls import Kernel
from jaxmp.search.node import Next, Node, Report, Split, split_at
from jaxmp.search.padding import VARIABLE_STEP, padded
from jaxmp.search.subproblem import Subproblem

_NUMPY_SECONDS, _NUMPY_SECONDS_PER_CUT = 4e-5, 3e-8  # in a step


class Carried(NamedTuple):
    """What a box hands on to its next round, or to its halves."""

    vectors: Array  # (1 + n, rank)
    weights: Array  # (pool,)
    numbers: Array  # (pool,): of the cuts in the catalogue
    centre: Array  # (n,): this and the next are of the `Homogeneous` that the vectors and weights are for
    units: Array  # (1 + n + sides,)
    mark: Array  # the bound when it last made progress
    penalty: Array  # of the augmented Lagrangian


class Setup(NamedTuple):
    f: Expanded
    root: Ends  # of x
    catalogue: Catalogue
    layout: Layout[Carried]
    noise: np.ndarray
    kernel: Kernel


class Prepared(NamedTuple):
    x: Ends
    form: Homogeneous
    cuts: Cuts
    packed: np.ndarray  # a `Carried`, which is this round's own
    stalls: int


@dataclasses.dataclass(frozen=True)
class Shor(Bounder[Setup]):
    """A finite box is bounded again, with new cuts, for as long as its bound makes progress."""

    name = "shor"
    most_variables: int = 150  # beyond this or the next, looking through all the cuts takes too long
    most_sides: int = 200
    least_concave: int = 5  # directions; fewer make a small tree of their own
    # The other tree's splits after which it joins in. In a box it is about exact; under rows it is not.
    splits_in_a_box: int = 3
    splits_under_rows: int = 300
    least_rank: int = 16  # of the relaxation's matrix. With 12 the bound stalls under rows
    variables_per_rank: int = 4  # with half of that rank, a dense QP in 125 variables takes thrice the nodes
    cuts_per_variable: int = 50  # and per slack. The pool is full only where the relaxation is about exact
    kick: float = 2e-3  # of the noise, so that directions that have died out can grow again
    first_penalty: float = 0.05
    penalty_change: float = 1.4
    penalty_range: tuple[float, float] = (1e-3, 1e2)
    progress: float = 0.8  # of the gap: a box whose bound leaves more has stalled in that round
    patience: int = 1  # stalls before a split
    end_zone: float = 0.2  # of an edge, in which it is not split
    least_spread: float = 1e-3  # so that the widest edge is split where no variable has a spread
    only_bounds: bool = False  # it neither fixes variables by optimality nor narrows a box

    def suits(self, subproblem: Subproblem) -> bool:
        form = subproblem.form
        sides = np.isfinite(form.row_lower).sum() + np.isfinite(form.row_upper).sum()
        is_small = (
            2 <= len(form.cost) <= self.most_variables and sides <= self.most_sides and can_sweep(subproblem)
        )
        is_quadratic = (
            np.all(form.atom.are(Square)) and subproblem.steps is None and not subproblem.constrained
        )
        return bool(is_small and is_quadratic and subproblem.concave.sum() >= self.least_concave)

    def is_due(self, search: Search, splits: int) -> bool:
        wait = self.splits_under_rows if len(search.subproblem.form.row_lower) else self.splits_in_a_box
        return splits >= wait and search.incumbent.x is not None

    def start(self, search: Search, root: Node) -> Setup:
        f = quadratic_of(search.subproblem.form.within(root.box.x))
        if self.only_bounds:
            f = f._replace(is_loose=np.zeros_like(f.is_loose), is_binary=np.zeros_like(f.is_loose))
        n, sides = len(f.linear), len(f.limits)
        pool = self.cuts_per_variable * (n + sides)
        rank = max(self.least_rank, padded(n // self.variables_per_rank, VARIABLE_STEP))
        layout = Layout(Carried((1 + n, rank), (pool,), (pool,), (n,), (1 + n + sides,), (), ()))
        noise = np.random.default_rng(0).standard_normal((1 + n, rank)) / np.sqrt(rank)
        seconds = UPDATES * STEPS * (_NUMPY_SECONDS + _NUMPY_SECONDS_PER_CUT * pool)
        kernel = search.kernels.new(ascend, np.append(True, f.is_binary), seconds=seconds)
        return Setup(f, root.box.x, Catalogue(n, sides), layout, noise, kernel)

    def bound(self, search: Search, state: Setup, nodes: Sequence[Node]) -> Iterable[Report]:
        prepared, rows = [self._prepared(state, node) for node in nodes], []
        for _, form, cuts, packed, _ in prepared:
            carried = state.layout.unpack(packed)
            setting = setting_for(form.matrix, form.slacks, cuts, float(carried.penalty))
            rows.append((carried.vectors, carried.weights, *setting))
        vectors, weights, *_ = search.kernels.run(state.kernel, *zip(*rows, strict=True))
        return (
            self._report(search, state, *each) for each in zip(nodes, prepared, vectors, weights, strict=True)
        )

    def _prepared(self, state: Setup, node: Node) -> Prepared:
        """Fix what optimality allows, and renew the pool of cuts."""
        x = Ends(*fixed_by_slopes(state.f, *_on_bounds(state, *node.box.x)))
        packed, stalls = self.recall(node, np.zeros(state.layout.width), 0)
        form, carried = form_on(state.f, *x), state.layout.unpack(packed := packed.copy())
        vectors, weights, numbers = carried.vectors, carried.weights, carried.numbers
        if vectors.any():
            _restate(carried, state.catalogue.cuts(numbers.astype(int)), form)
            u = extended(form.slacks, vectors)
            is_used = np.concatenate([[True], x.lower < x.upper, form.slacks.any(axis=1)])
            numbers[:], weights[:] = state.catalogue.renewed(numbers.astype(int), weights, u @ u.T, is_used)
        else:
            vectors[:], carried.mark[...], carried.penalty[...] = state.noise, -np.inf, self.first_penalty
        carried.centre[:], carried.units[:] = form.centre, form.units
        if stalls:
            vectors += self.kick * state.noise
        return Prepared(x, form, state.catalogue.cuts(numbers.astype(int)), packed, stalls)

    def _report(
        self,
        search: Search,
        state: Setup,
        node: Node,
        prepared: Prepared,
        vectors: np.ndarray,
        weights: np.ndarray,
    ) -> Report:
        """Prove the bound, try the relaxation's point, shrink the box, and decide whether to split."""
        (lower, upper), form, cuts, packed, stalls = prepared
        carried, lagrangian = state.layout.unpack(packed), lagrangian_of(form, cuts, weights)
        paraboloid = certify(lagrangian, vectors, lower < upper, state.f.is_binary)
        bound, cutoff = paraboloid.value, search.cutoff
        if max(node.bound, bound) >= cutoff:
            return Report(bound, evidence=paraboloid)
        if bound > -np.inf:
            # A higher penalty holds the cuts better, but leaves the vectors further from their minimum.
            u = extended(form.slacks, vectors)
            violation = weights @ np.abs(cuts.values(u @ u.T))
            shortfall = lagrangian.constant + np.vdot(lagrangian.matrix @ vectors, vectors) - bound
            change = self.penalty_change if shortfall < violation else 1 / self.penalty_change
            carried.penalty[...] = np.clip(change * carried.penalty, *self.penalty_range)
            carried.vectors[:], carried.weights[:] = vectors, weights
        z = np.clip(carried.vectors[1:] @ carried.vectors[0], -1, 1)
        point = (lower + upper + z * (upper - lower)) / 2
        t = search.subproblem.coordinates(point)
        if (value := search.subproblem.values(point, t)[0]) < cutoff or search.polisher.is_due():
            search.polisher.propose(value, t)
        if len(paraboloid.lam) and not self.only_bounds:
            lower, upper = _on_bounds(state, *narrowed(paraboloid, lower, upper, cutoff))
        if (lower > upper).any():
            return Report(cutoff, evidence=paraboloid)
        report = Report(
            bound, node.box._replace(x=Ends(lower, upper)), paraboloid, t, (packed, 0), Next.REPEAT
        )
        if cutoff - bound < self.progress * (cutoff - carried.mark):
            carried.mark[...] = bound
            return report
        if stalls < self.patience:
            return report._replace(memory=(packed, stalls + 1))
        carried.mark[...] = -np.inf
        return report._replace(
            next=Next.SPLIT, split=self._split(Ends(lower, upper), form, carried.vectors, z, point)
        )

    def _split(
        self, x: Ends, form: Homogeneous, vectors: np.ndarray, z: np.ndarray, point: np.ndarray
    ) -> Split | None:
        """On the variable whose spread is worth most. `z` and `point` are the relaxation's solution."""
        spread = np.sqrt(np.maximum((vectors[1:] ** 2).sum(axis=1) - z**2, 0)) + self.least_spread
        j = np.argmax(np.where(x.lower < x.upper, spread * (np.abs(form.matrix[1:, 1:]) @ spread), -1))
        lower, upper = x.lower[j], x.upper[j]
        position = np.clip(
            point[j], lower + self.end_zone * (upper - lower), upper - self.end_zone * (upper - lower)
        )
        return split_at("x", j, position) if lower < position < upper else None


def _on_bounds(state: Setup, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A variable that may be taken to lie on a bound, and has lost one of them, gets the other."""
    (least, most), is_binary = state.root, state.f.is_binary
    return np.where(is_binary & (lower > least), most, lower), np.where(
        is_binary & (upper < most), least, upper
    )


def _restate(carried: Carried, cuts: Cuts, form: Homogeneous) -> None:
    """Rewrite the vectors and weights in the z of a smaller box, so that they say about the same of x."""
    vectors, n = carried.vectors, len(form.centre)
    has_units = (carried.units > 0) & (form.units > 0)
    ratios = np.where(has_units, form.units / carried.units, 1.0)
    shifts = np.where(has_units[1 : 1 + n], (form.centre - carried.centre) / carried.units[1 : 1 + n], 0.0)
    vectors[1:] = (vectors[1:] - np.outer(shifts, vectors[0])) / ratios[1 : 1 + n, None]
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)
    carried.weights[:] *= np.outer(ratios, ratios).ravel()[cuts.entries].min(axis=0)
