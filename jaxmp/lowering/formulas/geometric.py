"""Geometric programs, which are convex in the logarithms of their variables."""

import math
from typing import NamedTuple

from jaxmp.lowering.formulas.rewriting import Row
from jaxmp.modelling.signomials import Bases, Monomial, Shape, Signomial, added, constant
from jaxmp.modelling.simplifier import Simplifier

_MOST_TERMS = 1000  # of a signomial, once its sums are multiplied out


class InLogarithms(NamedTuple):
    bases: Bases
    rows: list[Row]  # the objective first
    is_replaced: list[bool]  # for each variable


def in_logarithms(simplifier: Simplifier, rows: list[Row]) -> InLogarithms | None:
    """If the rows are a geometric program with a product in it. They must include the linear ones."""
    bases = simplifier.bases
    objective, *others = opened = [_multiplied_out(bases, row.f) for row in rows]
    if objective is None or None in others:
        return None
    monomials = {monomial for f in opened for monomial in f or ()}
    used, weights = (
        {base for monomial in monomials for base, _ in monomial},
        [w for m, w in objective.items() if m],
    )
    is_posynomial = len(weights) == 1 or min(weights, default=0) >= 0
    if not (
        is_posynomial
        and any(len(m) > 1 for m in monomials)
        and all(_has_logarithm(simplifier, j) for j in used)
    ):
        return None
    is_replaced = [j in used for j in range(bases.n)]
    ranges = [ends.log() if j in used else ends for j, ends in enumerate(bases.ranges[: bases.n])]
    new = Simplifier(Bases(ranges, bases.is_integer), lambda _: -math.inf)
    terms = [
        new.exp(_logarithm(m, abs(weight))) if m else constant(abs(weight)) for m, weight in objective.items()
    ]
    found = [rows[0]._replace(f=added(terms, [math.copysign(1, weight) for weight in objective.values()]))]
    for f, (_, lower, upper) in zip(others, rows[1:], strict=True):
        for sign, limit in (1.0, upper), (-1.0, lower):
            if math.isfinite(limit) and (sign > 0 or lower < upper):
                restated = _restated(new, added([f or {}, constant(limit)], [sign, -sign]), lower == upper)
                if restated is None:
                    return None
                found += restated
    return InLogarithms(new.bases, found, is_replaced)


def _has_logarithm(simplifier: Simplifier, j: int) -> bool:
    lower = simplifier.bases.ranges[j].lower
    return not simplifier.bases.is_integer[j] and (lower > 0 or (lower == 0 and j in simplifier.nonzero))


def _restated(new: Simplifier, f: Signomial, is_equality: bool) -> list[Row] | None:
    """f ≤ 0 or f = 0, divided by its one negative term."""
    negative = [(monomial, -weight) for monomial, weight in f.items() if weight < 0]
    if len(negative) == len(f) and not is_equality:
        return []
    if len(negative) != 1 or (is_equality and len(f) != 2):
        return None
    divisor = _logarithm(*negative[0])
    exponents = [
        added([_logarithm(m, weight), divisor], [1.0, -1.0]) for m, weight in f.items() if weight > 0
    ]
    if len(exponents) == 1:
        return [Row(exponents[0], 0.0 if is_equality else -math.inf, 0.0)]
    return [Row(added(map(new.exp, exponents), [1.0] * len(exponents)), -math.inf, 1.0)]


def _logarithm(monomial: Monomial, weight: float) -> Signomial:
    return {((base, 1.0),): exponent for base, exponent in monomial} | constant(math.log(weight))


def _multiplied_out(bases: Bases, f: Signomial) -> Signomial | None:
    """In the variables alone, if its other bases are sums with whole positive exponents."""
    waiting, done = list(f.items()), []
    for _ in range(len(f) + _MOST_TERMS):
        if not waiting:
            break
        monomial, weight = waiting.pop()
        if not monomial or (base := monomial[-1][0]) < bases.n:
            done.append((monomial, weight))
            continue
        if bases.table[base].shape is not Shape.SUM or monomial[-1][1] < 1 or monomial[-1][1] % 1:
            return None
        waiting += [
            (bases.merged((*monomial, (base, -1.0), *m)), weight * w) for m, w in bases.of_base(base).items()
        ]
    return (
        None if waiting else added([{monomial: 1.0} for monomial, _ in done], [weight for _, weight in done])
    )
