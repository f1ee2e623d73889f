"""The factorable form of some rows of a table, in units that are powers of two."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.matrices import power_of_two
from jaxmp.base.tolerances import EPS
from jaxmp.form.atoms.entropy import Entropy
from jaxmp.form.atoms.exp import Exp
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.power import Power
from jaxmp.form.atoms.size import Size
from jaxmp.form.atoms.square import Square
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.form import Definitions, Factorable, Role
from jaxmp.form.factorable.odd_power import OddPower
from jaxmp.form.factorable.operation import Operation
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.unary import Unary
from jaxmp.form.table import ONE, Chart, Column, Operator, Table
from jaxmp.lowering.exact.statement import Goal, Row

_ATOMS = {Operator.EXP: Exp(), Operator.LOG: Log(), Operator.ENTROPY: Entropy(), Operator.ABS: Size()}
_ROUNDINGS = 8  # times those of the checker's sums, so that its boxes stay within the search's
_OFFSET_SUM = 7  # the roundings that the checker charges to the sum which adds the offset to the goal
_MOST_BITS = 8  # by which a high power's unit may differ from 1


class Lowered(NamedTuple):
    form: Factorable
    chart: Chart
    has_all: bool  # False if it lacks a negative power, whose base is not known to be positive


Known = dict[int, np.ndarray]  # the proven ends of some variables and sums, in the user's units


def lowered(table: Table, goal: Goal, rows: list[Row], known: Known, x_units: np.ndarray) -> Lowered:
    """Its t are the sums that are operands or `known`, other than those of the rows."""
    n, columns = table.n, table.columns
    used = _reached(table, [goal.column, *(row.column for row in rows)])
    t, z = ([j for j in used if (columns[j].operator is Operator.SUM) == is_sum] for is_sum in (True, False))
    own = np.array([*range(1, 1 + n), *t, *z])
    places = np.full(len(columns), -1)
    places[own] = np.arange(len(own))
    units, origins, depth = _units(table, used, known, x_units)

    box = np.array([known.get(j, (-np.inf, np.inf)) for j in own.tolist()]).T / units[own]
    is_signed = [
        columns[j].exponent > 0 or columns[j].exponent % 1 or box[0, places[columns[j].operands[0]]] >= 0
        for j in z
    ]
    operations = tuple(_operations(table, list(itertools.compress(z, is_signed)), places))
    for each in operations:
        if isinstance(each, Unary) and each.atom.is_positive:
            box[0, each.arguments[0]] = np.maximum(box[0, each.arguments[0]], 0)

    rows = [Row(goal.column, -math.inf, math.inf), *rows, *(Row(j, 0.0, 0.0) for j in t)]
    sums, first = np.array([row.column for row in rows]), len(rows) - len(t)
    A, constants, doubts = _terms(table, sums, places, units, origins)
    factors = 1 / power_of_two(A.row_maxima())
    factors[0], factors[first:] = goal.weight, 1 / units[t]
    A, constants, doubts = A.scaled(factors), constants * factors, doubts * np.abs(factors)
    limits = np.array([(row.lower, row.upper) for row in rows]).T * np.abs(factors)
    doubts += np.where(
        constants != 0, _ROUNDINGS * EPS * np.abs(np.where(np.isinf(limits), 0, limits)).max(axis=0), 0
    )
    diagonal = np.arange(first, len(rows)), np.arange(n, n + len(t)), -1.0
    roles = [Role.IMPLIED if row.is_implied else Role.STATED for row in rows[1:first]]
    form = Factorable(
        matrix=Entries.joined([A.lists(), diagonal], A.shape).merged(),
        row_lower=limits[0] - constants - doubts,
        row_upper=limits[1] - constants + doubts,
        roles=np.array([Role.OBJECTIVE, *roles, *[Role.DEFINITION] * len(t)]),
        box=box,
        steps=np.array([columns[j].is_integer for j in own.tolist()]) / units[own],
        n=n,
        definitions=Definitions(
            A.select(np.arange(len(rows)) >= first), constants[first:], np.arange(len(t)), depth
        ),
        operations=operations,
        constant=float(constants[0] + goal.offset),
        margin=float(doubts[0] + goal.margin + _ROUNDINGS * _OFFSET_SUM * EPS * abs(goal.offset)),
        stride=goal.stride if not constants[0] else 0.0,
    )
    return Lowered(form, Chart(own, units[own], sums, factors), all(is_signed))


def _reached(table: Table, sums: list[int]) -> list[int]:
    """The columns other than x that these are made of, in order."""
    found, waiting = set(), [table.columns[j].operands for j in sums]
    while waiting:
        operands = waiting.pop()
        for j in operands[operands > table.n].tolist():
            if j not in found:
                found.add(j)
                waiting.append(table.columns[j].operands)
    return sorted(found)


def _units(
    table: Table, used: list[int], known: Known, x_units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each column is its origin plus its unit times the form's. Also returns the depth of t within t."""
    columns = table.columns
    units, origins, levels = np.ones(len(columns)), np.zeros(len(columns)), np.zeros(len(columns), int)
    degrees = np.zeros(len(columns))  # infinite where an atom does not scale
    for j in used:
        if columns[j].operator >= Operator.POWER:
            degree = (
                np.inf
                if columns[j].operator in (Operator.EXP, Operator.ENTROPY)
                else abs(columns[j].exponent)
            )
            degrees[columns[j].operands] = max(degrees[columns[j].operands[0]], degree)

    def unit_for(j: int, size: float) -> float:
        return _unit(
            size, np.abs(known[j]).max() if j in known else np.inf, degrees[j], columns[j].is_integer
        )

    units[1 : 1 + table.n] = list(map(unit_for, range(1, 1 + table.n), x_units.tolist()))
    for j in used:
        operator, operands, weights, exponent, _ = columns[j]
        levels[j], sizes = levels[operands].max(initial=0) + (operator is Operator.SUM), units[operands]
        if operator is Operator.SUM:
            units[j] = unit_for(j, np.abs(weights * sizes).max(initial=0) or 1.0)
        elif operator is Operator.LOG:
            origins[j] = math.log(sizes[0])
        else:
            units[j] = sizes[0] / sizes[1] if operator is Operator.QUOTIENT else sizes.prod() ** exponent
    return units, origins, max(1, int(levels.max()))


def _unit(size: float, reach: float, degree: float, is_integer: bool) -> float:
    """A high power would magnify a unit that is only a guess, so that stays 1 until its range is known."""
    size = min(size, reach) or size
    if degree == np.inf or (degree > 2 and degree * abs(math.log2(size)) > _MOST_BITS and reach == np.inf):
        return 1.0
    return float(power_of_two(np.array(max(size, 1.0) if is_integer else size)))


def _terms(
    table: Table, sums: np.ndarray, places: np.ndarray, units: np.ndarray, origins: np.ndarray
) -> tuple[Entries, np.ndarray, np.ndarray]:
    """Those sums in the form's columns, their constants, and the doubt about those."""
    chosen = [table.columns[j] for j in sums]
    rows = np.repeat(np.arange(len(sums)), [len(each.operands) for each in chosen])
    operands, weights = (np.concatenate(each) for each in zip(*(each[1:3] for each in chosen), strict=True))
    parts = weights * np.where(operands == ONE, 1.0, origins[operands])
    constants, sizes, lengths = (np.bincount(rows, each, len(sums)) for each in (parts, np.abs(parts), None))
    A = Entries(rows, places[operands], weights * units[operands], (len(sums), int(places.max()) + 1))
    return A.only(operands != ONE).merged(), 1.0 * constants, _ROUNDINGS * EPS * (lengths + 4) * sizes


def _operations(table: Table, outputs: list[int], places: np.ndarray) -> Iterator[Operation]:
    """One for each group of outputs that can share an atom."""

    def group(column: Column) -> tuple[Any, ...]:
        p = column.exponent
        return column.operator, p == 2, p > 0, p > 1, p > 1 and p % 2 == 1

    outputs = sorted(outputs, key=lambda j: group(table.columns[j]))
    for (operator, is_square, _, _, is_odd), members in itertools.groupby(
        outputs, lambda j: group(table.columns[j])
    ):
        own = list(members)
        z, arguments = places[own], places[np.array([table.columns[j].operands for j in own]).T]
        exponents = np.array([table.columns[j].exponent for j in own])
        if operator in (Operator.PRODUCT, Operator.QUOTIENT):
            yield (Bilinear if operator is Operator.PRODUCT else Quotient)(z, arguments)
        elif is_odd:
            yield OddPower(z, arguments, exponents)
        else:
            atom = _ATOMS.get(operator) or (Square() if is_square else Power.of(exponents))
            yield Unary(z, arguments, np.full(len(z), -1), atom)
