"""What a solve returns: immutable pytrees of fixed shapes."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array, is_traced
from jaxmp.base.statuses import DETAILS, Reason, Status, sentence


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
    _size: Array  # the number of variables, since x is padded in a mixed batch
    _cause: Array
    _details: Array

    @property
    def success(self) -> Array:
        return self.status == int(Status.OPTIMAL)

    @property
    def message(self) -> Any:
        """One sentence with the cause and what to try; for a batch, a list of them."""
        if np.ndim(self.status):
            return [result.message for result in self]
        return sentence(int(self._cause), np.asarray(self._details).tolist())

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("a single Result has no length; only the result of a batch does")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # without this, `if result:` would ask for the length

    def __getitem__(self, index: Any) -> "Result":
        len(self)
        result = jax.tree.map(lambda leaf: leaf[index], self)
        if np.ndim(result.status) or is_traced(result):
            return result
        size, status = int(result._size), Status(int(result.status))
        return dataclasses.replace(result, x=result.x[:size], ray=result.ray[:size], status=status)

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


def blank(n: int, reason: Reason, details: Sequence[float] = (-1,) * DETAILS, **known: Any) -> Result:
    """A result for n variables in which everything but `known` is unknown."""
    nan = np.float64(np.nan)
    fields: dict[str, Any] = dict.fromkeys(("fun", "log_fun", "bound", "log_bound"), nan)
    fields |= {"x": np.full(n, nan), "ray": np.full(n, nan), "stats": Stats(), "gap": np.float64(np.inf)}
    fields |= known
    return Result(
        status=reason.status, _size=n, _cause=int(reason), _details=np.array(details, dtype=float), **fields
    )


def stack(results: Sequence[Result]) -> Result:
    """The batch result for single `results`, with x and ray padded by NaN."""
    if not results:
        return jax.tree.map(lambda leaf: leaf[:0], stack([blank(0, Reason.PROVEN)]))

    def column(items: Sequence[Any], name: str) -> Any:
        values = list(map(operator.attrgetter(name), items))
        if name == "stats":
            return Stats(*(column(values, field.name) for field in dataclasses.fields(Stats)))
        if name not in ("x", "ray"):
            return np.array(values)
        padded = np.full((len(values), max(map(len, values))), np.nan)
        for row, value in zip(padded, values, strict=True):
            row[: len(value)] = value
        return padded

    return Result(*(column(results, field.name) for field in dataclasses.fields(Result)))


def merge(parts: Sequence[tuple[Any, Result]]) -> Result:
    """The batch result from (index, single result) and (indices, batch result) pairs that cover a batch."""
    singles = [(index, result) for index, result in parts if not np.ndim(index)]
    blocks = [(indices, results) for indices, results in parts if np.ndim(indices)]
    blocks.append((np.array([index for index, _ in singles], int), stack([result for _, result in singles])))
    count = sum(len(indices) for indices, _ in blocks)

    def column(*pieces: np.ndarray) -> np.ndarray:
        shape = (count, *max(piece.shape[1:] for piece in pieces))
        whole = np.full(shape, np.nan) if pieces[0].ndim > 1 else np.empty(shape, pieces[0].dtype)
        for (indices, _), piece in zip(blocks, pieces, strict=True):
            whole[(indices, *map(slice, piece.shape[1:]))] = piece
        return whole

    return jax.tree.map(column, *(results for _, results in blocks))
