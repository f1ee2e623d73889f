"""What runs on the device for a solve under a transform: the first stage, and the derivatives of its answers.

These functions are for `primitives.on_device`, so they compute in float64 and their data are packed.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.statuses import Reason
from jaxmp.first_stage.disguises import undisguised
from jaxmp.first_stage.gate import OPEN, Staged
from jaxmp.first_stage.program import lanes_for, solve_stack_if_ieee
from jaxmp.first_stage.records import from_records
from jaxmp.first_stage.shapes import Shape, allowed_for, padded, padded_start
from jaxmp.first_stage.steps import result_of
from jaxmp.pipeline.marginals.active_set import solve_kkt
from jaxmp.pipeline.marginals.conditions import Stationary, placeholder, with_known_multipliers
from jaxmp.problem import Problem
from jaxmp.runtime.transforms import primitives, wire
from jaxmp.runtime.transforms.answers import Answer, Pairs, Request
from jaxmp.runtime.transforms.host import HostSolver


@dataclasses.dataclass(frozen=True)
class DeviceSolver:
    """Runs the first stage, and calls the host only if some instance stays open."""

    request: Request

    def __call__(self, depth: int, packed: Pairs, *, platform: str) -> list[Answer]:
        """The `cond` is around the whole batch, where no vmap can turn it into a select."""
        batch, shapes = wire.batch_shape(packed, depth), self.request.shapes
        if not math.prod(batch):
            return self._unknown(packed, batch, Reason.RUNNING)
        pairs: list[Any] = [
            shape and wire.on_device(pair, depth) for pair, shape in zip(packed, shapes, strict=True)
        ]
        stages = self._stages([pair and (undisguised(pair[0]), pair[1]) for pair in pairs], batch, platform)
        unknown = self._unknown(packed, batch, Reason.INTERRUPTED)

        def ask_host() -> list[Answer]:
            solver = HostSolver(self.request, starts_again=platform != "cpu")
            return primitives.call_host(solver, depth, platform, unknown, packed, wire.pack(stages))

        if None in shapes:
            answers = ask_host()
        elif not _is_here(platform):
            answers = self._unknown(packed, batch, Reason.NO_HOST)
        else:
            is_open = jnp.stack([staged.reason == OPEN for staged in stages if staged is not None])
            answers = jax.lax.cond(is_open.any(), ask_host, lambda: unknown)
        for which, (pair, staged) in enumerate(zip(pairs, stages, strict=True)):
            if staged is not None:
                answers[which] = _over_batch(self._answer, depth, pair[0], staged, answers[which])
        return answers

    def _unknown(self, packed: Pairs, batch: tuple[int, ...], reason: Reason) -> list[Answer]:
        answers = [self.request.unknown(wire.hollow(problem, len(batch)), reason) for problem, _ in packed]
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), answers)

    def _stages(self, pairs: list[Any], batch: tuple[int, ...], platform: str) -> tuple[Staged | None, ...]:
        """The stage's word on each problem. Those of one padded shape share a loop, and its compilation."""
        count, shapes = math.prod(batch), self.request.shapes
        stages: list[Staged | None] = [None] * len(pairs)
        for shape in dict.fromkeys(filter(None, shapes)):
            members = [which for which, each in enumerate(shapes) if each == shape]
            flat = [_flattened(pairs[which], shape, batch) for which in members]
            if len(flat) > 1:
                flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), flat)
            problem, x0 = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *flat)
            allowed, total = allowed_for(shape, self.request.options), count * len(members)
            records = solve_stack_if_ieee(shape, lanes_for(shape, platform), problem, x0, allowed, total)
            for which, own in zip(members, records.reshape(len(members), *batch, -1), strict=True):
                stages[which] = from_records(own, pairs[which][0], shape)
        return tuple(stages)

    def _answer(self, problem: Problem, staged: Staged, from_host: Answer) -> Answer:
        """For one instance."""
        point = None
        if self.request.with_points:
            point = with_known_multipliers(problem, staged.x, staged.unit, staged.multipliers)
            point = _where(staged.reason == Reason.PROVEN, point, placeholder(problem))
        answer = self.request.answer(problem, result_of(problem, staged, jnp.zeros(())), point)
        return _where(staged.reason == OPEN, from_host, answer)


def kkt_solver(
    depth: int, packed: tuple[Problem, Stationary], packed_right: Array, *, platform: str
) -> Array:
    """`solve_kkt` for a batch. The right-hand sides that share an instance share its factorisation."""

    def solve(problem: Problem, point: Stationary, right: Array) -> Array:
        problem = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), problem)
        # Without a derivative, zero stays zero and a NaN spreads to every entry.
        return jnp.where(
            point.is_smooth > 0, solve_kkt(problem, point, right[:, None])[:, 0], 0 * (right + right.sum())
        )

    (problem, point), right = wire.on_device((packed, packed_right), depth)
    solutions = _over_batch(solve, depth, problem, point, right)
    return wire.pack(solutions.astype(np.float32 if packed_right.dtype == np.float32 else np.float64))


def _is_here(platform: str) -> bool:
    try:
        return bool(jax.devices(platform))
    except RuntimeError:
        return False


def _flattened(pair: tuple[Problem, Array], shape: Shape, batch: tuple[int, ...]) -> tuple[Problem, Array]:
    """The padded problem and its start, with one leading axis. Where an array is shared, it has size 1."""
    problem, x0 = pair
    depth, n = len(batch), problem.bounds.shape[-2]
    if x0 is None:
        x0 = jnp.full((*batch, n), jnp.nan)
    elif x0.ndim != depth + 1 or x0.shape[-1] < n:  # an infinite start leaves the refusal to the host
        x0 = jnp.full((*batch, n), jnp.inf)
    else:
        x0 = jnp.where(jnp.isnan(x0[..., n:]).all(axis=-1, keepdims=True), x0[..., :n], jnp.inf)

    def flat(leaf: Array) -> Array:
        leading = leaf.shape[:depth] if math.prod(leaf.shape[:depth]) == 1 else batch
        return jnp.broadcast_to(leaf, leading + leaf.shape[depth:]).reshape(
            math.prod(leading), *leaf.shape[depth:]
        )

    return jax.tree.map(
        flat, (padded(problem, shape), jnp.broadcast_to(padded_start(x0, shape), (*batch, shape.n)))
    )


def _over_batch(function: Callable[..., Any], depth: int, *arguments: Any) -> Any:
    """`function` for each instance, where a leading axis of size 1 is shared."""
    if not depth:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    size = wire.batch_shape(leaves, 1)[0]
    axes = [0 if len(leaf) == size else None for leaf in leaves]

    def inner(*leaves: Array) -> Any:
        return _over_batch(function, depth - 1, *jax.tree.unflatten(structure, leaves))

    return jax.vmap(inner, axes)(*(leaf if len(leaf) == size else leaf[0] for leaf in leaves))


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)
