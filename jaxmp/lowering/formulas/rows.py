"""A problem with formulas as the rows and columns that `factorable.assembly` takes."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.tolerances import EPS
from jaxmp.form.factorable.form import Role
from jaxmp.form.propagation import propagate
from jaxmp.lowering.factorable.functions import Functions, Nested
from jaxmp.lowering.factorable.monomials import Expanded, Monomials
from jaxmp.lowering.formulas.columns import DOUBT, ONE, Columns, Linear, Push
from jaxmp.lowering.formulas.emission import Emitter
from jaxmp.lowering.formulas.geometric import in_logarithms
from jaxmp.lowering.formulas.pushes import Pushes
from jaxmp.lowering.formulas.rewriting import Row, growth_of, simpler_rows
from jaxmp.lowering.formulas.statement import Limit, affine_rows, limits_of, logarithm_of, values_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Empty, Region
from jaxmp.modelling.expressions import Space, is_rounded
from jaxmp.modelling.intervals import Interval
from jaxmp.modelling.signomials import Bases, Signomial
from jaxmp.modelling.simplifier import Simplifier, Undefined
from jaxmp.problem import Problem, Product, integer_bounds, integers_of, polyhedron_of

_PASSES = 5  # over the linear rows, to learn the variables' signs and sizes
_ROUNDINGS = 8  # of a limit: its own, and those of the coefficients that are set against it
_MOST_GEOMETRIC_ENTRIES = 20_000  # of the linear rows, each of which becomes an exponential


class Formulas(NamedTuple):
    """The `scaling` and the `region` are of x, but with ln x in place of a variable that `is_replaced`."""

    functions: Functions
    scaling: Scaling
    region: Region
    is_replaced: np.ndarray
    is_exponential: bool  # whether the objective is a product itself, since its logarithm can be −∞


def lowered_formulas(problem: Problem, scaling: Scaling, region: Region, logs: Logarithms) -> Formulas:
    """Raises `Empty` if a formula is never defined, and `OverflowError` for coefficients out of range."""
    n, f, space = len(problem.bounds), problem.objective, Space(len(problem.bounds))
    vanishing = [
        set(logs.owners[(side & (logs.lower <= 0)).any(axis=1)].tolist())
        for side in (logs.multiplies, logs.divides)
    ]
    is_exponential = f.is_logarithmic and -1 in vanishing[0]
    if isinstance(f, Product) and is_exponential:
        [objective] = values_of(space, Product(f.C, f.d, problem.sign * f.gamma))
    else:
        objective = problem.sign * (
            logarithm_of(space, f) if isinstance(f, Product) else values_of(space, f)[0]
        )
    limits = [Limit(objective, -math.inf, math.inf)]
    for i, constraint in enumerate(problem.nonlinear):
        limits += limits_of(space, constraint, i in vanishing[0] | vanishing[1])
    simplifier = Simplifier(_variables(problem, scaling, region), lambda g: _least(g, scaling, region))
    rows = _simplified(simplifier, space, limits)

    A, row_lower, row_upper, *_ = polyhedron_of(problem)
    if len(Entries.of(A).rows) <= _MOST_GEOMETRIC_ENTRIES and (
        simplifier.nonzero or problem.bounds[:, 0].max() > 0
    ):
        linear = simplifier.simplified(space, affine_rows(space, A, np.zeros(len(row_lower))))
        if geometric := in_logarithms(
            simplifier, [*rows, *map(Row, linear, row_lower.tolist(), row_upper.tolist())]
        ):
            bases, rows, is_replaced = geometric
            lower, upper = np.array(bases.ranges[:n]).T
            scaling = Scaling(np.zeros(n), np.ones(n), upper - lower, rounding=np.zeros(0))
            region = Region(
                np.zeros((0, n)),
                np.zeros(0),
                np.zeros(0),
                lower - _ROUNDINGS * EPS * abs(lower) * is_replaced,
                upper + _ROUNDINGS * EPS * abs(upper) * is_replaced,
                region.budget,
            )
            return Formulas(
                _emitted(bases, rows, scaling, problem),
                scaling,
                region,
                np.array(is_replaced),
                is_exponential,
            )
    rows = [rows[0], *(each for row in rows[1:] for each in simpler_rows(simplifier.bases, row))]
    return Formulas(
        _emitted(simplifier.bases, rows, scaling, problem), scaling, region, np.zeros(n, bool), is_exponential
    )


def _variables(problem: Problem, scaling: Scaling, region: Region) -> Bases:
    """Their ranges in the user's units. Those of the region are rounded outward, and may hide a sign."""
    box = propagate(region.A, [region.row_lower, region.row_upper], [region.lower, region.upper], _PASSES)
    box = box if (box[0] <= box[1]).all() else np.array([region.lower, region.upper])
    box, is_integer = np.where(scaling.unit > 0, scaling.to_user(box), scaling.shift), integers_of(problem)
    box = np.clip(np.where(is_integer, [np.ceil(box[0]), np.floor(box[1])], box), *integer_bounds(problem))
    return Bases(map(Interval, box.min(axis=0).tolist(), box.max(axis=0).tolist()), is_integer.tolist())


def _least(f: Signomial, scaling: Scaling, region: Region) -> float:
    """A lower bound on an affine signomial over the polyhedron."""
    if not region.A.shape[0]:
        return -math.inf
    costs = np.zeros(len(scaling.unit))
    for monomial, weight in f.items():
        costs[[base for base, _ in monomial]] = weight
    parts = [
        region.minimize(costs * scaling.unit).bound,
        f.get((), 0.0),
        *(costs * scaling.shift)[scaling.shift != 0],
    ]
    return math.fsum(parts) - EPS * sum(map(abs, parts))


def _simplified(simplifier: Simplifier, space: Space, limits: list[Limit]) -> list[Row]:
    """With the domains as further rows."""
    with contextlib.suppress(Undefined):
        found = simplifier.simplified(space, [limit.value for limit in limits])
        rows = [Row(f, lower, upper) for f, (_, lower, upper) in zip(found, limits, strict=True)]
        return rows + [Row(f, 0.0, math.inf) for f in simplifier.domains]
    raise Empty


def _emitted(bases: Bases, rows: list[Row], scaling: Scaling, problem: Problem) -> Functions:
    """The stated rows, then those that are implied, and then the definitions of the t."""
    pushes, columns = (
        Pushes(bases),
        Columns(integers_of(problem) / np.where(scaling.unit > 0, scaling.unit, 1.0)),
    )
    rows = [rows[0], *(row for row in rows[1:] if row.lower > -math.inf or row.upper < math.inf)]
    sides = [Push.LOW, *(Push((row.upper < math.inf) + 2 * (row.lower > -math.inf)) for row in rows[1:])]
    pressed = [pushes.press(row.f, push) for row, push in zip(rows, sides, strict=True)]
    growth = [(pushes.press(row.f, Push.LOW), row.lower) for row in growth_of(bases, rows[0].f)]
    pushes.spread()
    emitter = Emitter(bases, pushes, scaling, columns)
    stated = list(map(emitter.linear, pressed))
    on_columns = columns.pushes(zip(stated, sides, strict=True))
    table = [
        (linear, row.lower, row.upper, Role.STATED, Push.BOTH)
        for linear, row in zip(stated, rows, strict=True)
    ]
    table += [(linear, -math.inf, 0.0, Role.IMPLIED, Push.BOTH) for linear in emitter.implied]
    table += [(emitter.linear(f), lower, math.inf, Role.IMPLIED, Push.BOTH) for f, lower in growth]
    defined = []
    for t, (column, push) in enumerate(zip(columns.table, on_columns, strict=True), columns.n):
        lower = 0.0 if len(column.rows) == 1 else -math.inf
        table += [(linear | {t: -1.0}, lower, 0.0, Role.DEFINITION, push) for linear in column.rows]
        defined += [t] * len(column.rows)
    linears, *ends, roles, pushed = zip(*table, strict=True)
    terms, doubts = _expanded(linears, columns.n + len(columns.table))
    limits = np.array(ends)
    is_inexact = np.frompyfunc(lambda limit: math.isfinite(limit) and is_rounded(limit), 1, 1)(limits).astype(
        bool
    )
    leeway = doubts + EPS * np.where(is_inexact, _ROUNDINGS * np.abs(limits), 0.0)
    leeway += EPS * np.where((limits != 0) & (terms.constants != 0), np.abs(limits - terms.constants), 0.0)
    nested = Nested(
        box=np.array([column.ends for column in columns.table]).reshape(-1, 2).T,
        steps=np.array([column.step for column in columns.table]),
        operations=columns.operations(),
        roles=np.array(roles),
        defined=np.array(defined, int),
        idle=np.array([[not push & side for push in pushed] for side in (Push.HIGH, Push.LOW)]),
        depth=max((column.level for column in columns.table), default=1),
        margin=float(doubts[0]),
        plain_rows=(0, len(table) - len(defined) - 1) if growth else (),
    )
    room = limits - terms.constants + [[-1.0], [1.0]] * leeway
    return Functions(terms, room[0], room[1], nested)


def _expanded(rows: tuple[Linear, ...], width: int) -> tuple[Expanded, np.ndarray]:
    """With the doubt about each constant."""
    entries = [(i, key, value) for i, row in enumerate(rows) for key, value in row.items()]
    linear = (
        np.array([entry for entry in entries if type(entry[1]) is int and entry[1] >= 0]).reshape(-1, 3).T
    )
    pairs = np.array([(i, *key, value) for i, key, value in entries if type(key) is tuple]).reshape(-1, 4).T
    constants, doubts = (np.array([row.get(key, 0.0) for row in rows]) for key in (ONE, DOUBT))
    monomials = Monomials(*pairs[:3].astype(int), pairs[3])  # type: ignore[call-arg]
    A = Entries(linear[0].astype(int), linear[1].astype(int), linear[2], (len(rows), width))
    return Expanded(monomials, A, constants), doubts
