"""`solve_batch`, the entry point for many problems."""

import dataclasses
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from jaxmp.causes import Cause
from jaxmp.instance import Instance
from jaxmp.lockstep import Lockstep
from jaxmp.options import Options
from jaxmp.problem import Problem, concrete, instance, stack_size
from jaxmp.progress import progress_bar
from jaxmp.result import Result, blank, stack


def solve_batch(problems: Problem | Iterable[Problem], **options: Any) -> Result:
    """Solve many problems in lockstep. The fields of the result have a leading axis, in input order.

    `problems` is a sequence of any problems, or one `Problem` with stacked arrays. The options are those
    of `solve`; limits hold per instance, and `x0` may have one row per instance. An instance with bad
    values gets the status `INVALID`. Ctrl-C returns what is finished, with the rest `INTERRUPTED`.
    """
    results = dict(stream(problems, **options))
    return stack([results[index] for index in range(len(results))])


def stream(problems: Problem | Iterable[Problem], **given: Any) -> Iterator[tuple[int, Result]]:
    """Yield (index, result) as the instances finish. `problems` is consumed only as room comes free."""
    options = Options(**given)
    items, count = _instances(problems)
    waiting = (_start(index, item, options) for index, item in enumerate(items))
    lockstep = Lockstep(options.device, threads=options.callback is None)
    with progress_bar(options.progress, total=count, unit=" problems") as bar:
        try:
            for item in lockstep.run(waiting):
                yield item
                if bar is not None:
                    bar.update()
        except KeyboardInterrupt:
            for index, active in lockstep.active.items():
                yield index, active.result or active.so_far(Cause.INTERRUPTED)
            for index, item in waiting:
                yield index, item if isinstance(item, Result) else item.so_far(Cause.INTERRUPTED)


def _instances(problems: Any) -> tuple[Iterable[Any], int | None]:
    if isinstance(problems, Problem):
        whole, count = concrete(problems), stack_size(problems)
        return ([whole], 1) if count is None else ((instance(whole, i) for i in range(count)), count)
    if not isinstance(problems, Iterable):
        raise ValueError(f"problems must be a Problem or a sequence of them, not a {type(problems).__name__}")
    return problems, len(problems) if isinstance(problems, Sized) else None


def _start(index: int, problem: Any, options: Options) -> tuple[int, Instance | Result]:
    if not isinstance(problem, Problem) or stack_size(problem) is not None:
        return index, blank(0, Cause.BAD_INSTANCE)
    if np.ndim(options.x0) == 2:
        options = dataclasses.replace(options, x0=options.x0[index])
    return index, Instance(concrete(problem), options)
