"""Running many solves: in this process, or in chunks on an executor."""

from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.result import Result, labelled, merge
from jaxmp.runtime.executor import Shipper
from jaxmp.runtime.ledger import Ledger, deliver
from jaxmp.runtime.local import Local
from jaxmp.runtime.tasks import Answers, one_by_one


def run_batch(problems: Any, x0: Any, executor: Executor | None, options: Options) -> Result:
    """The results of all the problems, stacked in input order."""
    ledger = Ledger(problems, x0, options)
    results = merge(list(_answers(ledger, executor, options)))
    return labelled(results, ledger.take_all_labels(len(results)))


def stream(
    problems: Problem | Iterable[Problem], *, executor: Executor | None = None, x0: Any = None, **options: Any
) -> Generator[tuple[int, Result], None, None]:
    """As `solve_batch`, but yield (index, result) as instances finish. Problems are taken as room frees."""
    settings = Options(**options)
    ledger = Ledger(problems, x0, settings)
    with closing(_answers(ledger, executor, settings)) as answers:
        yield from ((i, labelled(each, ledger.take_labels(i))) for i, each in one_by_one(answers))


def _answers(ledger: Ledger, executor: Executor | None, options: Options) -> Answers:
    if executor is None:
        options.refuse(["chunk_size"], "without an executor")
        return deliver(ledger, Local(options), options.progress)
    if not isinstance(executor, Executor):
        hint = "; for a Dask client, pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}{hint}"
        )
    options.refuse(["callback", "device"], "with an executor, whose workers may be on other machines")
    return deliver(ledger, Shipper(executor, options.chunk_size), options.progress)
