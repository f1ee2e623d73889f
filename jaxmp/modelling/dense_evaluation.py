"""A small graph at one point, in JAX arrays. It answers the gate's questions as an `Evaluation` does.

Products of two matrices are written as sums, since XLA cannot put them into a larger kernel.
"""

import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.flow import times
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import EPS
from jaxmp.modelling.evaluation import STEEPEST, derivatives
from jaxmp.modelling.expressions import evaluated
from jaxmp.modelling.graph import Graph, row_sums


class DenseEvaluation:
    """`t` has the values of all the rows, and `v` those of all the columns."""

    def __init__(self, graph: Graph, weights: Array, x: Array) -> None:
        self.graph, self._weights, self._x = graph, weights, slice(1, 1 + graph.n)
        levels = graph.rows_at(x, weights)
        self._runs = [
            (kind, t[::2][run], t[1::2][run])
            for t, level in zip(levels, graph.schedule, strict=True)
            for kind, run in level.runs
        ]
        self.t, self.outputs = jnp.concatenate(levels), slice(2 * len(graph.kinds), None)
        self.v = jnp.concatenate([jnp.ones(1), x, *(evaluated(*run, jnp) for run in self._runs)])

    @property
    def values(self) -> Array:
        return jnp.where(jnp.isfinite(self.v).all(), self.t[self.outputs], jnp.nan)

    @cached_property
    def own_terms(self) -> Array:
        terms = abs(self._weights * self.v[self.graph.columns])
        return jnp.concatenate([row_sums(terms[level.entries], level) for level in self.graph.schedule])

    @cached_property
    def terms(self) -> Array:
        slopes = abs(self._derivatives[:2])
        return self._through(abs(self._weights), jnp.where(slopes < STEEPEST, slopes, 0.0), abs(self.v))

    def normals(self) -> Array:
        return self._rates[self._x, self.outputs].T

    def gradient(self) -> Array:
        return self.normals()[-1]

    def changes(self, moves: Array) -> Array:
        slopes = abs(self.normals())
        return jnp.where(slopes < 1 / EPS, slopes, 0.0) @ moves

    def hessian_times(self, on_outputs: Array, moves: Array, *, in_sizes: bool = False) -> Array:
        size, rates = (jnp.abs, self._sizes) if in_sizes else (jnp.positive, self._rates)
        prices = rates[self._x.stop :, self.outputs] @ size(on_outputs)
        uu, uv, vv = size(times(prices, self._derivatives[2:]))[..., None]
        on_u, on_v = (rates[self._x, side : self.outputs.start : 2, None] for side in range(2))
        u, v = ((each * moves[:, None]).sum(axis=0) for each in (on_u, on_v))
        return (on_u * (uu * u + uv * v) + on_v * (uv * u + vv * v)).sum(axis=1)

    def slope_terms(self, on_outputs: Array) -> Array:
        return self._sizes[self._x, self.outputs] @ abs(on_outputs)

    @cached_property
    def _rates(self) -> Array:
        """(columns, rows): the derivative of each row in each column."""
        return self._through(self._weights, self._derivatives[:2], jnp.eye(len(self.v)))

    @cached_property
    def _sizes(self) -> Array:
        """Of the terms of those."""
        return self._through(abs(self._weights), abs(self._derivatives[:2]), jnp.eye(len(self.v)))

    def _through(self, weights: Array, slopes: Array, own: Array) -> Array:
        """How all the rows move if each column moves by its `own` amount, and with its operands."""
        first, found = self._x.stop, []
        moves = own[..., :first]
        for level in self.graph.schedule:
            found.append(
                t := row_sums(weights[level.entries] * moves[..., self.graph.columns[level.entries]], level)
            )
            if level.runs:
                nodes = slice(level.rows.start // 2, level.rows.stop // 2)
                shown = slopes[0, nodes] * t[..., ::2] + slopes[1, nodes] * t[..., 1::2]
                moves = jnp.concatenate([moves, own[..., first:][..., nodes] + shown], axis=-1)
        return jnp.concatenate(found, axis=-1)

    @cached_property
    def _derivatives(self) -> Array:
        tables = (jnp.stack(jnp.broadcast_arrays(*derivatives(*run))) for run in self._runs)
        return jnp.clip(jnp.nan_to_num(jnp.hstack([jnp.zeros((5, 0)), *tables])), -STEEPEST, STEEPEST)
