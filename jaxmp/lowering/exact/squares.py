"""Diagonalised quadratics, in place of a table's products."""

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import NOISE
from jaxmp.form.table import ONE, Linear, Operator, combined
from jaxmp.lowering.exact.derivation import Derivations
from jaxmp.lowering.exact.statement import Goal, Row
from jaxmp.lowering.factorable import blocks
from jaxmp.lowering.factorable.monomials import Monomials

# Of their weights, which squares may give up so that what is left of a convex block is clearly definite.
_SHARES = (0.0, 1e-10, 1e-8)
_SHARE_OF_GAP = 0.4  # the most doubt that the objective may get
_SHARE_OF_TERMS = 1e-8  # the same for a constraint, of its terms at the point or its largest coefficient


def in_squares(work: Derivations, goal: Goal, allowance: float) -> Goal | None:
    """The whole of a quadratic objective by its eigenvectors. None if rounding would hide too much."""
    table, units = work.table, work.chart.units[: work.table.n]
    old = {j: weight for j, weight in table.linear(goal.column).items() if j > table.n}
    (U, V), weights = map(work.affine, work.factors(np.array(list(old)))), np.array(list(old.values()), float)
    H = (U[:, 1:] * units).T @ (weights[:, None] * V[:, 1:] * units)
    values, vectors = np.linalg.eigh((H + H.T) / 2)
    is_kept = np.abs(values) > len(H) * NOISE * np.abs(values).max()
    directions = np.where(np.abs(vectors) > NOISE, vectors, 0.0).T[is_kept] / units
    t = [table.sum_of(1 + np.arange(table.n), each) for each in directions]
    rest = (weights * U[:, ONE]) @ V + np.append(0, (weights * V[:, ONE]) @ U[:, 1:])
    row, most = _row_of(goal), _SHARE_OF_GAP * allowance / abs(goal.weight)
    new = _replaced(
        work,
        row,
        old,
        dict(zip(t, values[is_kept].tolist(), strict=True)),
        most,
        dict(enumerate(rest.tolist())),
    )
    return None if new is row else _goal_of(goal, new)


def in_blocks(
    work: Derivations, goal: Goal, rows: list[Row], allowance: float, x: np.ndarray | None, budget: Budget
) -> tuple[Goal, list[Row]]:
    """With squares for the blocks that suit them. The rows are the form's first, and x is a point of it."""
    table, form, chart, n = work.table, work.form, work.chart, work.table.n
    rows, given = [_row_of(goal), *rows], monomials_of(work, 1 + len(rows))
    senses = np.array([int(row.lower == -np.inf) - int(row.upper == np.inf) for row in rows])
    found, C, _ = blocks.diagonalised(
        given, senses, blocks.Columns(work.box[:, :n], binaries_of(work), np.full(n, -1)), budget
    )
    sizes = form.matrix.row_maxima()
    sizes = sizes if x is None else np.fmax(sizes, abs(form.matrix) @ np.abs(form.lifted(x)))
    most = np.append(_SHARE_OF_GAP * allowance, _SHARE_OF_TERMS * sizes[1:]) / np.abs(chart.factors)
    for i in np.unique(found.rows[found.left >= n]).tolist():
        own = found.only(found.rows == i)
        kept = {table.monomial(1 + a, 1 + b) for a, b in zip(own.left, own.right, strict=True) if a < n}
        old = {
            j: w for j, w in table.linear(rows[i].column).items() if _is_monomial(work, j) and j not in kept
        }
        squares: dict[int, float] = {}
        for _, k, _, weight in zip(*own.only(own.left >= n), strict=True):
            direction = C.only(C.rows == k - n)
            entries = 1 + direction.columns, direction.values / chart.units[direction.columns]
            squares[table.operand(dict(zip(*(each.tolist() for each in entries), strict=True)))] = float(
                weight
            )
        rows[i] = _replaced(work, rows[i], old, squares, most[i], {})
    return _goal_of(goal, rows[0]), rows[1:]


def monomials_of(work: Derivations, count: int) -> Monomials:
    """The products of two variables in the form's first rows, without those rows' factors."""
    form, chart = work.form, work.chart
    is_monomial = np.array([_is_monomial(work, j) for j in chart.columns])
    A = form.matrix.only((form.matrix.rows < count) & is_monomial[form.matrix.columns])
    left, right = work.factors(chart.columns[A.columns]) - 1
    return Monomials(A.rows, left, right, A.values / chart.factors[A.rows])


def binaries_of(work: Derivations) -> np.ndarray:
    return ((work.form.steps == 1) & (work.box[0] == 0) & (work.box[1] == 1))[: work.form.n]


def _is_monomial(work: Derivations, j: int) -> bool:
    operator, operands, _, exponent, _ = work.table.columns[j]
    return (operator is Operator.PRODUCT or exponent == 2) and operands.max() <= work.table.n


def _row_of(goal: Goal) -> Row:
    """Its limit of 0 stands for the cut-off."""
    return Row(goal.column, -np.inf, 0.0) if goal.weight > 0 else Row(goal.column, 0.0, np.inf)


def _goal_of(goal: Goal, row: Row) -> Goal:
    return goal._replace(column=row.column, margin=abs(goal.weight) * min(-row.lower, row.upper))


def _replaced(
    work: Derivations, row: Row, old: Linear, weights: dict[int, float], most: float, affine: Linear
) -> Row:
    """With weighted squares of columns, and `affine` terms, for its `old` products, if the doubt allows."""
    table = work.table
    sides = [side for side, limit in ((1, row.upper), (-1, row.lower)) if abs(limit) < np.inf]
    for share in _SHARES if len(sides) == 1 else _SHARES[: len(sides) // 2]:
        lowered = ((t, float(weight - sides[0] * share * abs(weight))) for t, weight in weights.items())
        squares = combined(
            [({table.operation(Operator.PRODUCT, t, t): 1.0}, weight) for t, weight in lowered]
        )
        difference = combined([(old, 1.0), (squares, -1.0)])
        new = table.sum(combined([(table.linear(row.column), 1.0), (difference, -1.0), (affine, 1.0)]))
        found = [work.step({row.column: side, new: -side}, combined([(difference, side)])) for side in sides]
        if (doubt := max(doubt for _, doubt in found)) <= most:
            work.steps += b"".join(step for step, _ in found)
            return Row(new, row.lower - doubt, row.upper + doubt)
    return row
