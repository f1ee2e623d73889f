"""What a solve returns: immutable pytrees of fixed shapes."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array, is_traced
from jaxmp.base.statuses import DETAILS, Reason, Status, sentence
from jaxmp.problem import Problem, constraint_counts

_OF_ROWS = ("ineqlin", "eqlin", "product_constraints", "quadratic_constraints")  # as in `constraint_counts`
_OF_BOUNDS = ("lower", "upper")
_NUMBERS = ("fun", "log_fun", "bound", "log_bound")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stats:
    """The work done. In a batch, the time of a shared kernel call is split among its instances."""

    nodes: Array = 0  # rectangles bounded
    screened: Array = 0  # rectangles dealt with by the kernels alone, without an LP
    lp_solves: Array = 0
    rounds: Array = 0
    splits: Array = 0  # rectangles split: the "iterations" of the literature
    seconds: Array = 0.0
    setup_seconds: Array = 0.0  # checks, scaling and the root rectangle
    kernel_seconds: Array = 0.0
    lp_seconds: Array = 0.0
    polish_seconds: Array = 0.0
    compile_seconds: Array = 0.0  # waiting for compiled kernels, or loading them

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A stored pickle may lack `compile_seconds`, which in a batch needs the leading axis."""
        if "compile_seconds" not in fields:
            fields = fields | {"compile_seconds": fields["seconds"] * 0}
        self.__dict__.update(fields)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """Some constraints at a result's x, with an entry for each, as in `scipy.optimize.linprog`."""

    marginals: Array  # the derivative of `fun` with respect to the limit that binds
    residual: Array  # the distance to the nearest limit; for an equality row, b_eq − A_eq·x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The answer to one problem, with NaN or inf for what is unknown. docs/api.md defines the gap.

    The fields of a batch's result have a leading axis. Indexing it or iterating gives single results.

    Attributes:
        x: The best feasible point.
        fun: The objective at x, computed from the data as given.
        bound: A proven bound on the optimum: lower when minimising, upper when maximising.
        log_fun, log_bound: For a `Product`, their logarithms, which stay finite where `fun` overflows.
        gap: The relative distance between `fun` and `bound`.
        status: A `Status`. Only `OPTIMAL`, `INFEASIBLE` and `UNBOUNDED` come with a proof.
        success: Whether the status is `OPTIMAL`.
        message: A sentence with the cause and what to try.
        ray: For `UNBOUNDED`, a direction from x along which the objective improves without end. It is NaN
            if only a curve does.
        stats: The work done: counts of nodes and LPs, and seconds.
        ineqlin, eqlin, lower, upper: For A_ub's rows, A_eq's and the bounds, `.marginals` and `.residual`.
            A marginal is the derivative of `fun` with respect to that limit, and NaN unless `OPTIMAL`.
        product_constraints, quadratic_constraints: The same, for the limit that binds.

    Example:
        1 / (x + 1) has no least value:

        >>> result = jaxmp.solve(jaxmp.Problem(jaxmp.Product([1], d=1, gamma=-1)))
        >>> print(result.success, result.status.name, result.ray)
        False UNBOUNDED [1.]
    """

    x: Array
    fun: Array
    log_fun: Array
    bound: Array
    log_bound: Array
    gap: Array
    status: Array
    ray: Array
    stats: Stats
    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints
    product_constraints: Constraints
    quadratic_constraints: Constraints
    _size: Array  # the number of variables, since x is padded in a mixed batch
    _counts: Array  # likewise, the `constraint_counts`
    _cause: Array
    _details: Array

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A stored pickle may lack the constraints. Then there are no rows, and the bounds' are unknown."""
        if "_counts" not in fields:
            unknown = np.full(np.shape(fields["x"]), np.nan)
            fields = fields | _unknown_constraints(unknown, (0, 0, 0, 0))
        self.__dict__.update(fields)

    @property
    def success(self) -> Array:
        return self.status == int(Status.OPTIMAL)

    @property
    def message(self) -> Any:
        """One sentence with the cause and what to try; for a batch, a list of them."""
        if np.ndim(self.status):
            return [result.message for result in self]
        return sentence(int(self._cause), np.asarray(self._details).tolist())

    def to_dict(self) -> dict[str, Any]:
        """The fields as Python's own numbers, text, lists and dictionaries, with the status as its name.

        For a batch each value is a list with an entry for each instance, as `pandas.DataFrame` takes them.
        """
        if is_traced(self):
            raise ValueError("to_dict needs the values; call it outside jit, vmap and grad")
        on_host = jax.tree.map(np.asarray, self)
        if np.ndim(self.status):
            singles = [result.to_dict() for result in on_host]
            return {key: [each[key] for each in singles] for key in blank(None, Reason.RUNNING).to_dict()}
        plain = jax.tree.map(np.ndarray.tolist, on_host)
        head = {
            "status": Status(plain.status).name.lower(),
            "success": plain.success,
            "message": on_host.message,
        }
        arrays = {name: getattr(plain, name) for name in ("x", *_NUMBERS, "gap", "ray")}
        return (
            head | arrays | {name: vars(getattr(plain, name)) for name in ("stats", *_OF_BOUNDS, *_OF_ROWS)}
        )

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("a single Result has no length; only the result of a batch does")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # without this, `if result:` would ask for the length

    def __getitem__(self, index: Any) -> "Result":
        len(self)
        result = jax.tree.map(lambda leaf: leaf[index], self)
        if np.ndim(result.status) or is_traced((result.status, result._size, result._counts)):
            return result
        size, status = int(result._size), Status(int(result.status))
        lengths = _lengths(size, result._counts.tolist())
        trimmed = {
            name: Constraints(each.marginals[:length], each.residual[:length])
            for name, length in lengths.items()
            if len((each := getattr(result, name)).residual) > length
        }
        return dataclasses.replace(result, x=result.x[:size], ray=result.ray[:size], status=status, **trimmed)

    def __iter__(self) -> Iterator["Result"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, int | np.integer | np.ndarray | jax.Array):
            return f"Result(status={self.status!r}, fun={self.fun!r}, x={self.x!r})"
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = "".join(
                f", {count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)
            )
            return f"Result(batch of {np.size(self.status)}{tally})"
        x = np.array2string(np.asarray(self.x), precision=6, threshold=12, separator=", ")
        return (
            f"Result(status={Status(int(self.status)).name}, fun={float(self.fun):.9g}, "
            f"bound={float(self.bound):.9g}, gap={float(self.gap):.2g},\n"
            f"       x={x},\n       message={self.message!r})"
        )


def blank(
    problem: Problem | None, reason: Reason, details: Sequence[float] = (-1,) * DETAILS, **known: Any
) -> Result:
    """A result for the problem in which everything but `known` is unknown."""
    n, counts = (0, (0, 0, 0, 0)) if problem is None else (len(problem.bounds), constraint_counts(problem))
    nan = np.float64(np.nan)
    fields: dict[str, Any] = dict.fromkeys(_NUMBERS, nan) | _unknown_constraints(np.full(n, nan), counts)
    fields |= {"x": np.full(n, nan), "ray": np.full(n, nan), "stats": Stats(), "gap": np.float64(np.inf)}
    fields |= known
    return Result(
        status=reason.status, _size=n, _cause=int(reason), _details=np.array(details, dtype=float), **fields
    )


def _lengths(n: int, counts: Sequence[int]) -> dict[str, int]:
    return dict(zip(_OF_ROWS, counts, strict=True)) | dict.fromkeys(_OF_BOUNDS, n)


def _unknown_constraints(x: np.ndarray, counts: tuple[int, ...]) -> dict[str, Any]:
    """The fields that describe the constraints, with the leading axes of x."""
    lengths = _lengths(x.shape[-1], counts)
    fields = {
        name: Constraints(*np.full((2, *x.shape[:-1], length), np.nan)) for name, length in lengths.items()
    }
    return fields | {"_counts": np.zeros((*x.shape[:-1], 1), int) + counts}


def stack(results: Sequence[Result]) -> Result:
    """The batch result for single `results`, with vectors padded by NaN."""
    if not results:
        return jax.tree.map(lambda leaf: leaf[:0], stack([blank(None, Reason.PROVEN)]))

    def column(*values: Any) -> np.ndarray:
        if not np.ndim(values[0]) or len(set(map(len, values))) == 1:
            return np.array(values)
        padded = np.full((len(values), max(map(len, values))), np.nan)
        for row, value in zip(padded, values, strict=True):
            row[: len(value)] = value
        return padded

    return jax.tree.map(column, *results)


def merge(parts: Sequence[tuple[Any, Result]]) -> Result:
    """The batch result from (index, single result) and (indices, batch result) pairs that cover a batch."""
    singles = [(index, result) for index, result in parts if not np.ndim(index)]
    blocks = [(indices, results) for indices, results in parts if np.ndim(indices)]
    blocks.append((np.array([index for index, _ in singles], int), stack([result for _, result in singles])))
    count = sum(len(indices) for indices, _ in blocks)

    def column(*pieces: np.ndarray) -> np.ndarray:
        shape = (count, *max(piece.shape[1:] for piece in pieces))
        whole = np.full(shape, np.nan) if pieces[0].dtype.kind == "f" else np.empty(shape, pieces[0].dtype)
        for (indices, _), piece in zip(blocks, pieces, strict=True):
            whole[(indices, *map(slice, piece.shape[1:]))] = piece
        return whole

    return jax.tree.map(column, *(results for _, results in blocks))
