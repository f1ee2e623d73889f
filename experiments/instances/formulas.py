"""Random expression trees. A tree is a number, or a tuple of an operation's name and its operands.

Subtrees come back within a model, and so do the shapes that the simplifier looks for. Ranges often hold a
pole or the end of a domain.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Tree = Any

_EXPONENTS = (2, 2, 2, 3, 4, 5, -1, -1, -2, -3, 0.5, 0.5, 1.5, 0.3, -0.5, 2.5)
_RANGES = (
    (0, 1),
    (0, 4),
    (-1, 1),
    (-2, 3),
    (0.5, 2),
    (1, 5),
    (0.01, 10),
    (-3, 0),
    (-4, -1),
    (100, 101),
    (0, 50),
)
_NUMBERS = (1, 1, 2, 3, -1, -1, -2, 0.5, 0.1, -0.3, 1.7, 10, 0)


class Model(NamedTuple):
    objective: Tree
    constraints: list[tuple[Tree, float, float]]
    bounds: np.ndarray
    is_integer: np.ndarray
    maximize: bool
    anchor: np.ndarray  # a point from whose values the limits are taken


def value(tree: Tree, x: Any, xp: Any) -> Any:
    """`xp` has the functions under NumPy's names."""
    if not isinstance(tree, tuple):
        return 0 * x[0] + tree
    name, *operands = tree
    if name == "x":
        return x[operands[0]]
    if name in ("scaled", "power"):
        u, number = value(operands[0], x, xp), operands[1]
        return number * u if name == "scaled" else xp.power(u, number)
    return getattr(xp, name)(*(value(each, x, xp) for each in operands))


def draw(seed: int) -> Model:
    """One to three variables, and up to two constraints."""
    rng = np.random.default_rng([seed, 24])
    n = int(rng.integers(1, 4))
    bounds, is_integer = np.array(_RANGES, float)[rng.integers(len(_RANGES), size=n)], rng.random(n) < 0.2
    anchor = rng.uniform(*bounds.T)
    anchor = np.where(is_integer, np.clip(np.round(anchor), np.ceil(bounds[:, 0]), bounds[:, 1]), anchor)
    trees, constraints = _Trees(rng, n), []
    objective = trees.any(int(rng.integers(2, 5)))
    for _ in range(rng.choice(3, p=(0.45, 0.35, 0.2))):
        tree = trees.any(int(rng.integers(1, 4)))
        with np.errstate(all="ignore"):
            level = float(value(tree, anchor, np))
        level, room = level if abs(level) < 1e6 else 1.0, float(rng.choice((0, 0.1, 1, -0.5)))
        limits = (
            (-np.inf, level + room),
            (level - room, np.inf),
            (level, level),
            (level - 1, level + abs(room)),
        )
        constraints.append((tree, *limits[rng.choice(4, p=(0.4, 0.4, 0.1, 0.1))]))
    return Model(objective, constraints, bounds, is_integer, bool(rng.random() < 0.5), anchor)


def _sum(*trees: Tree) -> Tree:
    return functools.reduce(lambda u, v: ("add", u, v), trees)


# Each takes a function that draws an operand, and one that draws a number.
_SHAPES: tuple[Callable[[Callable[[], Tree], Callable[[], float]], Tree], ...] = (
    lambda a, c: ("multiply", u := a(), ("log", u)),
    lambda a, c: ("multiply", u := a(), ("log", ("divide", u, a()))),
    lambda a, c: ("multiply", u := a(), ("log", _sum(1, ("divide", a(), u)))),
    lambda a, c: ("log", _sum(c(), ("divide", a(), a()))),
    lambda a, c: ("log", ("multiply", a(), a())),
    lambda a, c: ("log", _sum(("exp", a()), ("scaled", ("exp", a()), c()), c())),
    lambda a, c: ("exp", _sum(("scaled", ("log", a()), c()), ("log", a()))),
    lambda a, c: ("power", _sum(("power", a(), 2), ("power", a(), 2), abs(c())), 0.5),
    lambda a, c: ("power", _sum(("multiply", u := a(), u), ("multiply", u, v := a()), ("power", v, 2)), 0.5),
    lambda a, c: ("divide", ("power", a(), 2), a()),
    lambda a, c: ("divide", _sum(u := a(), c()), _sum(("scaled", u, c()), 1)),
    lambda a, c: ("multiply", ("power", a(), 0.3), ("power", a(), 0.5)),
    lambda a, c: _sum(("divide", 1, ("multiply", u := a(), v := a())), ("multiply", u, ("power", v, 2)), u),
    lambda a, c: ("minimum", ("maximum", a(), c()), a()),
)


class _Trees:
    """Draws expression trees over n variables. Some use an earlier subtree again."""

    def __init__(self, rng: np.random.Generator, n: int) -> None:
        self._rng, self._n, self._made = rng, n, list[tuple[int, Tree]]()

    def any(self, depth: int) -> Tree:
        earlier = [tree for own, tree in self._made if own <= depth]
        if earlier and self._rng.random() < 0.15:
            return earlier[self._rng.integers(len(earlier))]
        self._made.append((depth, tree := self._new(depth)))
        return tree

    def _number(self) -> float:
        return _NUMBERS[self._rng.integers(len(_NUMBERS))]

    def _new(self, depth: int) -> Tree:
        """At the bottom, a variable or an affine function."""
        rng, roll = self._rng, self._rng.random()

        def operand() -> Tree:
            return self.any(int(rng.integers(max(depth, 1))))

        if depth <= 0:
            x, y = (("x", int(j)) for j in rng.integers(self._n, size=2))
            return (
                x if roll < 0.6 else _sum(("scaled", x, self._number()), y if roll < 0.8 else self._number())
            )
        if roll < 0.3:
            return _sum(self.any(depth - 1), ("scaled", self.any(depth - 1), self._number()))
        if roll < 0.5:
            return _SHAPES[rng.integers(len(_SHAPES))](
                lambda: self.any(min(depth - 1, int(rng.random() < 0.3))), self._number
            )
        if roll < 0.65:
            return "power", operand(), _EXPONENTS[rng.integers(len(_EXPONENTS))]
        name = str(
            rng.choice(("multiply",) * 3 + ("divide", "divide", "exp", "log", "abs", "maximum", "minimum"))
        )
        return (name, operand()) if name in ("exp", "log", "abs") else (name, self.any(depth - 1), operand())
