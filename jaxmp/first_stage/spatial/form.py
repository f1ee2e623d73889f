"""One instance in its `Layout`, and the operations' values and derivatives side by side."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import times, total
from jaxmp.base.tolerances import EPS
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.statement import numbers_of
from jaxmp.first_stage.units import is_ordinary
from jaxmp.modelling.dense_evaluation import DenseEvaluation
from jaxmp.pipeline.marginals.conditions import functions, limits_of
from jaxmp.problem import Problem

_OTHER_ROUNDINGS = 16  # in EPS, besides those of the sums: of the weights, of a plane, and of a multiplier


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form:
    """Minimise the last entry of w = (v, matrix·v + offsets), within limits, with each z on its graph."""

    matrix: Array
    offsets: Array
    limits: Array  # (2, size), as the user gave them. Those of z and t are infinite
    errors: Array  # each row is within this times Σx² of the user's
    doubts: Array  # the error of each offset, and then of the matrix, from terms that have cancelled in them
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def rounding(self) -> float:
        """The relative error of a bound, whose longest chain is two sums over the columns."""
        return EPS * (2 * self.layout.columns + _OTHER_ROUNDINGS)

    def extended(self, v: Array) -> Array:
        return jnp.concatenate([v, self.matrix @ v + self.offsets])

    def outputs(self, w: Array) -> Array:
        """What z should be."""
        return joined([each.value(w) for each in self.layout.operations])

    def lifted(self, x: Array) -> Array:
        """All of w at x."""
        w = self.extended(jnp.pad(x, (0, self.layout.columns - len(x))))
        for _ in range(self.layout.depth):  # an operation is undefined until its operands have their values
            w = self.extended(jnp.concatenate([x, jnp.nan_to_num(z := self.outputs(w), posinf=0, neginf=0)]))
        return jnp.where(jnp.isfinite(z).all(), w, jnp.nan) if self.layout.depth else w

    def blur(self, box: Array) -> Array:
        """How far each row may be from the user's on the box, beyond the rounding of its own terms."""
        reach = jnp.max(abs(box[:, : self.layout.columns]), axis=0)
        cancelled = total(times(self.doubts, jnp.append(1.0, reach)))
        return cancelled + times(self.errors, total(reach[: self.layout.n] ** 2))

    def terms(self, w: Array) -> Array:
        """The sum of the sizes of each entry's terms."""
        v = abs(w[: self.layout.columns])
        return jnp.concatenate([v, abs(self.matrix) @ v + abs(self.offsets)])


class Derivatives(NamedTuple):
    """Of each z in its two arguments. The second argument of a unary operation is a repeat, with zeros."""

    slopes: Array  # (2, atoms)
    curvatures: Array  # (3, atoms): in the first twice, in both, and in the second twice


def form_of(problem: Problem, layout: Layout) -> tuple[Form, Array]:
    """Also returns whether it stands for the problem."""
    parts = list(map(numbers_of, functions(problem), layout.family.outlines))
    numbers = jnp.concatenate([problem.A_ub.ravel(), problem.A_eq.ravel(), *(each.values for each in parts)])
    evaluation = DenseEvaluation(layout.weights, layout.weights.weights, numbers)
    weights, terms = (each[evaluation.outputs] for each in (evaluation.t, evaluation.own_terms))
    doubts = _OTHER_ROUNDINGS * EPS * jnp.maximum(terms - abs(weights), 0)
    table, doubts = (jnp.pad(each, (1, 0))[layout.places] for each in (weights, doubts))
    table *= np.append(np.ones(len(table) - 1), problem.sign)[:, None]
    given, n = jnp.stack(limits_of(problem)), layout.n
    free = np.tile([[-np.inf], [np.inf]], layout.rows.start - n)
    limits = jnp.concatenate([given[:, :n], free, given[:, n:], np.array([[-np.inf], [np.inf]])], axis=1)
    counts = [*(each.count for each in problem.nonlinear), 1]
    errors = joined([jnp.full(count, each.error) for each, count in zip(parts, counts, strict=True)])
    form = Form(
        table[:, 1:], table[:, 0], limits, jnp.pad(errors, (len(table) - len(errors), 0)), doubts, layout
    )
    fits = jnp.stack([each.fits for each in parts]).all() & is_ordinary(weights).all()
    return form, fits & jnp.all((limits[0] <= limits[1]) & (limits[0] < jnp.inf) & (limits[1] > -jnp.inf))


def arguments_of(layout: Layout) -> np.ndarray:
    """(2, atoms): their places in w."""
    return np.hstack([np.zeros((2, 0), int), *(each.arguments[[0, -1]] for each in layout.operations)])


def derivatives_at(layout: Layout, w: Array) -> Derivatives:
    slopes, curvatures = [jnp.zeros((2, 0))], [jnp.zeros((3, 0))]
    for each in layout.operations:
        zeros = jnp.zeros(len(each.outputs))
        bends = dict(zip(zip(*each.bends, strict=True), each.curvatures(w), strict=True))
        slopes.append(jnp.stack([*each.slopes(w), zeros][:2]))
        curvatures.append(jnp.stack([bends.get(place, zeros) for place in ((0, 0), (0, 1), (1, 1))]))
    return Derivatives(jnp.hstack(slopes), jnp.hstack(curvatures))


def joined(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *parts])
