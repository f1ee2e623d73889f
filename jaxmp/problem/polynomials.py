"""Many polynomials at once, on the host. Time and memory grow with their nonzeros alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmp.base import accurate
from jaxmp.base.entries import Entries, matches
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import ROUNDING
from jaxmp.problem.quadratics import Polynomial

T = TypeVar("T")


def _at_the_last_point(method: Callable[[Any, np.ndarray], T]) -> Callable[[Any, np.ndarray], T]:
    """Keeps one result, since the gate and the marginals ask about the same point many times."""

    @functools.wraps(method)
    def kept(self: Any, x: np.ndarray) -> T:
        key, last = x.tobytes(), self._last.get(method)
        if last is None or last[0] != key:
            last = self._last[method] = key, method(self, x)
        return last[1]

    return kept


class Polynomials:
    """Function i is linearᵢ·x + constantsᵢ, plus the products (Cₖ·x + eₖ)(Dₖ·x + gₖ) whose owner is i.

    A matrix Q gives the products xⱼ·(Qx/2)ⱼ. They come first, and are marked `of_matrix`.
    """

    def __init__(self, functions: Sequence[Polynomial], n: int) -> None:
        """List the entries of them all."""
        listed, self.count = [f.listed() for f in functions], len(functions)
        self._last: dict[Any, tuple[bytes, Any]] = {}
        self.constants = np.array([each.constant for each in listed], float)
        self.linear = _owned([each.linear for each in listed], n)
        entries = [each.matrix for each in listed]
        sizes = [len(values) for *_, values in entries]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        places, rows = np.unique(np.repeat(np.arange(self.count), sizes) * n + rows, return_inverse=True)
        owners, variables = np.divmod(places, n)
        shape, zeros = (len(places), n), np.zeros(len(places))
        C = Entries(np.arange(len(places)), variables, zeros + 1, shape)
        D = Entries(rows, columns, values / 2, shape)
        sums = [(i, each.products) for i, each in enumerate(listed) if each.products is not None]
        self.C = Entries.stacked([C, *(Entries.of(f.C) for _, f in sums)], n)
        self.D = Entries.stacked([D, *(Entries.of(f.D) for _, f in sums)], n)
        self.e = np.concatenate([zeros, *(f.e for _, f in sums)])
        self.g = np.concatenate([zeros, *(f.g for _, f in sums)])
        self.owners = np.concatenate([owners, *(np.full(len(f.e), i) for i, f in sums)])
        self.of_matrix = np.arange(len(self.owners)) < len(places)

    @_at_the_last_point
    def values(self, x: np.ndarray) -> np.ndarray:
        """In about twice the precision of float64."""
        (u, u_rest), (v, v_rest) = self._factors(x)
        products, errors = accurate.two_product(u, v)
        curved = accurate.grouped_parts(self.owners, products, errors + u * v_rest + v * u_rest, self.count)
        straight = self.linear.affine_parts(x, self.constants)
        return (curved[0] + straight[0]) + (curved[1] + straight[1])

    @_at_the_last_point
    def terms(self, x: np.ndarray) -> np.ndarray:
        """The sum of the sizes of each function's terms, as the user wrote them."""
        size, u, v = np.abs(x), self.C @ x + self.e, self.D @ x + self.g
        products = np.abs(u) * (abs(self.D) @ size + np.abs(self.g))
        products += np.where(self.of_matrix, 0.0, np.abs(v) * (abs(self.C) @ size + np.abs(self.e)))
        return (
            np.bincount(self.owners, products, self.count) + abs(self.linear) @ size + np.abs(self.constants)
        )

    @_at_the_last_point
    def gradients(self, x: np.ndarray) -> Entries:
        """As rows, and as accurate as the values. These entries are in the places of all that follow."""
        (u, u_rest), (v, v_rest) = self._factors(x)
        pattern, places, values = self._pattern
        products, errors = accurate.two_product(values, self._cofactors(u, v, 1.0))
        errors += values * self._cofactors(u_rest, v_rest, 0.0)
        return pattern.with_values(
            np.add(*accurate.grouped_parts(places, products, errors, len(pattern.rows)))
        )

    @_at_the_last_point
    def gradient_terms(self, x: np.ndarray) -> Entries:
        """The sum of the sizes of the terms of each entry of the gradients."""
        size = np.abs(x)
        return self._sizes(abs(self.C) @ size + np.abs(self.e), abs(self.D) @ size + np.abs(self.g), 1.0)

    def gradient_changes(self, moves: np.ndarray) -> Entries:
        """The most that each of those changes if no variable moves by more than this."""
        return self._sizes(abs(self.C) @ moves, abs(self.D) @ moves, 0.0)

    def hessian_times(self, weights: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """For the weighted sum of the functions, and each column of `moves`."""
        C, D = self.C.scaled(weights[self.owners]).matrix(), self.D.matrix()
        return C.T @ (D @ moves) + D.T @ (C @ moves)

    def squares(self) -> Entries:
        """The coefficient of each variable's square in each function."""
        n, C, D = self.C.shape[1], self.C, self.D
        i, j = matches(C.rows * n + C.columns, D.rows * n + D.columns)
        terms = Entries(self.owners[C.rows[i]], C.columns[i], C.values[i] * D.values[j], (self.count, n))
        return terms.merged()

    def affine_parts(self) -> tuple[Entries, np.ndarray]:
        """The factors, the entries of a matrix's gradient, and the linear terms, as rows and offsets.

        What a skew part leaves behind says nothing about units.
        """
        n, (pattern, places, _), D = self.C.shape[1], self._pattern, self.D.only(self.of_matrix[self.D.rows])
        first = self.C.columns[D.rows]  # a matrix's products have one entry each in C, and come first
        own, mirrored = places[D.rows], places[len(self.C.rows) :][: len(D.rows)]
        shape = len(pattern.rows), n
        halves = Entries.joined([(own, D.columns, D.values), (mirrored, first, D.values)], shape)
        sizes, slopes = abs(halves).merged(), halves.merged()
        at = np.searchsorted(sizes.rows * n + sizes.columns, slopes.rows * n + slopes.columns)
        slopes = slopes.only(np.abs(slopes.values) > ROUNDING * sizes.values[at])
        costs = np.bincount(places[len(places) - len(self.linear.rows) :], self.linear.values, shape[0])
        factors = [each.select(~self.of_matrix) for each in (self.C, self.D)]
        offsets = costs, self.e[~self.of_matrix], self.g[~self.of_matrix], np.zeros(self.count)
        return Entries.stacked([slopes, *factors, self.linear], n), np.concatenate(offsets)

    @_at_the_last_point
    def _factors(self, x: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        return self.C.affine_parts(x, self.e), self.D.affine_parts(x, self.g)

    @cached_property
    def _pattern(self) -> "_Pattern":
        n, C, D, linear = self.C.shape[1], self.C, self.D, self.linear
        rows = np.concatenate([self.owners[C.rows], self.owners[D.rows], linear.rows])
        keys, places = np.unique(
            rows * n + np.concatenate([C.columns, D.columns, linear.columns]), return_inverse=True
        )
        pattern = Entries(*np.divmod(keys, n), None, (self.count, n))
        return _Pattern(pattern, places, np.concatenate([C.values, D.values, linear.values]))

    def _cofactors(self, u: np.ndarray, v: np.ndarray, linear: float) -> np.ndarray:
        """What each entry of C, D and `linear` is multiplied by in a gradient."""
        return np.concatenate([v[self.C.rows], u[self.D.rows], np.full(len(self.linear.rows), linear)])

    def _sizes(self, u: np.ndarray, v: np.ndarray, linear: float) -> Entries:
        pattern, places, values = self._pattern
        terms = np.abs(values) * self._cofactors(u, v, linear)
        return pattern.with_values(1.0 * np.bincount(places, terms, len(pattern.rows)))


class _Pattern(NamedTuple):
    gradients: Entries  # without values
    places: np.ndarray  # in those, for each entry of C, D and `linear`
    values: np.ndarray  # of the same entries


def _owned(vectors: Sequence[tuple[np.ndarray, np.ndarray]], n: int) -> Entries:
    columns, values = zip(*vectors, strict=True)
    rows = np.repeat(np.arange(len(vectors)), list(map(len, values)))
    return Entries(rows, np.concatenate(columns), np.concatenate(values), (len(vectors), n))
