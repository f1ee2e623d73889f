"""Rows that say the same as a row of signomials in a simpler way, and one that the objective implies."""

import math
from typing import NamedTuple

from jaxmp.base.tolerances import EPS
from jaxmp.modelling.intervals import Interval
from jaxmp.modelling.signomials import Bases, Monomial, Shape, Signomial, added, constant, single_base

_KEPT = 0.25  # of each leading power. The rest outweighs the terms that could fall without end


class Row(NamedTuple):
    """lower ≤ f ≤ upper."""

    f: Signomial
    lower: float
    upper: float


def simpler_rows(bases: Bases, row: Row) -> list[Row]:
    """For a single term against constants. A ratio is multiplied through, and a monotone function undone."""
    varying = [(monomial, weight) for monomial, weight in row.f.items() if monomial]
    if len(varying) != 1:
        return [row]
    [(monomial, weight)] = varying
    if sorted(exponent for _, exponent in monomial) in ([-1, 1], [-1]):
        return _multiplied_through(bases, row, monomial, weight)
    if (base := single_base(monomial)) is None:
        return [row]
    (shape, arguments), offset = bases.table[base], row.f.get((), 0.0)
    ends = sorted((limit - offset) / weight for limit in row[1:])
    lower, upper = (
        end + side * 4 * EPS * (abs(end) + abs(offset / weight))
        for end, side in zip(ends, (-1, 1), strict=True)
    )
    if shape is Shape.NORM and lower > 0:  # from above alone, it is convex as it stands
        return [Row(arguments[0], lower * lower, upper * upper)]
    if shape is Shape.EXP and upper > 0:
        least, most = Interval(lower, upper).log()
        return [Row(arguments[0], least - EPS * abs(least), most + EPS * abs(most))]
    return [row]


def _multiplied_through(bases: Bases, row: Row, monomial: Monomial, weight: float) -> list[Row]:
    """Only by a denominator whose sign is known."""
    above, below = ([base for base, exponent in monomial if exponent == sign] for sign in (1, -1))
    if bases.ranges[below[0]].lower < 0:
        return [row]
    numerator, divisor = bases.of_base(above[0]) if above else constant(1.0), bases.of_base(below[0])
    sides = [(row.lower, 0.0, math.inf), (row.upper, -math.inf, 0.0)]
    return [
        Row(added([numerator, divisor, divisor], [weight, row.f.get((), 0.0), -limit]), lower, upper)
        for limit, lower, upper in ([(row.lower, 0.0, 0.0)] if row.lower == row.upper else sides)
        if math.isfinite(limit)
    ]


def growth_of(bases: Bases, f: Signomial) -> list[Row]:
    """f ≥ a share of its leading even powers, less a constant. An LP then bounds variables that are free.

    A term w·∏ tᵢ^eᵢ with Σ eᵢ/dᵢ < 1 is at most Σ δᵢ·tᵢ^dᵢ + K in size, by the inequality of the means.
    """
    leading: dict[int, tuple[float, float]] = {}
    for monomial, weight in f.items():
        if len(monomial) == 1 and weight > 0 and bases.range_of_monomial(monomial).lower >= 0:
            [(base, degree)] = monomial
            leading[base] = max(leading.get(base, (1.0, 0.0)), (degree, weight))
    powers: Signomial = {
        ((base, degree),): weight for base, (degree, weight) in leading.items() if degree > 1
    }
    rest = {
        monomial: bases.range_of({monomial: weight}).lower
        for monomial, weight in f.items()
        if monomial not in powers
    }
    falling = [monomial for monomial, least in rest.items() if least == -math.inf]
    if all(single_base(monomial) is not None for monomial in falling):  # tangents outweigh those
        return []
    parts = [least for least in rest.values() if least > -math.inf]
    for monomial in falling:
        size, shares = math.log(abs(f[monomial])), 0.0
        for base, exponent in monomial:
            degree, weight = leading.get(base, (1.0, 0.0))
            if (reach := bases.ranges[base].power(exponent).magnitude().upper) < math.inf:
                size += math.log(reach + EPS)
            elif degree > max(exponent, 1) and exponent > 0:
                share = exponent / degree
                size, shares = (
                    size - share * math.log((1 - _KEPT) * weight / len(falling) / share),
                    shares + share,
                )
            else:
                return []
        if shares > 1 - math.sqrt(EPS) or size / (1 - shares) > -math.log(EPS):
            return []
        parts.append(-2 * (1 - shares) * math.exp(size / (1 - shares)))  # twice K, for the rounding
    return [
        Row(added([f, powers], [1.0, -_KEPT]), sum(parts) - math.sqrt(EPS) * sum(map(abs, parts)), math.inf)
    ]
