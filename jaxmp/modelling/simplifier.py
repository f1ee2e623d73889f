"""From expressions to `signomials`. The spelling decides the bound, so each rule aims at a tighter one."""

import math
from collections.abc import Callable, Sequence

from jaxmp.base.tolerances import EPS
from jaxmp.modelling.expressions import Kind, Node, Space, Terms, Value
from jaxmp.modelling.intervals import Interval
from jaxmp.modelling.norms import is_a_sum_of_squares, squares_of
from jaxmp.modelling.signomials import (
    Bases,
    Monomial,
    Shape,
    Signomial,
    added,
    constant,
    is_safe,
    scaled,
    single_base,
)

_MOST_PRODUCTS = 64  # of two sums' terms: past this, their product is the shorter form
_LARGEST_CROSS_TERM = 1e3  # of two sums' constants. A larger one would cancel, and take digits with it


class Undefined(Exception):
    """Some formula has a value at no point."""


class Simplifier:
    """`least` gives a lower bound on an affine signomial, by an LP. The `domains` must all be at least 0."""

    def __init__(self, bases: Bases, least: Callable[[Signomial], float]) -> None:
        self.bases, self._least = bases, least
        self.domains: list[Signomial] = []
        self.nonzero: set[int] = set()  # bases that are 0 at no point where the formulas are defined
        self._probed: set[int] = set()

    def simplified(self, space: Space, values: Sequence[Value]) -> list[Signomial]:
        """Raises `Undefined`, or `OverflowError` for a coefficient out of range."""
        known: dict[int, Signomial] = {0: constant(1.0)}
        for j, (lower, upper) in enumerate(self.bases.ranges[: space.n]):
            known[1 + j] = constant(lower) if lower == upper else {((j, 1.0),): 1.0}

        def row(terms: Terms) -> Signomial:
            return added([known[j] for j in terms], terms.values())

        for column in space.reached(values):
            node = space.node(column)
            known[column] = self._of_node(node, row(node.left), row(node.right))
        if zeros := [base for base in self.nonzero if self.bases.ranges[base] == (0, 0)]:
            # Ranges are not rounded outward, so that of eᵗ − 1, say, may only have lost its digits.
            is_certain = any(self.bases.is_affine(self.bases.of_base(base)) for base in zeros)
            raise Undefined if is_certain else OverflowError
        return [row(space.terms_of(value)) for value in values]

    def _of_node(self, node: Node, u: Signomial, v: Signomial) -> Signomial:
        """From its operands."""
        match node.kind:
            case Kind.PRODUCT:
                return self.product(u, v)
            case Kind.QUOTIENT:
                return self.quotient(u, v)
            case Kind.POWER:
                return self.power(u, v.get((), 0.0))
            case Kind.EXP:
                return self.exp(u)
            case Kind.LOG:
                return self.log(u)
            case Kind.MAX:
                return self.maximum(u, v)
            case Kind.XLOGY:
                return self._xlogy(u, v)

    def product(self, u: Signomial, v: Signomial) -> Signomial:
        """It is multiplied out where terms can then meet: in a quadratic, a polynomial, or x·(a + b/x)."""
        for one, other in (u, v), (v, u):
            if not any(one):
                return scaled(other, one.get((), 0.0))
        if u == v:
            return self.power(u, 2.0)
        bases, (left, right) = self.bases, map(self.bases.as_term, (u, v))
        if len(u) > 1 < len(v) and left[1] != right[1] and bases.is_affine(u) and bases.is_affine(v):
            cross = abs(u.get((), 0.0) * v.get((), 0.0))
            if len(u) * len(v) <= _MOST_PRODUCTS and cross <= _LARGEST_CROSS_TERM:
                return added(
                    [self._term(1.0, a + b) for a in u for b in v],
                    [p * q for p in u.values() for q in v.values()],
                )
        for one, (weight, monomial), other in (u, left, v), (v, right, u):
            if len(other) > 1 and left[1] != right[1] and self._gains_by_expanding(monomial, len(one), other):
                return added([self._term(weight, monomial + each) for each in other], other.values())
        return self._term(left[0] * right[0], left[1] + right[1])

    def quotient(self, u: Signomial, v: Signomial) -> Signomial:
        """(a·t + b)/(t + c) has t only once, as a + (b − a·c)/(t + c)."""
        inverse = self.power(v, -1.0)
        if () in v and any(v) and (share := _multiple(_varying(u), _varying(v))) is not None:
            rest = added([constant(u.get((), 0.0)), constant(v[()])], [1.0, -share])
            if abs(v[()]) <= _LARGEST_CROSS_TERM * self.bases.range_of(_varying(v)).magnitude().upper:
                return added([constant(share), inverse], [1.0, rest.get((), 0.0)])
        return self.product(u, inverse)

    def power(self, f: Signomial, exponent: float) -> Signomial:
        """A fraction's domain is recorded, and a root of a sum of squares becomes a norm."""
        bases, is_whole = self.bases, exponent % 1 == 0
        monomial: Monomial
        if not any(f) or exponent == 0:
            return _constant_or_undefined(lambda: math.pow(f.get((), 0.0), exponent))
        if exponent < 0 and len(f) > 1 and (exponents := self._exponents(f)):  # which cannot overflow then
            return self.exp(scaled(self._log_sum_exp(exponents), exponent))
        if not is_whole and exponent < 1 and len(f) > 1 and (squares := squares_of(bases, f)):
            root = bases.made(
                Shape.NORM,
                [f, *squares],
                lambda: Interval(*(math.sqrt(max(end, 0.0)) for end in bases.range_of(f))),
            )
            weight, monomial, exponent = 1.0, ((root, 1.0),), 2 * exponent
        elif is_whole:
            weight, monomial = bases.as_term(f) if exponent > 0 else self._with_signs(f)
        else:
            weight, monomial = self._nonnegative(f, is_never_zero=exponent < 0)
        if not abs(exponent * math.log(abs(weight))) < math.log(1e100):
            weight, monomial = 1.0, ((bases.of_sum(bases.of_term(weight, monomial)), 1.0),)
        if exponent < 0:
            self._keep_from_zero(monomial)
        return self._term(weight**exponent, tuple((base, own * exponent) for base, own in monomial))

    def exp(self, f: Signomial) -> Signomial:
        """The logarithms in it come out as powers, if nothing else varies."""
        logarithms = [
            (self._inside(monomial, Shape.LOG), weight) for monomial, weight in f.items() if monomial
        ]
        if all(base is not None for base, _ in logarithms) and (not logarithms or abs(f.get((), 0.0)) < 100):
            return self._term(math.exp(f.get((), 0.0)), tuple(logarithms))  # type: ignore[arg-type]
        return {((self._exponential(f), 1.0),): 1.0}

    def log(self, f: Signomial) -> Signomial:
        """Of a product it is a sum, and so it is of a sum over one denominator, or of exponentials."""
        if not any(f):
            return _constant_or_undefined(lambda: math.log(f.get((), 0.0)))
        if len(f) > 1 and (exponents := self._exponents(f)):
            return self._log_sum_exp(exponents)
        below = self._common_denominator(f)
        if below:
            f = added([self._term(1.0, monomial + below) for monomial in f], f.values())
            if not any(f):
                return added([self.log(f), self.log({below: 1.0})], [1.0, -1.0])
        weight, monomial = self._nonnegative(f, is_never_zero=True)
        self._keep_from_zero(monomial)
        factors = [*monomial, *((base, -exponent) for base, exponent in below)]
        parts = [constant(math.log(weight)), *(self._log_of_base(base) for base, _ in factors)]
        return added(parts, [1.0, *(exponent for _, exponent in factors)])

    def maximum(self, u: Signomial, v: Signomial) -> Signomial:
        """Maxima within it join it, and an argument that never counts is left out."""
        bases, gap = self.bases, self.bases.range_of(added([u, v], [1.0, -1.0]))
        if gap.lower >= 0 or gap.upper <= 0:
            return u if gap.lower >= 0 else v
        arguments = [*self._candidates(u), *self._candidates(v)]
        floors = [0.0] if not added([u, v], [1.0, 1.0]) else []

        def ends() -> Interval:
            lower, upper = zip(bases.range_of(u), bases.range_of(v), strict=True)
            return Interval(max(*lower, *floors), max(upper))

        return {((bases.made(Shape.MAX, arguments, ends), 1.0),): 1.0}

    def _candidates(self, f: Signomial) -> Sequence[Signomial]:
        if len(f) == 1 and 1 in f.values() and (base := single_base(*f)) is not None:
            shape, arguments = self.bases.table[base]
            return arguments if shape is Shape.MAX and len(arguments) < _MOST_PRODUCTS else [f]
        return [f]

    def _xlogy(self, u: Signomial, v: Signomial) -> Signomial:
        """Where u is 0, v may be too. So the logarithm is of v as a whole, and keeps no base from 0."""
        if not u or not any(v):
            return self.product(u, self.log(v)) if u and v else self._zero_unless_undefined(u, v)
        weight, monomial = self._nonnegative(v)
        parts = [constant(math.log(weight)), *(self._log_of_base(base) for base, _ in monomial)]
        factor = self.bases.as_term(u)
        logarithm = added(parts, [1.0, *(exponent for _, exponent in monomial)])
        return added([self._term(factor[0], factor[1] + each) for each in logarithm], logarithm.values())

    def _zero_unless_undefined(self, u: Signomial, v: Signomial) -> Signomial:
        self.domains += [u, scaled(u, -1.0), v]
        return {}

    def _term(self, weight: float, factors: Monomial) -> Signomial:
        """Exponentials multiply into one, t·ln t becomes one base, and |t|² is t²."""
        bases, monomial = self.bases, self.bases.merged(factors)
        if not 0 < abs(weight) < math.inf:
            raise OverflowError
        if not monomial or monomial[-1][0] < bases.n:
            return {monomial: weight}
        exponents, inner = dict(monomial), []
        for base, exponent in monomial:
            shape, arguments = bases.table[base]
            if shape is Shape.EXP:
                inner.append((arguments[0], exponents.pop(base)))
            elif shape is Shape.LOG and exponent == 1 and exponents.get(t := _base_in(arguments[0])) == 1:
                del exponents[base], exponents[t]
                entropy = self._entropy(t)
                exponents[entropy] = exponents.get(entropy, 0.0) + 1
            elif (
                shape is Shape.MAX
                and exponent % 2 == 0
                and len(monomial) == 1
                and len(arguments) == 2
                and not added(arguments, [1.0, 1.0])
            ):
                return scaled(self.power(arguments[0], exponent), weight)
            elif shape is Shape.NORM and exponent == 2 and len(monomial) == 1:
                return scaled(arguments[0], weight)
        if inner and (argument := added(*zip(*inner, strict=True))):
            exponents[self._exponential(argument)] = 1.0
        return bases.of_term(weight, bases.merged(exponents.items()))

    def _gains_by_expanding(self, monomial: Monomial, length: int, f: Signomial) -> bool:
        """Whether that product, of a sum with so many terms, is to multiply each term of f."""
        bases = self.bases
        if [exponent for _, exponent in monomial] == [-1] and is_a_sum_of_squares(f):
            return True
        if length == 1 and all(base < bases.n and exponent > 0 for base, exponent in monomial):
            return (
                bases.is_affine(f)
                if sum(e for _, e in monomial) == 1 and not self._shares(monomial, f)
                else self._shares(monomial, f)
            )
        return self._shares(monomial, f) and not bases.is_affine(f)

    def _shares(self, monomial: Monomial, f: Signomial) -> bool:
        own = {base for base, _ in monomial}
        return any(
            base in own or self._inside(((base, 1.0),), Shape.LOG) in own for each in f for base, _ in each
        )

    def _with_signs(self, f: Signomial) -> tuple[float, Monomial]:
        """As `as_term`, after LPs have looked for the signs of its affine bases."""
        bases, (weight, monomial) = self.bases, self.bases.as_term(f)
        for base, _ in monomial:
            lower, upper = bases.ranges[base]
            if lower <= 0 <= upper and base not in self._probed and bases.is_affine(g := bases.of_base(base)):
                self._probed.add(base)
                lower = max(lower, self._least(g))
                bases.ranges[base] = Interval(
                    lower, upper if lower >= 0 else min(upper, -self._least(scaled(g, -1.0)))
                )
        return bases.oriented(weight, monomial)

    def _nonnegative(self, f: Signomial, is_never_zero: bool = False) -> tuple[float, Monomial]:
        """As a product of bases that are not negative, if f is not. That domain is recorded."""
        bases = self.bases
        weight, monomial = (
            self._with_signs(f)
            if len(f) == 1 and len(next(iter(f))) > 1
            else bases.oriented(*bases.as_term(f))
        )
        factors, signed = list[tuple[int, float]](), list[tuple[int, float]]()
        for base, exponent in monomial:
            if bases.ranges[base].lower < 0 and exponent % 2 == 0:
                absolute = self.maximum(g := bases.of_base(base), scaled(g, -1.0))
                # A base that was made before a domain narrowed x has a wider range than its sign needs.
                lower, upper = bases.ranges[base := bases.of_sum(absolute)]
                bases.ranges[base] = Interval(max(lower, 0.0), max(upper, 0.0))
                factors.append((base, exponent))
            else:
                (signed if bases.ranges[base].lower < 0 else factors).append((base, exponent))
        if not signed and weight > 0:
            return weight, bases.merged(factors)
        # One factor of unknown sign has to make up the sign, but for where another is 0.
        can_vanish = any(exponent > 0 and bases.ranges[base].lower <= 0 for base, exponent in factors)
        if len(signed) == 1 and (is_never_zero or not can_vanish):
            [(base, exponent)] = signed
            rest, size = scaled(bases.of_base(base), math.copysign(1, weight)), abs(weight)
        else:
            rest, factors, exponent, size = f, [], 1.0, 1.0
        self._keep_nonnegative(base := bases.of_sum(rest))
        return size, bases.merged([*factors, (base, exponent)])

    def _keep_nonnegative(self, base: int) -> None:
        lower, upper = self.bases.ranges[base]
        if lower < 0:
            self.domains.append(self.bases.of_base(base))
            self.bases.ranges[base] = Interval(0.0, max(upper, 0.0))

    def _keep_from_zero(self, monomial: Monomial) -> None:
        bases = self.bases
        for base, _ in monomial:
            self.nonzero.add(base)
            if base < bases.n and bases.is_integer[base] and bases.ranges[base].lower == 0:
                self.domains.append({((base, 1.0),): 1.0, (): -1.0})

    def _common_denominator(self, f: Signomial) -> Monomial:
        """That of 1 + a/b, if b is not negative and no other denominator is there."""
        below = {tuple((base, -e) for base, e in monomial if e < 0) for monomial in f} - {()}
        if len(f) == 1 or len(below) != 1 or sum(map(bool, f)) > sum(any(e < 0 for _, e in m) for m in f):
            return ()
        [monomial] = below
        return (
            monomial
            if single_base(monomial) is not None and self.bases.ranges[monomial[0][0]].lower >= 0
            else ()
        )

    def _exponents(self, f: Signomial) -> list[Signomial] | None:
        """If f is a sum of exponentials."""
        exponents = []
        for monomial, weight in f.items():
            base = single_base(monomial)
            if weight < 0 or (monomial and (base is None or self.bases.table[base].shape is not Shape.EXP)):
                return None
            inner = {} if base is None else self.bases.table[base].arguments[0]
            exponents.append(added([inner, constant(math.log(weight))], [1.0, 1.0]))
        return exponents

    def _log_sum_exp(self, exponents: list[Signomial]) -> Signomial:
        """ln(eᵘ + eᵛ) is v + ln(1 + eᵘ⁻ᵛ), so what all the exponents share drops out of the logarithms."""
        bases, exponents = self.bases, sorted(exponents, key=len, reverse=True)
        while len(exponents) > 1:
            paired = []
            for u, v in zip(exponents[::2], exponents[1::2], strict=False):
                t = added([u, v], [1.0, -1.0])
                ends = Interval(*(max(end, 0) + math.log1p(math.exp(-abs(end))) for end in bases.range_of(t)))
                softplus = bases.of_base(bases.made(Shape.SOFTPLUS, [t], lambda ends=ends: ends))  # type: ignore[misc]
                paired.append(added([v, softplus], [1.0, 1.0]))
            exponents = paired + exponents[len(exponents) // 2 * 2 :]
        return exponents[0]

    def _log_of_base(self, base: int) -> Signomial:
        bases = self.bases
        if bases.table[base].shape is Shape.EXP:
            return bases.table[base].arguments[0]
        return bases.of_base(bases.made(Shape.LOG, [{((base, 1.0),): 1.0}], bases.ranges[base].log))

    def _exponential(self, f: Signomial) -> int:
        return self.bases.made(Shape.EXP, [f], lambda: self.bases.range_of(f).exp())

    def _entropy(self, base: int) -> int:
        def ends() -> Interval:
            lower, upper = self.bases.ranges[base]
            values = [t and t * math.log(t) for t in (lower, upper, min(max(1 / math.e, lower), upper))]
            return Interval(min(values), max(values))

        return self.bases.made(Shape.ENTROPY, [{((base, 1.0),): 1.0}], ends)

    def _inside(self, monomial: Monomial, shape: Shape) -> int | None:
        """The base of which the monomial is the logarithm, or the entropy."""
        if (base := single_base(monomial)) is None or self.bases.table[base].shape is not shape:
            return None
        return single_base(*self.bases.table[base].arguments[0])


def _base_in(f: Signomial) -> int:
    """That of a logarithm's argument."""
    [[(base, _)]] = f
    return base


def _varying(f: Signomial) -> Signomial:
    return {monomial: weight for monomial, weight in f.items() if monomial}


def _multiple(u: Signomial, v: Signomial) -> float | None:
    """The share with u = share·v, but for rounding."""
    if u.keys() != v.keys():
        return None
    shares = [u[monomial] / v[monomial] for monomial in v]
    return (
        shares[0]
        if is_safe(shares[0]) and all(abs(each - shares[0]) <= 2 * EPS * abs(each) for each in shares)
        else None
    )


def _constant_or_undefined(compute: Callable[[], float]) -> Signomial:
    try:
        return constant(compute())
    except ValueError:
        raise Undefined from None
