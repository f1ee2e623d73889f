"""The callbacks: what runs outside JAX for a solve under a transform. Neither of them raises.

`depth` is the number of levels of vmap that surround the call. Neither may use the JAX runtime.
"""

import dataclasses
import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget
from jaxmp.base.statuses import Reason
from jaxmp.first_stage.gate import OPEN, Staged
from jaxmp.first_stage.steps import head_start
from jaxmp.lowering.scaling import scale
from jaxmp.pipeline.marginals.active_set import solve_kkt
from jaxmp.pipeline.marginals.conditions import Stationary, placeholder
from jaxmp.pipeline.marginals.multipliers import stationary
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import HeadStart
from jaxmp.problem import Problem
from jaxmp.problem.kinks import smoothed, smoothed_at
from jaxmp.result import Result
from jaxmp.runtime.ledger import Ledger, deliver
from jaxmp.runtime.local import Local
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Answers, one_by_one
from jaxmp.runtime.transforms import wire, worker
from jaxmp.runtime.transforms.answers import Answer, Pairs, Request


class _Open(NamedTuple):
    """An instance that the device has not closed."""

    problem: Problem
    x0: np.ndarray | None
    head_start: HeadStart | None


@dataclasses.dataclass(frozen=True)
class HostSolver:
    """Answers the instances that the first stage left open, or never had. The other answers are unknown."""

    request: Request
    starts_again: bool = False  # with the first stage, since an accelerator's has had only part of its budget

    def __call__(self, depth: int, packed: Pairs, packed_stages: tuple[Staged | None, ...]) -> list[Answer]:
        """Send the open instances to the worker, and put its answers in their places."""
        shape, (pairs, stages) = wire.batch_shape(packed, depth), wire.receive((packed, packed_stages))
        places, instances = [], []
        for which, (pair, staged) in enumerate(zip(pairs, stages, strict=True)):
            for index in map(tuple, np.argwhere(np.ones(shape) if staged is None else staged.reason == OPEN)):
                problem, x0 = wire.pick(pair, index)
                known = None if staged is None else head_start(wire.pick(staged, index), seconds=0.0)
                places.append((which, index))
                instances.append(_Open(problem, x0, known))

        found: list[Answer] = []
        reason = Reason.INTERRUPTED
        try:
            found = worker.call(self._solve, instances) if instances else []
        except KeyboardInterrupt:
            pass
        except Exception as error:
            _report("a solve under a transform", error)
            reason = Reason.FAILED

        unknown = [self.request.unknown(wire.hollow(problem, depth), reason) for problem, _ in pairs]
        answers = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape).copy(), unknown)
        for (which, index), answer in zip(places, found, strict=False):
            for whole, part in zip(jax.tree.leaves(answers[which]), jax.tree.leaves(answer), strict=True):
                whole[index] = part
        return answers

    def _solve(self, instances: list[_Open]) -> list[Answer]:
        """What the worker does."""
        problems, starts, head_starts = map(list, zip(*instances, strict=True))
        options = self.request.options
        runner = Local(options) if self.starts_again else _BestFirst(head_starts, options)
        results = dict(one_by_one(deliver(Ledger(problems, starts, options), runner, options.progress)))
        return [self._answer(problem, results.pop(index)) for index, problem in enumerate(problems)]

    def _answer(self, problem: Problem, result: Result) -> Answer:
        return self.request.answer(
            problem, result, _point(problem, result) if self.request.with_points else None
        )


class _BestFirst:
    """Runs a batch whose first stage is over."""

    def __init__(self, head_starts: list[HeadStart | None], options: Options) -> None:
        self._head_starts, self._lockstep = head_starts, Lockstep(options, shared=len(head_starts) > 1)

    def run(self, ledger: Ledger) -> Answers:
        chunk = next(ledger.chunks(len(self._head_starts)))
        return self._lockstep.run((i, chunk.entry(i, known)) for i, known in enumerate(self._head_starts))

    def salvage(self) -> Iterable[tuple[Any, Result]]:
        return self._lockstep.salvage()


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
                    solve_kkt(smoothed(problem), point, columns)
                    if point.is_smooth
                    else 0 * (columns + columns.sum(0))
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
                smooth, x = smoothed_at(problem, result.x)
                return stationary(smooth, x, scale(smooth, Budget())[0].unit_within(smooth.bounds), Budget())
        except Exception as error:
            _report("finding the multipliers", error)
    return placeholder(smoothed(problem))


def _report(what: str, error: BaseException) -> None:
    logging.getLogger("jaxmp").warning("jaxmp: %s failed with %r", what, error)
