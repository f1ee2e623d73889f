"""The choice for each block of a quadratic: to keep its products, or to diagonalise it into squares.

A *block* is a set of variables that one row's cross terms connect. Squares are better for one that is convex,
since tangents then need no branching, and for one with few concave directions, since only those are divided.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Budget
from jaxmp.base.entries import Entries, components
from jaxmp.base.tolerances import EPS, FAR, INFINITE, NOISE
from jaxmp.lowering.factorable.monomials import Monomials
from jaxmp.lowering.factorable.switches import separable_share

LARGEST_BLOCK = 600  # variables. A larger one keeps its products, since its directions would be dense rows
_DENSE_SHARE, _FEW_CONCAVE = 0.5, 1 / 3  # of all pairs, and of all directions
_LEAST_DENSE = 5  # variables: in a smaller block McCormick's planes are as good, however dense it is
_MANY_PRODUCTS = 100  # from which on a block without any square is looked at too
_GRID = 2.0**-48  # of a direction's largest entry. Rounding to it makes x − y exact, and so shared by rows
_LARGEST_SHARE = 1e-9  # of its weights that a block may lose to rounding: far under any usual tol
_OPEN_REACH = FAR**0.5  # as far as the rounding of a block is charged along a variable with no bound


class Diagonalised(NamedTuple):
    """The same functions but for `errors`, in monomials of x and of t = Cx."""

    monomials: Monomials
    C: Entries
    errors: np.ndarray  # for each row, over the box


class Columns(NamedTuple):
    """What the choice goes by."""

    box: np.ndarray
    is_binary: np.ndarray
    switches: np.ndarray


class _Stack(NamedTuple):
    """Blocks of one size, k."""

    rows: np.ndarray
    variables: np.ndarray  # (count, k)
    Q: np.ndarray  # (count, k, k): the function is xᵀQx
    terms: np.ndarray  # the monomials in them
    owners: np.ndarray  # the block of each


def diagonalised(monomials: Monomials, senses: np.ndarray, columns: Columns, budget: Budget) -> Diagonalised:
    """A row's sense is 1 if it is only kept low, −1 if it is only kept high, and 0 if both."""
    n, errors, is_kept = len(columns.switches), np.zeros(len(senses)), np.ones(len(monomials.rows), bool)
    directions, squares = _Directions(n), []
    reach = np.abs(columns.box).max(axis=0)
    reach = np.where(reach < INFINITE, reach, np.maximum(_OPEN_REACH, 2 * np.abs(np.clip(0, *columns.box))))
    for stack in _stacks(monomials, n):
        budget.time_left()
        weights, V = _directions_of(stack.Q)
        chosen = np.flatnonzero(_suits_squares(stack, weights, senses[stack.rows], columns))
        is_kept[stack.terms[np.isin(stack.owners, chosen)]] = False
        rows, variables, Q, weights, V = (each[chosen] for each in (*stack[:3], weights, V))
        own = np.zeros(variables.shape)
        for i in np.flatnonzero((columns.switches[variables] >= 0).any(axis=1) & (senses[rows] != 0)):
            own[i] = senses[rows[i]] * separable_share(
                senses[rows[i]] * Q[i], columns.switches[variables[i]] >= 0
            )
            weights[i], V[i] = (each[0] for each in _directions_of((Q[i] - np.diag(own[i]))[None]))
        weights, residuals = _charged(Q, own, weights, V, reach[variables], senses[rows])
        errors += np.bincount(rows, residuals, len(errors))
        at = np.nonzero(weights)
        places = directions.places(variables[at[0]], V[at])
        squares.append(Monomials(rows[at[0]], places, places, weights[at]))
        at = np.nonzero(own)
        squares.append(Monomials(rows[at[0]], variables[at], variables[at], own[at]))
    joined = Monomials(*map(np.concatenate, zip(monomials.only(is_kept), *squares, strict=True)))
    return Diagonalised(joined, directions.matrix(), errors)


def block_sizes(monomials: Monomials, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial, its block's number of variables, and how many of those have their own square."""
    keys, labels, (left, _) = _blocks(monomials, n)
    squares = np.bincount(labels[left], monomials.left == monomials.right, len(keys))
    return np.bincount(labels)[labels[left]], squares[labels[left]]


def _blocks(monomials: Monomials, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (row, variable) pairs in use as keys, the block of each, and each monomial's two."""
    keys, ends = np.unique(monomials.rows * n + [monomials.left, monomials.right], return_inverse=True)
    return keys, components(ends[0], ends[1], len(keys)), ends


def _stacks(monomials: Monomials, n: int) -> Iterator[_Stack]:
    """The blocks that may suit squares."""
    keys, labels, (left, right) = _blocks(monomials, n)
    sizes, owners = np.bincount(labels, minlength=len(keys)), labels[left]
    has_square = np.bincount(owners, left == right, len(keys)) > 0
    products = np.bincount(owners, None, len(keys))
    is_dense = (products >= _MANY_PRODUCTS) & (products >= _DENSE_SHARE * sizes**2 / 4)
    sizes = np.where((has_square | is_dense) & (sizes <= LARGEST_BLOCK), sizes, 0)
    order, places = np.argsort(labels, kind="stable"), np.zeros(len(keys), int)
    for k in np.unique(sizes[sizes > 1]).tolist():
        members, terms = order[sizes[labels[order]] == k], np.flatnonzero(sizes[owners] == k)
        places[members] = np.arange(len(members))
        (blocks, i), j = np.divmod(places[left[terms]], k), places[right[terms]] % k
        Q = np.zeros((len(members) // k, k, k))
        Q[blocks, i, j] = monomials.values[terms] / 2
        yield _Stack(keys[members[::k]] // n, keys[members].reshape(-1, k) % n, Q + Q.mT, terms, blocks)


def _directions_of(Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (count, k) and directions (count, k, k) as rows, whose largest entries are 1. Noise gets 0."""
    diagonal, largest = np.abs(np.diagonal(Q, axis1=1, axis2=2)), np.abs(Q).max(axis=2)
    scales = matrices.power_of_two(np.sqrt(np.maximum(diagonal, (Q * Q / largest[:, None]).max(axis=2))))
    values, vectors = np.linalg.eigh(Q / scales[:, None] / scales[:, :, None])
    values[np.abs(values) <= NOISE * np.abs(values).max(axis=1, keepdims=True)] = 0
    V = np.where(np.abs(vectors.mT) > NOISE / 10, vectors.mT, 0.0) * scales[:, None]
    leads = np.take_along_axis(V, np.argmax(np.abs(V).astype(np.float32), axis=2)[..., None], axis=2)
    mantissas, exponents = np.frexp(V / leads)
    return values * leads[..., 0] ** 2, np.ldexp(np.round(mantissas / _GRID) * _GRID, exponents)


def _suits_squares(stack: _Stack, weights: np.ndarray, senses: np.ndarray, columns: Columns) -> np.ndarray:
    k, above, below = stack.Q.shape[1], (weights > 0).sum(axis=1), (weights < 0).sum(axis=1)
    concave = np.where(senses >= 0, below, 0) + np.where(senses <= 0, above, 0)
    is_cross, is_other = (stack.Q != 0) & ~np.eye(k, dtype=bool), ~columns.is_binary[stack.variables]
    is_exact = ~(is_cross & is_other[:, None] & is_other[:, :, None]).any(axis=(1, 2))
    is_dense = (k >= _LEAST_DENSE) & (is_cross.sum(axis=(1, 2)) >= _DENSE_SHARE * k * (k - 1))
    is_thin = (above * below == 0) & (2 * concave <= k)  # as (x − y)² is
    return np.where(is_exact, is_dense & (concave == 0), is_thin | (is_dense & (concave <= _FEW_CONCAVE * k)))


def _charged(
    Q: np.ndarray, own: np.ndarray, weights: np.ndarray, V: np.ndarray, reach: np.ndarray, senses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the most by which each block then differs from its squares within the reach.

    A one-sided block of full rank can pay with a share of its weights instead, however wide its box is.
    """
    k, diagonal = Q.shape[1], own[..., None] * np.eye(Q.shape[1])
    rest = np.abs(Q - diagonal - V.mT @ (weights[..., None] * V))
    rest += EPS * (k / 2 + 3) * (np.abs(Q) + np.abs(V.mT) @ np.abs(weights[..., None] * V))
    residuals, near = np.einsum("bi,bij,bj->b", reach, rest, reach), np.minimum(reach, 1)

    # |x| ≤ spread·s for sⱼ = √|wⱼ|·|tⱼ|. The factor 2 covers the rounding of the inverse.
    spread = np.abs(np.linalg.inv(V)) / np.sqrt(np.abs(weights))[:, None]
    shares = 2 * (spread.mT @ rest @ spread).sum(axis=2).max(axis=1, initial=0) + 2 * EPS
    costs = shares * np.einsum("bi,bij,bj->b", near, np.abs(Q), near)
    pays = (senses != 0) & (shares < _LARGEST_SHARE) & (costs < residuals)
    weights = weights - np.where(pays, senses * shares, 0.0)[:, None] * np.abs(weights)
    return weights, np.where(pays, 0.0, residuals)


class _Directions:
    """The rows of C so far. Equal ones are kept once."""

    def __init__(self, n: int) -> None:
        self._n, self._known = n, dict[bytes, int]()
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def places(self, variables: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The column of t for each of these rows."""
        before, keys = len(self._known), np.hstack([variables, values + 0.0])
        places = np.array([self._known.setdefault(key.tobytes(), len(self._known)) for key in keys], int)
        new, first = np.unique(places, return_index=True)
        first = first[new >= before]
        self._parts.append((places[first, None], variables[first], values[first]))
        return self._n + places

    def matrix(self) -> Entries:
        C = Entries.joined(self._parts, (len(self._known), self._n))
        return C.only(C.values != 0)
