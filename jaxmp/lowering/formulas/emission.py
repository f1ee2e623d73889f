"""Signomials as rows over x, t and z. Each monomial gets the operations that bound it best."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxmp.base.tolerances import EPS
from jaxmp.form.atoms.entropy import Entropy
from jaxmp.form.atoms.exp import Exp
from jaxmp.form.atoms.hypot import Hypot
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.power import Power
from jaxmp.form.atoms.softplus import Softplus
from jaxmp.form.atoms.square import Square
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.odd_power import OddPower
from jaxmp.form.factorable.perspective import Perspective
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.unary import Unary
from jaxmp.lowering.formulas.columns import DOUBT, ONE, Columns, Linear, Operand, Push, combined, size_for
from jaxmp.lowering.formulas.pushes import Pressed, Pushes
from jaxmp.lowering.scaling import Scaling
from jaxmp.modelling.intervals import Interval
from jaxmp.modelling.signomials import Bases, Monomial, Shape, single_base

Factor = tuple[Operand, float]  # with its exponent

_ROOM = 1e-9  # of its terms: far more than the rounding of a maximum's range, which becomes its box
_NONNEGATIVE = Interval(0.0, math.inf)


class Emitter:
    """It makes the columns of all the bases that are pushed. `implied` has rows ≤ 0 that they satisfy."""

    def __init__(self, bases: Bases, pushes: Pushes, scaling: Scaling, columns: Columns) -> None:
        self._bases, self._pushes, self._columns = bases, pushes, columns
        self.implied: list[Linear] = []
        self._monomials: dict[Monomial, Linear] = {(): {ONE: 1.0}}
        self._linear: dict[int, Linear] = {
            j: {key: value for key, value in ((j, unit), (ONE, shift)) if value}
            for j, (unit, shift) in enumerate(zip(scaling.unit.tolist(), scaling.shift.tolist(), strict=True))
        }
        for base in sorted(pushes.arguments):
            self._linear[base] = self._of_base(base)

    def linear(self, f: Pressed) -> Linear:
        """Raises `OverflowError` for a coefficient out of range."""
        for monomial in f.rest:
            if monomial not in self._monomials:
                self._monomials[monomial] = self._of_monomial(monomial)
        parts = [self._monomials[monomial] for monomial in f.rest]
        parts += [
            self._homogeneous(Entropy(), self._operand(u), self._operand(w), (0, -1))
            for _, u, w in f.relative
        ]
        return combined(parts, [*f.rest.values(), *(weight for weight, *_ in f.relative)])

    def _operand(self, base: int) -> Operand:
        return Operand(self._linear[base], self._bases.ranges[base])

    def _of_base(self, base: int) -> Linear:
        """By its shape."""
        bases, columns, pressed = self._bases, self._columns, self._pushes.arguments[base]
        (shape, arguments), push = bases.table[base], self._pushes.of_bases[base]
        arguments = arguments[1:] if shape is Shape.NORM and push is Push.LOW else arguments
        operands = [
            Operand(self.linear(each), bases.range_of(f)) for each, f in zip(pressed, arguments, strict=False)
        ]
        linear, ends = operands[0]
        match shape:
            case Shape.LOG:
                t, size = columns.argument(operands[0], 1)
                return _with_constant({columns.output(Unary, [(t, 1)], Log()): 1.0}, math.log(size))
            case Shape.ENTROPY:
                t, size = columns.argument(operands[0], 1)
                return {columns.output(Unary, [(t, 0)], Entropy()): size} | (
                    {t: size * math.log(size)} if size != 1 else {}
                )
            case Shape.EXP:
                origin = float(round(min(max(ends.lower, 0.0), ends.upper)))
                moved = Operand(
                    _with_constant(linear, -origin), Interval(ends.lower - origin, ends.upper - origin)
                )
                t, _ = columns.argument(moved, size=1.0)
                return {columns.output(Unary, [(t, 1)], Exp()): math.exp(origin)}
            case Shape.SOFTPLUS:
                t, _ = columns.argument(operands[0], size=1.0)
                return {columns.output(Unary, [(t, 1)], Softplus()): 1.0}
            case Shape.MAX if push is Push.LOW:
                return self._greatest(operands, bases.ranges[base]).linear
            case Shape.MAX:
                return _in_pairs(self._exact_maximum, operands).linear
            case Shape.NORM if push is Push.LOW:
                return (
                    _in_pairs(self._length, operands).linear
                    if len(operands) > 1
                    else self._size(operands[0]).linear
                )
            case Shape.NORM:
                return self._power(Operand(linear, Interval(max(ends.lower, 0.0), ends.upper)), 0.5).linear
        return linear

    def _of_monomial(self, monomial: Monomial) -> Linear:
        """A convex or concave one that is pushed the right way is a power of a perspective."""
        if (base := single_base(monomial)) is not None:
            return self._linear[base]
        bases, push = self._bases, self._pushes.of_monomials[monomial]
        if all(base < bases.n and e in (1, 2) for base, e in monomial) and sum(e for _, e in monomial) == 2:
            return self._of_two_variables(monomial[0][0], monomial[-1][0])
        above, below = (
            [(self._operand(base), sign * e) for base, e in monomial if sign * e > 0] for sign in (1, -1)
        )
        up, down = (sum(e for _, e in factors) for factors in (above, below))
        is_positive_above, is_positive_below = (
            all(u.ends.lower >= 0 for u, _ in each) for each in (above, below)
        )
        is_long = len(above) > 2 and not any(bases.is_binary(base) for base, _ in monomial)
        if push is Push.HIGH and is_positive_above and not below and (up <= 1 or is_long):
            return self._power(self._mean(above), up).linear
        if below and is_positive_below and (push is Push.LOW or len(monomial) == 1):
            if not above:
                return self._power(self._mean(below), -down).linear
            if len(above) == 1 and up - down >= 1 and (is_positive_above or up % 2 == 0):
                inner = self._weighted(above[0][0], self._mean(below), up / (up - down))
                return self._power(inner, up - down).linear
        numerator = self._chain(above)
        return (self._quotient(numerator, self._chain(below)) if below else numerator).linear

    def _of_two_variables(self, i: int, j: int) -> Linear:
        """It stays a product in the row, so that the row's quadratic part can be diagonalised."""
        terms = [
            ((a, b) if min(a, b) >= 0 else max(a, b), p * q)
            for a, p in self._linear[i].items()
            for b, q in self._linear[j].items()
        ]
        return combined([{key: 1.0} for key, _ in terms], [weight for _, weight in terms])

    def _chain(self, factors: Sequence[Factor]) -> Operand:
        powers = [self._power(*factor) for factor in factors]
        return _in_pairs(self._product, powers) if powers else Operand({ONE: 1.0}, Interval(1.0, 1.0))

    def _product(self, u: Operand, v: Operand) -> Operand:
        (s, a), (t, b) = self._columns.argument(u), self._columns.argument(v)
        if max(s, t) < self._columns.n:
            return Operand({(min(s, t), max(s, t)): a * b}, u.ends.times(v.ends))
        if s == t:
            return Operand(
                {self._columns.output(Unary, [(s, _sign(u))], Square()): a * b}, u.ends.times(v.ends)
            )
        return Operand(
            {self._columns.output(Bilinear, [(s, _sign(v)), (t, _sign(u))]): a * b}, u.ends.times(v.ends)
        )

    def _quotient(self, u: Operand, v: Operand) -> Operand:
        (s, a), (t, b) = self._columns.argument(u), self._columns.argument(v)
        z = self._columns.output(Quotient, [(s, _sign(v)), (t, -_sign(u) * _sign(v))])
        return Operand({z: a / b}, u.ends.times(v.ends.power(-1)))

    def _power(self, u: Operand, exponent: float) -> Operand:
        """A negative exponent needs a base of one sign."""
        if exponent == 1:
            return u
        if u.ends.lower < 0 >= u.ends.upper and exponent % 2 == 1:
            return _negated(self._power(_negated(u), exponent))
        t, size = self._columns.argument(u, abs(exponent))
        if u.ends.lower < 0 and exponent % 2 == 1:
            return Operand(
                {self._columns.output(OddPower, [(t, 1)], None, exponent): size**exponent},
                u.ends.power(exponent),
            )
        trends = [(t, exponent * _sign(u))]
        if exponent != 2:
            return Operand(
                {self._columns.output(Unary, trends, Power, exponent): size**exponent}, u.ends.power(exponent)
            )
        square = (t, t) if t < self._columns.n else self._columns.output(Unary, trends, Square())
        return Operand({square: size * size}, u.ends.power(2))

    def _mean(self, factors: Sequence[Factor]) -> Operand:
        """The weighted geometric mean, from below."""

        def joined(one: Factor, other: Factor) -> Factor:
            return self._weighted(one[0], other[0], one[1] / (one[1] + other[1])), one[1] + other[1]

        return _in_pairs(joined, factors)[0]

    def _weighted(self, u: Operand, v: Operand, exponent: float) -> Operand:
        """u to that power, times v to the rest of 1."""
        (s, a), (t, b) = self._columns.argument(u), self._columns.argument(v)
        z = self._columns.output(
            Perspective, [(s, _sign(u)), (t, 1 - exponent)], Power, exponent, _NONNEGATIVE
        )
        ends = u.ends.magnitude().power(exponent).times(v.ends.power(1 - exponent))
        return Operand({z: a**exponent * b ** (1 - exponent)}, ends)

    def _homogeneous(self, atom: object, u: Operand, v: Operand, trends: tuple[float, float]) -> Linear:
        size = max(size_for(u.ends, 1), size_for(v.ends, 1))
        arguments = (self._columns.argument(each, size=size).column for each in (u, v))
        return {self._columns.output(Perspective, zip(arguments, trends, strict=True), atom): size}

    def _length(self, u: Operand, v: Operand) -> Operand:
        """√(u² + v²), from below. The implied rows let propagation bound u and v."""
        u, v = (v, u) if v.ends.lower < 0 else (u, v)
        v = self._size(v)
        z = self._homogeneous(Hypot(), u, v, (_sign(u), 1))
        for part, sign in (v, 1.0), (u, 1.0), (u, -1.0):
            self.implied.append(combined([part.linear, z], [sign, -1.0]))
        return Operand(z, Interval(*map(math.hypot, u.ends.magnitude(), v.ends)))

    def _size(self, u: Operand) -> Operand:
        """|u|, from below."""
        return u if u.ends.lower >= 0 else self._greatest([u, _negated(u)], u.ends.magnitude())

    def _greatest(self, operands: Sequence[Operand], ends: Interval) -> Operand:
        """A column that is at least each of them. Where it is only pushed low, that is all it takes."""
        size = size_for(ends, 1)
        room = _ROOM * max(abs(ends.upper), *(abs(each.linear.get(ONE, 0.0)) for each in operands))
        box = Interval(0.0 if ends.lower >= 0 else -math.inf, (ends.upper + room) / size)
        rows = [combined([each.linear], [1 / size]) for each in operands]
        return Operand({self._columns.greatest(rows, box): size}, ends)

    def _exact_maximum(self, u: Operand, v: Operand) -> Operand:
        """One of its two excesses over them is 0, which the search branches on."""
        greatest, columns = self._greatest([u, v], Interval(*map(max, u.ends, v.ends))), self._columns
        excesses = []
        for one, other in (u, v), (v, u):
            ends = Interval(0.0, max(other.ends.upper - one.ends.lower, 0.0))
            excess = Operand(combined([greatest.linear, one.linear], [1.0, -1.0]), ends)
            excesses.append((columns.argument(excess).column, 0.0))
        self.implied.append({columns.output(Bilinear, excesses, ends=Interval(0.0, 0.0)): 1.0})
        columns.held_both_ways += [column for column, _ in excesses]
        return greatest


def _negated(u: Operand) -> Operand:
    return Operand(combined([u.linear], [-1.0]), u.ends.scaled(-1.0))


def _sign(u: Operand) -> float:
    return 1.0 if u.ends.lower >= 0 else -1.0 if u.ends.upper <= 0 else 0.0


def _with_constant(linear: Linear, value: float) -> Linear:
    return (
        combined([linear, {ONE: value, DOUBT: EPS * abs(value) * (value % 1 != 0)}], [1.0, 1.0])
        if value
        else linear
    )


def _in_pairs(join: Callable, items: Sequence) -> Any:
    items = list(items)
    while len(items) > 1:
        items = [*map(join, items[::2], items[1::2]), *items[len(items) // 2 * 2 :]]
    return items[0]
