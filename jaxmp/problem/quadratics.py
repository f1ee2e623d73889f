"""The polynomials of degree two at most: as sums of products, by their matrices, or linear."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import accurate, arrays, matrices
from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.entries import Entries
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import FEASIBILITY, ROUNDING, STRICT
from jaxmp.problem.objective import Affine, MatrixTimes, Objective, Value
from jaxmp.problem.rays import Bend, Curve, rates

# Of a variable's unit: how near an iteration that has come to rest is to the point that it tends to.
_AT_REST = 1e-10
_COMPACT_SHARE = 1 / 8  # of n: a sparse `Quadratic` with fewer nonzeros keeps no array of length n


class Listed(NamedTuple):
    """A polynomial as lists of its entries."""

    matrix: tuple[np.ndarray, np.ndarray, np.ndarray]  # the rows, columns and values of Q in ½ xᵀQx
    linear: tuple[np.ndarray, np.ndarray]  # columns and values
    constant: Array
    products: "SumOfProducts | None" = None  # its own linear term and constant do not count again


def slope_error(gradient: Array, terms: Array, over_a_unit: Array) -> Array:
    """How far entries of a gradient may be off, given their terms and how they change over a unit of x.

    A constant entry has only its rounding, so a large cost does not hide the error of a small one.
    """
    rounding = ROUNDING * abs(gradient) + STRICT * terms
    return (
        rounding + _AT_REST * over_a_unit + FEASIBILITY * namespace(terms).minimum(abs(gradient), over_a_unit)
    )


class Polynomial(Objective):
    """What the three have in common. A subclass adds the first six methods here."""

    def terms(self, x: Array) -> Array:
        """The sum of the sizes of the function's terms, as the user wrote them."""
        raise NotImplementedError

    def gradient_change(self, moves: Array) -> Array:
        """The most that each entry of the gradient changes if no variable moves by more than this."""
        raise NotImplementedError

    def gradient_terms(self, x: Array) -> Array:
        """The sum of the sizes of the terms of each entry of the gradient."""
        raise NotImplementedError

    def bend_along(self, ray: Array) -> Bend:
        raise NotImplementedError

    def as_products(self) -> "SumOfProducts":
        raise NotImplementedError

    def listed(self) -> Listed:
        raise NotImplementedError

    def value_error(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array:
        return abs(self.gradient(x, factors)) @ blur + STRICT * self.terms(x)

    def gradient_error(self, x: Array, factors: Array, unit: Array) -> Array:
        return slope_error(self.gradient(x, factors), self.gradient_terms(x), self.gradient_change(unit))

    def falls_along(self, x: Array, curve: Curve, sign: float) -> Array:
        """Only a straight ray counts."""
        xp, bend = namespace(x), self.bend_along(curve.ray)
        slope = xp.where(bend.slope_at(x) == 0, 0.0, self.at(x).gradient @ curve.ray)
        return (sign * xp.where(bend.curvature != 0, bend.curvature, slope) < 0) & xp.all(curve.limit == x)


class SumOfProducts(Polynomial):
    """Σⱼ (Cⱼ·x + eⱼ)(Dⱼ·x + gⱼ) + linear·x + constant. The factors may have any signs.

    Args:
        C: The (p, n) coefficients of the first factors of p products in n variables, dense or sparse.
        e: The first factors' offsets, (p,) or one number for all.
        D: The (p, n) coefficients of the second factors.
        g: The second factors' offsets, like `e`.
        linear: The coefficients of the linear term, (n,) or one number for all.
        constant: A number that is added.

    Example:
        The least (x − 1)(y + 2) in the unit square:

        >>> f = jaxmp.SumOfProducts([[1, 0]], -1, [[0, 1]], 2)
        >>> print(round(jaxmp.solve(jaxmp.Problem(f, bounds=(0, 1))).fun, 6))
        -3.0
    """

    C: Array
    e: Array
    D: Array
    g: Array
    linear: Array
    constant: Array
    _ranks: ClassVar = {"C": 2, "e": 1, "D": 2, "g": 1, "linear": 1, "constant": 0}

    def __init__(self, C: Any, e: Any, D: Any, g: Any, *, linear: Any = 0, constant: Any = 0) -> None:
        C, D = arrays.matrix("C", C), arrays.matrix("D", D)
        p, n = C.shape[-2:]
        if D.shape[-2:] != (p, n):
            raise ValueError(f"D must have the shape of C, {(p, n)}, but its shape is {D.shape}")
        self._set(
            C=C,
            e=arrays.vector("e", e, p, "product"),
            D=D,
            g=arrays.vector("g", g, p, "product"),
            linear=arrays.vector("linear", linear, n, "variable"),
            constant=arrays.scalar("constant", constant),
        )

    def at(self, x: Array) -> Value:
        xp = namespace(x)
        u, u_rest = accurate.two_sum(*accurate.affine_parts(self.C, x, self.e))
        v, v_rest = accurate.two_sum(*accurate.affine_parts(self.D, x, self.g))
        partial, rest = accurate.affine_parts(self.C.T, v, self.linear)
        gradient = accurate.affine(self.D.T, u, partial) + (rest + v_rest @ self.C + u_rest @ self.D)
        left, right = xp.concatenate([u, u, u_rest, x]), xp.concatenate([v, v_rest, v, self.linear])
        return Value(accurate.affine(left[None], right, self.constant)[0], gradient)

    def gradient(self, x: Array, factors: Array) -> Array:
        return self.C.T @ (self.D @ x + self.g) + self.D.T @ (self.C @ x + self.e) + self.linear

    def hessian_times(self, moves: Array, factors: Array) -> Array:
        return self.C.T @ (self.D @ moves) + self.D.T @ (self.C @ moves)

    def traced(self, x: Array, factors: Array, times: MatrixTimes) -> Array:
        products = (times(self.C, x) + self.e) * (times(self.D, x) + self.g)
        return products.sum() + (self.linear * x).sum() + self.constant

    def terms(self, x: Array) -> Array:
        u, v, size = self.C @ x + self.e, self.D @ x + self.g, abs(x)
        terms = abs(u) @ (abs(self.D) @ size + abs(self.g)) + abs(v) @ (abs(self.C) @ size + abs(self.e))
        return terms + abs(self.linear) @ size + abs(self.constant)

    def gradient_change(self, moves: Array) -> Array:
        return (abs(self.D) @ moves) @ abs(self.C) + (abs(self.C) @ moves) @ abs(self.D)

    def gradient_terms(self, x: Array) -> Array:
        at_zero = abs(self.g) @ abs(self.C) + abs(self.e) @ abs(self.D) + abs(self.linear)
        return self.gradient_change(abs(x)) + at_zero

    def bend_along(self, ray: Array) -> Bend:
        xp, size, C, D = namespace(ray), abs(ray), self.C, self.D
        u, v = rates(C, ray), rates(D, ray)
        u_terms, v_terms = xp.where(u == 0, 0.0, abs(C) @ size), xp.where(v == 0, 0.0, abs(D) @ size)
        slope = unless_cancelled(u @ D + v @ C, u_terms @ abs(D) + v_terms @ abs(C), ROUNDING)
        curvature = unless_cancelled(u @ v, (abs(u) @ v_terms + abs(v) @ u_terms) / 2, ROUNDING)
        offset = u @ self.g + v @ self.e + self.linear @ ray
        terms = u_terms @ abs(self.g) + v_terms @ abs(self.e) + abs(self.linear) @ size
        return Bend(curvature, slope, unless_cancelled(offset, terms, ROUNDING), terms)

    def as_products(self) -> "SumOfProducts":
        return self

    def listed(self) -> Listed:
        nothing = np.zeros(0, int)
        return Listed((nothing, nothing, np.zeros(0)), _nonzeros(self.linear), self.constant, self)

    def affine_parts(self) -> list[Affine]:
        return [(self.C, self.e), (self.D, self.g)]

    @property
    def costs(self) -> Array:
        return self.linear


class Linear(SumOfProducts):
    """c·x + constant. To the solver it is a sum of no products.

    Args:
        c: The (n,) coefficients.
        constant: A number that is added.

    Example:
        The greatest 3x + 2y + 1 with x + y ≤ 4:

        >>> problem = jaxmp.Problem(jaxmp.Linear([3, 2], 1), A_ub=[[1, 1]], b_ub=[4], maximize=True)
        >>> print(round(jaxmp.solve(problem).fun, 6))
        13.0
    """

    c: Array
    _ranks: ClassVar = {"c": 1, "constant": 0}

    def __init__(self, c: Any, constant: Any = 0) -> None:
        self._set(c=arrays.coefficients("c", c), constant=arrays.scalar("constant", constant))

    def at(self, x: Array) -> Value:
        return Value(accurate.affine(self.c[None], x, self.constant)[0], self.c)

    @cached_property
    def linear(self) -> Array:
        return self.c

    @cached_property
    def C(self) -> Array:
        return np.zeros((0, self.c.shape[-1]))

    @cached_property
    def D(self) -> Array:
        return self.C

    @cached_property
    def e(self) -> Array:
        """Each instance has its own, since JAX remembers the type that it first gave an array."""
        return np.zeros(0)

    @cached_property
    def g(self) -> Array:
        return self.e


class Quadratic(Polynomial):
    """½ xᵀQx + q·x + r, which need not be convex.

    Args:
        Q: Any (n, n) matrix, dense or sparse. Its symmetric part counts.
        q: The coefficients of the linear term, (n,) or one number for all.
        r: A number that is added.

    Example:
        The least x² − y² − x in the unit square:

        >>> saddle = jaxmp.Quadratic([[2, 0], [0, -2]], q=[-1, 0])
        >>> print(jaxmp.solve(jaxmp.Problem(saddle, bounds=(0, 1))).x.round(6))
        [0.5 1. ]
    """

    Q: Array
    q: Array
    r: Array
    _ranks: ClassVar = {"Q": 2, "q": 1, "r": 0}

    # In place of Q and q: n, and the lists of `Listed`. Thousands of small constraints would otherwise take
    # memory in proportion to n each. Pickles hold it, so it stays a plain tuple.
    _compact: tuple | None = None

    def __init__(self, Q: Any, q: Any = 0, r: Any = 0) -> None:
        Q = arrays.matrix("Q", Q)
        if Q.shape[-2] != Q.shape[-1]:
            raise ValueError(f"Q must be square, but its shape is {Q.shape}")
        n, q, r = Q.shape[-1], arrays.vector("q", q, Q.shape[-1], "variable"), arrays.scalar("r", r)
        is_single = (
            sp.issparse(Q) and all(isinstance(each, np.ndarray) for each in (q, r)) and q.ndim + r.ndim == 1
        )
        if is_single and Q.nnz + np.count_nonzero(q) < _COMPACT_SHARE * n:
            matrix, linear = Entries.of(Q).lists(), _nonzeros(q)
            if np.isfinite(matrix[2].sum() + linear[1].sum() + r):
                return self._set(_compact=(n, matrix, linear), r=r)
        self._set(Q=Q, q=q, r=r)

    @classmethod
    def _of(cls, n: int, listed: Listed) -> "Quadratic":
        """For entries that are known to be finite."""
        f = object.__new__(cls)
        f._set(_compact=(n, listed.matrix, listed.linear), r=arrays.scalar("r", listed.constant))
        return f

    def __getattr__(self, name: str) -> Array:
        """Q and q of a compact function, made anew each time."""
        if name not in ("Q", "q") or self._compact is None:
            raise AttributeError(f"'Quadratic' object has no attribute {name!r}")
        n, matrix, (columns, values) = self._compact
        if name == "Q":
            return sp.csr_array((matrix[2], matrix[:2]), (n, n))
        q = 1.0 * np.bincount(columns, values, n)
        q.flags.writeable = False
        return q

    @property
    def _is_vetted(self) -> bool:
        return self._compact is not None

    @property
    def _n(self) -> int:
        return self.Q.shape[-1] if self._compact is None else self._compact[0]

    def _stored(self) -> list[tuple[Array, int]]:
        return super()._stored() if self._compact is None else [(self._compact[1][2], 1), (self.r, 0)]

    def listed(self) -> Listed:
        if self._compact is None:
            return Listed(Entries.of(self.Q).lists(), _nonzeros(self.q), self.r)
        return Listed(self._compact[1], self._compact[2], self.r)

    def at(self, x: Array) -> Value:
        xp, (by_rows, rest) = namespace(x), accurate.affine_parts(self.Q, x / 2, self.q)
        left, right = xp.concatenate([x, x]), xp.concatenate([by_rows, rest])
        gradient = accurate.affine(self.Q.T, x / 2, by_rows) + rest
        return Value(accurate.affine(left[None], right, self.r)[0], gradient)

    def gradient(self, x: Array, factors: Array) -> Array:
        return self.hessian_times(x, factors) + self.q

    def hessian_times(self, moves: Array, factors: Array) -> Array:
        return (self.Q @ moves + self.Q.T @ moves) / 2

    def traced(self, x: Array, factors: Array, times: MatrixTimes) -> Array:
        return (x * (times(self.Q, x) / 2 + self.q)).sum() + self.r

    def terms(self, x: Array) -> Array:
        return abs(x) @ (abs(self.Q) @ abs(x) / 2 + abs(self.q)) + abs(self.r)

    def gradient_change(self, moves: Array) -> Array:
        return (abs(self.Q) @ moves + moves @ abs(self.Q)) / 2

    def gradient_terms(self, x: Array) -> Array:
        return self.gradient_change(abs(x)) + abs(self.q)

    def bend_along(self, ray: Array) -> Bend:
        xp, size = namespace(ray), abs(ray)
        slope_terms, terms = self.gradient_change(size), abs(self.q) @ size
        slope = unless_cancelled(self.hessian_times(ray, None), slope_terms, ROUNDING)
        curvature = unless_cancelled(slope @ ray, xp.where(slope == 0, 0.0, slope_terms) @ size, ROUNDING) / 2
        return Bend(curvature, slope, unless_cancelled(self.q @ ray, terms, ROUNDING), terms)

    def as_products(self) -> SumOfProducts:
        """Σ xᵢ·(Qx/2 + q)ᵢ + r."""
        identity, zeros = matrices.unit_rows(np.arange(len(self.q)), len(self.q)), np.zeros(len(self.q))
        return SumOfProducts.tree_unflatten((), (identity, zeros, self.Q / 2, self.q, zeros, self.r))

    def affine_parts(self) -> list[Affine]:
        """What a skew part leaves behind says nothing about units."""
        twice = self.Q + self.Q.T
        return [(twice * (abs(twice) > ROUNDING * abs(self.Q)) / 2, self.q)]

    @property
    def costs(self) -> Array:
        return self.q


def _nonzeros(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = np.flatnonzero(vector)
    return columns, vector[columns]
