"""Inequalities on the products of u = (1, z, slacks), which hold at every feasible point.

- A *triangle* is 1 ± uₐu_b ± uₐu_c ± u_b u_c ≥ 0 for three of (1, z), with no minus sign or two. It is linear
  in each of them, and holds at the corners. With the 1 among the three, it is the product of two bounds.
- A slack times a bound, times another slack, or times 1, is not negative.

There are about 2n³/3 of them, so a rectangle keeps a pool of the useful ones.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array

_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], np.int8)
_VIOLATED = 1e-9  # a smaller violation is rounding
_BLOCK = 8192  # triples that are looked through at once, so that they stay in the cache
_RENEWAL = 0.3  # the most of a pool that is new at once; more would throw the multipliers far off


class Cuts(NamedTuple):
    """constant + Σ signs · uuᵀ.flat[entries] ≥ 0. The last axis is for the cuts."""

    constant: Array
    signs: Array  # (3, cuts)
    entries: Array  # (3, cuts)

    def values(self, products: Array) -> Array:
        terms = self.signs * products.ravel()[self.entries]
        return self.constant + terms[0] + terms[1] + terms[2]


class Catalogue:
    """All the cuts for n variables and `sides` slacks, by number. Number 0 is the empty cut."""

    def __init__(self, n: int, sides: int) -> None:
        k = 1 + n + sides
        a, b, c = np.array(list(itertools.combinations(range(1 + n), 3)), np.intp).reshape(-1, 3).T
        self._triples = np.array([a * k + b, a * k + c, b * k + c])
        slacks, variables = range(1 + n, k), range(1, 1 + n)
        others = [((0, 0, 0), (0, 0, 0))]
        others += [((1, 0, 0), (s * k + t,) * 3) for s in slacks for t in (0, *range(1 + n, s))]
        others += [
            ((1, sign, 0), (s * k, s * k + i, s * k)) for s in slacks for i in variables for sign in (1, -1)
        ]
        signs, entries = np.array(others, np.int32).transpose(1, 2, 0)
        self._others = Cuts(np.zeros(len(others)), signs, entries)

    def __len__(self) -> int:
        return len(self._others.constant) + len(_SIGNS) * self._triples.shape[1]

    def cuts(self, numbers: np.ndarray) -> Cuts:
        count = len(self._others.constant)
        is_triangle, other = numbers >= count, np.minimum(numbers, count - 1)
        triple, pattern = np.divmod(np.maximum(numbers - count, 0), len(_SIGNS))
        return Cuts(
            is_triangle.astype(float),
            np.where(is_triangle, _SIGNS.T.take(pattern, 1), self._others.signs.take(other, 1)).astype(float),
            np.where(is_triangle, self._triples.take(triple, 1), self._others.entries.take(other, 1)).astype(
                np.int32
            ),
        )

    def renewed(
        self, numbers: np.ndarray, weights: np.ndarray, products: np.ndarray, is_used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pool, with the cuts that `products` violates most in place of those of no weight.

        Only cuts among the entries of u that are `is_used` stay or enter.
        """
        products = np.where(np.outer(is_used, is_used), products, np.nan)
        stays = (weights > 0) & ~np.isnan(self.cuts(numbers).values(products))
        room = np.flatnonzero(~stays)
        new = self._most_violated(products, numbers[stays], min(len(room), int(_RENEWAL * len(numbers))))
        numbers = np.where(stays, numbers, 0)
        numbers[room[: len(new)]] = new
        return numbers, np.where(stays, weights, 0.0)

    def _most_violated(self, products: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` cuts that are not `known`. Of three entries' four triangles, only one can fail."""
        parts, first = [-self._others.values(products)], len(self._others.constant)
        for start in range(0, self._triples.shape[1], _BLOCK):
            a, b, c = products.take(self._triples[:, start : start + _BLOCK], mode="clip")
            parts.append(np.maximum(abs(a + b) - c, abs(a - b) + c) - 1)
        violations = np.concatenate(parts)
        places = np.flatnonzero(violations > _VIOLATED)
        if len(places) > (most := count + len(known)):
            places = places[np.argpartition(-violations[places], most)[:most]]
        places = places[np.argsort(-violations[places])]
        numbers, triple = places.copy(), places[places >= first] - first
        patterns = (products.take(self._triples[:, triple]).T @ _SIGNS.T).argmin(axis=1)
        numbers[places >= first] = first + len(_SIGNS) * triple + patterns
        return numbers[~np.isin(numbers, known)][:count]
