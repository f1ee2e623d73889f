"""Atoms of several kinds side by side, as one atom."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.atoms.atom import Atom, Rescaled


def _by_kind(name: str) -> Callable[..., Any]:
    def method(self: "Mixture", *arguments: Any) -> Array:
        return self.select([getattr(member, name)(*arguments) for member in self.members])

    return method


def _attribute(name: str) -> Any:
    return property(lambda self: self.select([getattr(member, name) for member in self.members]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Mixture(Atom):
    """Each member works on all the entries, and each entry takes its own member's result.

    So which entry is of which kind is data, and one compiled program serves them all.
    """

    kinds: Array  # for each entry, its place among the members
    members: tuple[Atom, ...] = dataclasses.field(metadata={"static": True})

    bend, is_positive, reach = map(_attribute, ("bend", "is_positive", "reach"))
    value, slope, curvature = map(_by_kind, ("value", "slope", "curvature"))
    where_slope_is, limit, where_term_is = map(_by_kind, ("where_slope_is", "limit", "where_term_is"))
    chord_slope, error, largest_error = map(_by_kind, ("chord_slope", "error", "largest_error"))
    where_tangents_cross, are = map(_by_kind, ("where_tangents_cross", "are"))
    prox, parabola = map(_by_kind, ("prox", "parabola"))

    @property
    def has_prox(self) -> bool:  # type: ignore[override]
        return all(member.has_prox for member in self.members)

    def select(self, results: list[Array]) -> Array:
        xp, chosen = namespace(self.kinds), results[0]
        for kind, result in enumerate(results[1:], 1):
            chosen = xp.where(self.kinds == kind, result, chosen)
        return chosen

    def rescaled(self, origin: Array, unit: Array) -> Rescaled:
        parts = zip(*(member.rescaled(origin, unit) for member in self.members), strict=True)
        return Rescaled(*(self.select(list(part)) for part in parts))

    def __getitem__(self, index: Any) -> Atom:
        kinds = self.kinds[index]
        return Mixture(kinds, self.members) if np.ndim(kinds) else self.members[kinds]

    def padded(self, count: int) -> Self:
        return dataclasses.replace(
            self, kinds=namespace(self.kinds).pad(self.kinds, (0, count - len(self.kinds)))
        )
