"""Which way each base and each monomial is pushed. That tells where a convex form of it will do."""

from typing import NamedTuple

from jaxmp.lowering.formulas.columns import Push
from jaxmp.modelling.signomials import Bases, Monomial, Shape, Signomial, added, single_base


class Pressed(NamedTuple):
    """A signomial, and terms weight·u·ln(u/w) of bases, which have been taken out of it."""

    rest: Signomial
    relative: list[tuple[float, int, int]]


class Pushes:
    """Press the rows, and then `spread`. A base that stays at `Push.NONE` is not needed."""

    def __init__(self, bases: Bases) -> None:
        self._bases = bases
        self.of_bases = [Push.NONE] * len(bases.table)
        self.of_monomials: dict[Monomial, Push] = {}
        self.arguments: dict[int, list[Pressed]] = {}  # those that a base is to be made of
        self._entropies = {
            single_base(*arguments[0]): ((i, 1.0),)
            for i, (shape, arguments) in enumerate(bases.table)
            if shape is Shape.ENTROPY
        }

    def press(self, f: Signomial, push: Push) -> Pressed:
        pressed = self._paired(f, push) if self._entropies else Pressed(f, [])
        for _, u, w in pressed.relative:
            self.of_bases[u] |= Push.BOTH
            self.of_bases[w] |= Push.HIGH
        for monomial, weight in pressed.rest.items():
            own = push.through(weight)
            self.of_monomials[monomial] = self.of_monomials.get(monomial, Push.NONE) | own
            signed = [base for base, e in monomial if e % 2 and self._bases.ranges[base].lower < 0]
            for base, exponent in monomial:
                is_monotone = self._bases.ranges[base].lower >= 0 or (exponent > 0 and base in signed)
                self.of_bases[base] |= own.through(exponent * is_monotone * (signed in ([], [base])))
        return pressed

    def spread(self) -> None:
        """A norm that is only pushed low is made of its squares' roots, and any other of its square."""
        for base in reversed(range(self._bases.n, len(self.of_bases))):
            (shape, arguments), push = self._bases.table[base], self.of_bases[base]
            if shape is Shape.NORM:
                arguments, push = (arguments[1:], Push.BOTH) if push is Push.LOW else (arguments[:1], push)
            if push:
                self.arguments[base] = [
                    self.press(f, push.through(shape is not Shape.ENTROPY)) for f in arguments
                ]

    def _paired(self, f: Signomial, push: Push) -> Pressed:
        """u·ln u − u·ln w is convex, though its second term is not."""
        relative, table = [], self._bases.table
        for monomial, weight in list(f.items()):
            if len(monomial) != 2 or {e for _, e in monomial} != {1} or push.through(-weight) is not Push.LOW:
                continue
            for (u, _), (logarithm, _) in monomial, monomial[::-1]:
                entropy = self._entropies.get(u, monomial)
                if table[logarithm].shape is Shape.LOG and f.get(entropy, 0.0) / weight < 0:
                    relative.append((-weight, u, next(iter(table[logarithm].arguments[0]))[0][0]))
                    f = added([f, {monomial: weight, entropy: -weight}], [1.0, -1.0])
                    break
        return Pressed(f, relative)
