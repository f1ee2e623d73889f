"""The callbacks: what runs outside JAX for a solve under a transform. Neither of them raises.

Each gets `depth`, the number of levels of vmap that surround the call. Neither may use the JAX runtime.
"""

import dataclasses
import logging
import math
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.result import Result, blank
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Task, TaskQueue, deliver, task_for
from jaxmp.runtime.transforms import wire, worker
from jaxmp.runtime.transforms.active_set import Stationary, placeholder, solve_kkt, stationary

Pairs = tuple[tuple[Problem, Any], ...]  # each problem with its x0


@dataclasses.dataclass(frozen=True)
class Solver:
    """Answers each problem with its result and, if `with_points`, its `Stationary` in `dtype` and exactly."""

    options: Options
    dtype: np.dtype
    with_points: bool

    def __call__(self, depth: int, packed: Pairs) -> list[Any]:
        shape = wire.batch_shape(packed, depth)
        reason = Reason.INTERRUPTED
        try:
            if math.prod(shape):
                return worker.call(self._solve, wire.receive(packed), shape)
        except KeyboardInterrupt:
            pass
        except Exception as error:
            _report("a solve under a transform", error)
            reason = Reason.FAILED
        # Only the shapes of one instance matter here, and an empty batch has no instance to pick.
        hollow = jax.tree.map(lambda leaf: np.empty(leaf.shape[len(shape) :], np.int8), wire.receive(packed))
        unknown = [self.unknown(problem, reason) for problem, _ in hollow]
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape).copy(), unknown)

    def unknown(self, problem: Problem, reason: Reason = Reason.RUNNING) -> Any:
        """An answer that knows nothing, for any problem of these shapes."""
        return self._answer(problem, blank(len(problem.bounds), reason))

    def _solve(self, pairs: Pairs, shape: tuple[int, ...]) -> list[Any]:
        places = [(pair, index) for index in np.ndindex(shape) for pair in pairs]
        queue = TaskQueue(places, lambda _, place: self._task(*wire.pick(*place)))
        results = dict(deliver(queue, Lockstep(None, shared=len(places) > 1), self.options.progress))
        answers = [self._answer(wire.pick(*place)[0], results.pop(i)) for i, place in enumerate(places)]
        return [wire.gather(answers[i :: len(pairs)], shape) for i in range(len(pairs))]

    def _task(self, problem: Problem, x0: np.ndarray | None) -> Task:
        return task_for(problem, x0, self.options)

    def _answer(self, problem: Problem, result: Result) -> Any:
        point = _point(problem, result) if self.with_points else None
        bound, log_bound = (
            outward(end, self.dtype, problem.maximize) for end in (result.bound, result.log_bound)
        )
        result = dataclasses.replace(result, bound=bound, log_bound=log_bound)
        return wire.pack((wire.narrow(result, self.dtype), wire.narrow(point, self.dtype), point))


def outward(bound: float, dtype: np.dtype, upper: bool) -> Array:
    """`bound` in `dtype`, rounded up if it is an upper bound and down if not."""
    side, tiny = 1 if upper else -1, float(np.finfo(dtype).tiny)
    if 0 < abs(bound) < tiny:  # XLA takes a subnormal number for 0
        return dtype.type(side * tiny if side * bound > 0 else 0)
    with np.errstate(all="ignore"):
        rounded = dtype.type(bound)
        return (
            np.nextafter(rounded, dtype.type(side * np.inf))
            if side * float(rounded) < side * bound
            else rounded
        )


def kkt_solver(depth: int, packed: tuple[Problem, Stationary], packed_right: Array) -> np.ndarray:
    """`solve_kkt` for a batch. The right-hand sides that share an instance share its factorisation."""
    dtype = np.float32 if packed_right.dtype == np.float32 else np.float64
    data, right = wire.receive((packed, packed_right))
    instances = wire.batch_shape(data, depth)
    right = np.broadcast_to(right, (*np.broadcast_shapes(instances, right.shape[:-1]), right.shape[-1]))
    solutions = np.full(right.shape, np.nan, dtype)
    try:
        for index in np.ndindex(instances):
            part = tuple(i if size > 1 else slice(None) for i, size in zip(index, instances, strict=True))
            problem, point = wire.pick(data, index)
            columns = right[part].reshape(-1, right.shape[-1]).T
            with np.errstate(all="ignore"):
                # Without a derivative, zero stays zero and a NaN spreads to every entry.
                found = (
                    solve_kkt(problem, point, columns) if point.is_smooth else 0 * (columns + columns.sum(0))
                )
                solutions[part] = found.T.reshape(right[part].shape)
    except (Exception, KeyboardInterrupt) as error:
        _report("a derivative of x", error)
    return wire.pack(solutions)


def _point(problem: Problem, result: Result) -> Stationary:
    # Any other optimal result has a factor at zero, where the value is not differentiable.
    if result._cause == Reason.PROVEN:
        try:
            with np.errstate(all="ignore"):
                return stationary(problem, result.x)
        except Exception as error:
            _report("finding the multipliers", error)
    return placeholder(problem)


def _report(what: str, error: BaseException) -> None:
    logging.getLogger("jaxmp").warning("jaxmp: %s failed with %r", what, error)
