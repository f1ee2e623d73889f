"""A problem as expressions whose coefficients are not known yet, so that one program serves all its data.

Each function hands over its *numbers*: a flat array, with one variable of a `Space` of data for each entry.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS
from jaxmp.lowering.formulas.terms import NoClass, Reduction, Term
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Expression, Kind, Space, Value
from jaxmp.modelling.graph import MAKERS, Graph
from jaxmp.problem import Function, Linear, Objective, Product, Quadratic

_MOST_PAIRS = 36  # of variables in one matrix. With more it is diagonalised, which takes only n atoms
_MOST_MULTIPLIED_OUT = 2  # pairs of variables in one product, which other products may then share
_CLEAR_OF_ZERO = 1e-12


class Outline(NamedTuple):
    """What a program knows of a function. `places` are the entries of its arrays that may be nonzero."""

    kind: type
    sizes: tuple[int, ...]  # of its arrays
    places: tuple[int, ...] | None = None
    graph: Graph | None = None
    is_diagonalised: bool = False

    @property
    def outputs(self) -> int:
        return 1 if self.graph is None else self.graph.outputs

    def count(self, n: int) -> int:
        """Of its numbers."""
        return sum(self.sizes) + n * self.is_diagonalised


def outline_of(f: Objective, n: int) -> Outline:
    """For one function or a stack. Zeros count only where they spare atoms, and are most of a known array."""
    arrays = [(getattr(f, name), rank) for name, rank in f._ranks.items()]
    sizes = tuple(int(np.prod(array.shape[array.ndim - rank :])) for array, rank in arrays)
    if isinstance(f, Function | Product | Linear):
        return Outline(type(f), sizes, graph=getattr(f, "graph", None))
    masks = [
        _may_be_nonzero(array, size, rank == 2) for (array, rank), size in zip(arrays, sizes, strict=True)
    ]
    if isinstance(f, Quadratic):
        pairs = np.count_nonzero(np.triu((Q := masks[0].reshape(n, n)) | Q.T, 1))
        if pairs > _MOST_PAIRS or (n > 2 and Q.all() and isinstance(f.Q, np.ndarray)):
            return Outline(Quadratic, sizes, is_diagonalised=True)
    return Outline(type(f), sizes, tuple(np.flatnonzero(np.concatenate(masks)).tolist()))


class Numbers(NamedTuple):
    values: Array
    fits: Array  # they have the zeros of the outline
    error: Array  # the function is within this times Σx² of what they state


def numbers_of(f: Objective, outline: Outline) -> Numbers:
    values = jnp.concatenate([getattr(f, name).ravel() for name in f._ranks])
    if outline.is_diagonalised:
        assert isinstance(f, Quadratic)
        return _diagonalised(f)
    others = np.zeros(0, int) if outline.places is None else np.delete(np.arange(len(values)), outline.places)
    return Numbers(values, jnp.all(values[others] == 0), 0.0)


class Statement:
    """It makes only nodes that are atoms. The `assumed` operands must be shown never to be negative."""

    def __init__(self, n: int, count: int) -> None:
        self.space, self.data = Space(n), Space(count, is_data=True)
        self.assumed: list[Value] = []
        self._taken = 0

    def take(self, count: int) -> list[Value]:
        """The next numbers."""
        self._taken += count
        return list(map(self.data.variable, range(self._taken - count, self._taken)))

    def affine(self, matrix: Sequence[Value], offsets: Sequence[Value]) -> list[Value]:
        rows = np.array(matrix, object).reshape(len(offsets), self.space.n).tolist()
        return [
            self.space.of_terms({j: weight for j, weight in enumerate([offset, *row]) if weight != 0})
            for row, offset in zip(rows, offsets, strict=True)
        ]

    def values_of(self, outline: Outline) -> list[Value]:
        """The entries of the next function, or its logarithm for a product. Raises `NoClass`."""
        first, numbers = self._taken, self.take(outline.count(self.space.n))
        if outline.graph is not None:
            return self._of_graph(outline.graph, first)
        if outline.places is not None:
            kept = set(outline.places)
            numbers = [number if i in kept else 0.0 for i, number in enumerate(numbers)]
        ends = np.cumsum([0, *outline.sizes, self.space.n]).tolist()
        arrays = [numbers[a:b] for a, b in itertools.pairwise(ends)]
        if outline.kind is Product:
            self.assumed += (factors := self.affine(*arrays[:2]))
            return [e.total(list(map(e.log, factors)), arrays[2])]
        [linear] = self.affine(*arrays[-3:-1])
        if outline.kind is Linear:
            return [linear]
        if outline.kind is not Quadratic:
            return [
                e.total([linear, *map(self._product, self.affine(*arrays[:2]), self.affine(*arrays[2:4]))])
            ]
        rows = self.affine(arrays[0], [0.0] * self.space.n)
        if outline.is_diagonalised:
            return [e.total([linear, *(e.power(row, 2.0) for row in rows)], [1.0, *arrays[-1]])]
        products = [self._multiplied_out(self.space.variable(i), row) for i, row in enumerate(rows)]
        return [e.total([linear, *products], [1.0] + [0.5] * len(products))]

    def _of_graph(self, graph: Graph, first: int) -> list[Value]:
        """The entries of a formula, whose data are the numbers from the `first` on."""
        weights = graph.weights.tolist()
        if (inner := graph.of_data) is not None:
            shifts = np.where(inner.columns > inner.n, self.data.n - inner.n, first * (inner.columns > 0))
            moved = dataclasses.replace(inner, n=self.data.n, columns=inner.columns + shifts)
            for slot, value in zip(
                graph.slots, moved.expressions(self.data, inner.weights.tolist()), strict=True
            ):
                weights[slot] = value
        makers = MAKERS | {
            Kind.PRODUCT: self._product,
            Kind.POWER: self._power,
            Kind.LOG: lambda u, _: self._logarithm(u),
            Kind.XLOGY: lambda u, v: e.xlogy(u, v) if u == v else self._times_logarithm(u, v),
        }
        return graph.expressions(self.space, weights, makers)

    def _product(self, u: Value, v: Value) -> Value:
        sizes = [len(self.space.terms_of(each).keys() - {0}) for each in (u, v)]
        if u == v:
            return e.power(u, 2.0)
        for one, other in (u, v), (v, u):
            if self._is_logarithm_of(other, one):
                return e.xlogy(one, one)
        return self._multiplied_out(u, v) if sizes[0] * sizes[1] <= _MOST_MULTIPLIED_OUT else e.product(u, v)

    def _times_logarithm(self, u: Value, v: Value) -> Value:
        """v must stay clear of 0, where xlogy has a value that this product lacks."""
        self._positive(v - _CLEAR_OF_ZERO)
        return e.product(u, e.log(v))

    def _is_logarithm_of(self, value: Value, u: Value) -> bool:
        terms = self.space.terms_of(value)
        if list(terms.values()) != [1.0] or (column := max(terms)) <= self.space.n:
            return False
        return self.space.node(column)[:2] == (Kind.LOG, self.space.terms_of(u))

    def _multiplied_out(self, u: Value, v: Value) -> Value:
        space, products, weights = self.space, [], []
        for i, a in space.terms_of(u).items():
            for j, b in space.terms_of(v).items():
                left, right = (space.of_terms({column: 1.0}) for column in (i, j))
                products.append(e.power(left, 2.0) if i == j else e.product(left, right))
                weights.append(e.product(a, b))
        return e.total(products, weights)

    def _power(self, u: Value, exponent: Value) -> Value:
        if type(exponent) is Expression:
            return e.exp(e.product(exponent, e.log(self._positive(u))))
        return e.power(self._positive(u) if exponent < 0 and exponent % 1 == 0 else u, exponent)

    def _logarithm(self, u: Value) -> Value:
        """That of a product is a sum, and so is ln(1 + a/b)."""
        whole = e.log(u)
        if max(self.space.terms_of(u), default=0) <= self.space.n:
            return whole
        try:
            affine, terms = Reduction(self.space, [whole]).split(whole)
        except NoClass:
            return whole
        return e.total(
            [self.space.of_terms(affine), *(weight * self._in_logarithms(term) for weight, term in terms)]
        )

    def _in_logarithms(self, term: Term) -> Value:
        logarithms = [e.log(self._positive(self.space.of_terms(factor.row))) for factor in term.factors]
        return e.total(
            [e.log(term.coefficient), *logarithms], [1.0, *(factor.exponent for factor in term.factors)]
        )

    def _positive(self, u: Value) -> Value:
        self.assumed.append(u)
        return u


def _may_be_nonzero(array: Any, size: int, is_matrix: bool) -> np.ndarray:
    if sp.issparse(array):
        array = array.toarray()
    if not is_matrix or not isinstance(array, np.ndarray) or not size:
        return np.ones(size, bool)
    mask = (array.reshape(-1, size) != 0).any(axis=0)
    return mask | (2 * np.count_nonzero(mask) > size)


def _diagonalised(f: Quadratic) -> Numbers:
    """The directions as rows, q, r, and then the weights. What they leave out of Q is measured."""
    half = jnp.nan_to_num(f.Q + f.Q.T) / 4
    weights, vectors = jnp.linalg.eigh(half, symmetrize_input=False)
    terms = abs(f.Q) + abs(f.Q.T) + abs(vectors * weights) @ abs(vectors.T)
    errors = abs(half - vectors * weights @ vectors.T) + EPS * (len(half) + 2) * terms
    values = jnp.concatenate([vectors.T.ravel(), f.q, f.r[None], weights])
    return Numbers(values, jnp.asarray(True), jnp.max(jnp.sum(errors + errors.T, axis=1)) / 2)
