"""What a solve returns: immutable pytrees of fixed shapes."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array, is_traced
from jaxmp.base.budget import BOUNDERS, TALLIES, Tally
from jaxmp.base.labels import NO_CONFLICT, Labels, conflict_in_words
from jaxmp.base.layout import in_groups
from jaxmp.base.statuses import DETAILS, Reason, Status, sentence
from jaxmp.problem import Problem, constraint_counts

# As in `constraint_counts`.
_OF_ROWS = ("ineqlin", "eqlin", "product_constraints", "quadratic_constraints", "constraints")
_NO_ROWS = (0,) * len(_OF_ROWS)
_OF_BOUNDS = ("lower", "upper")
_GROUPS = (*_OF_BOUNDS, *_OF_ROWS)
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
    log_marginals: Array  # for a `Product`, the derivative of `log_fun`; otherwise NaN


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
        bounders: For each way to bound nodes that was used, its `calls`, `seconds` and `closures`.
        ineqlin, eqlin, lower, upper: For A_ub's rows, A_eq's and the bounds, `.marginals` and `.residual`.
            A marginal is the derivative of `fun` with respect to that limit, and NaN unless `OPTIMAL`.
            For a `Product`, `.log_marginals` has the derivatives of `log_fun`.
        product_constraints, quadratic_constraints, constraints: The same, for the limit that binds.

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
    constraints: Constraints
    _size: Array  # the number of variables, since x is padded in a mixed batch
    _counts: Array  # likewise, the `constraint_counts`
    _cause: Array
    _details: Array
    _conflict: Array  # as `conflict_in_words` takes it
    _tallies: Array  # a `Tally` for each of the `BOUNDERS` in turn

    # The problem's `Labels`, or an array of them in a batch. They are no part of the pytree, so that results
    # with different names have one structure.
    _labels = Labels()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A stored pickle may lack `log_marginals`, or all the constraints. Then there are no rows."""
        if "_counts" not in fields:
            unknown = np.full(np.shape(fields["x"]), np.nan)
            fields = fields | _unknown_constraints(unknown, _NO_ROWS)
        elif not hasattr(fields["lower"], "log_marginals"):
            fields = fields | {name: _with_log_marginals(fields[name], fields) for name in _GROUPS[:-1]}
        if "constraints" not in fields:
            nothing, counts = np.zeros((*np.shape(fields["status"]), 0)), np.asarray(fields["_counts"])
            counts = np.concatenate([counts, 0 * counts[..., :1]], axis=-1)
            fields = fields | {"constraints": Constraints(nothing, nothing, nothing), "_counts": counts}
        if "_conflict" not in fields:
            fields = fields | {"_conflict": np.zeros((*np.shape(fields["status"]), 1), int) + NO_CONFLICT}
        if "_tallies" not in fields:
            fields = fields | _tallies_and_details(fields)
        self.__dict__.update(fields)

    @property
    def bounders(self) -> dict[str, Tally]:
        """The calls, seconds and closures of each way to bound nodes that was used. See docs/api.md."""
        table = self._on_host("bounders")._tallies.reshape(*np.shape(self.status), -1, len(Tally._fields))
        return {
            name: Tally(calls.astype(int), seconds, closures.astype(int))
            for name, (calls, seconds, closures) in zip(
                BOUNDERS, np.moveaxis(table, (-2, -1), (0, 1)), strict=False
            )
            if calls.any()
        }

    @property
    def success(self) -> Array:
        return self.status == int(Status.OPTIMAL)

    @property
    def message(self) -> Any:
        """One sentence with the cause and what to try; for a batch, a list of them."""
        if np.ndim(self.status):
            return [result.message for result in self]
        members, conflict = np.asarray(self._conflict).tolist(), None
        inequalities, equalities, *lists, _ = np.asarray(self._counts).tolist()
        if members[0]:
            conflict = conflict_in_words(members, inequalities, equalities, int(self._size), self._labels)
        return sentence(
            int(self._cause), np.asarray(self._details).tolist(), lists, conflict, self._labels.variables
        )

    def by_name(self) -> dict[str, Any]:
        """The entries of x under the problem's `variables`, or else as "x[0]" and so on.

        For a batch each value is an array over the instances, with NaN for those that lack the variable.
        """
        on_host = self._on_host("by_name")
        if not np.ndim(self.status):
            return {self._labels.variable(i): value for i, value in enumerate(on_host.x.tolist())}
        return _entries_by_name(on_host, Labels.variable)

    def to_columns(self) -> dict[str, Any]:
        """A column for each number, with a row for each instance, as `pandas.DataFrame` takes them.

        They are the status, the message, the values, the `stats`, and "x[name]" or "x[index]".
        """
        batch = self._on_host("to_columns")
        batch = batch if np.ndim(self.status) else labelled(stack([batch]), [self._labels])
        statuses = [Status(code).name.lower() for code in batch.status.tolist()]
        columns = {"status": statuses, "success": batch.success, "message": batch.message}
        columns |= {name: getattr(batch, name) for name in (*_NUMBERS, "gap")} | vars(batch.stats)
        return columns | _entries_by_name(
            batch, lambda labels, i: f"x[{labels.variables[i] if labels.variables else i}]"
        )

    def _on_host(self, method: str) -> "Result":
        if is_traced(self):
            raise ValueError(f"{method} needs the values; call it outside jit, vmap and grad")
        return labelled(jax.tree.map(np.asarray, self), self._labels)

    def to_dict(self) -> dict[str, Any]:
        """The fields as Python's own numbers, text, lists and dictionaries, with the status as its name.

        For a batch each value is a list with an entry for each instance, as `pandas.DataFrame` takes them.
        """
        on_host = self._on_host("to_dict")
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
        groups = {
            name: {key: getattr(getattr(plain, name), key) for key in ("marginals", "residual")}
            for name in _GROUPS
        }
        return head | arrays | {"stats": vars(plain.stats)} | groups

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("a single Result has no length; only the result of a batch does")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # without this, `if result:` would ask for the length

    def __getitem__(self, index: Any) -> "Result":
        """Some of a batch's results. A single one loses the padding of a mixed batch."""
        len(self)
        result = jax.tree.map(lambda leaf: leaf[index], self)
        if is_traced((result.status, result._size, result._counts)):
            return result
        labels = self._labels if isinstance(self._labels, Labels) else self._labels[index]
        if np.ndim(result.status):
            return labelled(result, labels)
        size, status = int(result._size), Status(int(result.status))
        lengths = _lengths(size, result._counts.tolist())
        trimmed = {
            name: Constraints(*(array[:length] for array in vars(each).values()))
            for name, length in lengths.items()
            if len((each := getattr(result, name)).residual) > length
        }
        result = dataclasses.replace(
            result, x=result.x[:size], ray=result.ray[:size], status=status, **trimmed
        )
        return labelled(result, labels)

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
    n, counts = (0, _NO_ROWS) if problem is None else (len(problem.bounds), constraint_counts(problem))
    nan = np.float64(np.nan)
    fields: dict[str, Any] = dict.fromkeys(_NUMBERS, nan) | _unknown_constraints(np.full(n, nan), counts)
    fields |= {"x": np.full(n, nan), "ray": np.full(n, nan), "stats": Stats(), "gap": np.float64(np.inf)}
    fields |= {"_conflict": np.array(NO_CONFLICT), "_tallies": np.zeros(TALLIES)} | known
    return Result(
        status=reason.status, _size=n, _cause=int(reason), _details=np.array(details, dtype=float), **fields
    )


def in_fields(problem: Problem, flat: Constraints) -> dict[str, Constraints]:
    """A result's groups, from arrays over the lower bounds, the upper bounds, and then all the rows."""
    n = problem.bounds.shape[-2]
    groups = (in_groups(array, (n, n, *constraint_counts(problem))) for array in vars(flat).values())
    return dict(zip(_GROUPS, map(Constraints, *groups), strict=True))


def labelled(result: Result, labels: Labels | Sequence[Labels] | np.ndarray) -> Result:
    """The result, which nobody else may hold yet, with one problem's names or with each instance's."""
    if not isinstance(labels, Labels | np.ndarray):
        labels = np.fromiter(labels, object, len(labels)) if any(map(any, labels)) else Labels()
    if isinstance(labels, np.ndarray) or any(labels):
        object.__setattr__(result, "_labels", labels)
    return result


def _entries_by_name(batch: Result, name_of: Callable[[Labels, int], str]) -> dict[str, np.ndarray]:
    labels = [batch._labels] * len(batch) if isinstance(batch._labels, Labels) else batch._labels
    alike: dict[tuple[Labels, int], list[int]] = {}
    for index, (each, size) in enumerate(zip(labels, batch._size.tolist(), strict=True)):
        alike.setdefault((Labels(each.variables), size), []).append(index)
    columns: dict[str, np.ndarray] = collections.defaultdict(lambda: np.full(len(batch), np.nan))
    for (each, size), indices in alike.items():
        for i, entries in enumerate(batch.x[indices, :size].T):
            columns[name_of(each, i)][indices] = entries
    return dict(columns)


def _lengths(n: int, counts: Sequence[int]) -> dict[str, int]:
    return dict(zip(_OF_ROWS, counts, strict=True)) | dict.fromkeys(_OF_BOUNDS, n)


def _unknown_constraints(x: np.ndarray, counts: tuple[int, ...]) -> dict[str, Any]:
    """The fields that describe the constraints, with the leading axes of x."""
    lengths = _lengths(x.shape[-1], counts)
    fields = {
        name: Constraints(*np.full((3, *x.shape[:-1], length), np.nan)) for name, length in lengths.items()
    }
    return fields | {"_counts": np.zeros((*x.shape[:-1], 1), int) + counts}


def _tallies_and_details(fields: dict[str, Any]) -> dict[str, Any]:
    """A pickle without tallies also numbers the quadratic constraints in its details −2, −3 and so on."""
    details = np.array(fields["_details"])
    owner = details[..., 0]
    details[..., 0] = np.where(owner < -1, np.asarray(fields["_counts"])[..., 2] - 2 - owner, owner)
    return {"_details": details, "_tallies": np.zeros((*np.shape(fields["status"]), TALLIES))}


def _with_log_marginals(stored: Constraints, fields: dict[str, Any]) -> Constraints:
    """They follow from the marginals, unless `fun` has overflowed."""
    fun = np.asarray(fields["fun"])
    is_known = np.isfinite(fields["log_fun"]) & (fun > 0) & (fun < np.inf)
    return Constraints(
        stored.marginals, stored.residual, stored.marginals / np.where(is_known, fun, np.nan)[..., None]
    )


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
        is_ragged = any(piece.shape[1:] != shape[1:] for piece in pieces if len(piece))
        whole = np.full(shape, np.nan) if is_ragged else np.empty(shape, pieces[0].dtype)
        for (indices, _), piece in zip(blocks, pieces, strict=True):
            whole[(indices, *map(slice, piece.shape[1:]))] = piece
        return whole

    return jax.tree.map(column, *(results for _, results in blocks))
