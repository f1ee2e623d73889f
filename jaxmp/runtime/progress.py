"""What a lone solve says of its progress."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxmp.base.compiling import background
from jaxmp.base.statuses import Status
from jaxmp.pipeline.report import report_so_far
from jaxmp.pipeline.state import SolveState
from jaxmp.result import Result
from jaxmp.runtime.display import Display, display

_NOTICEABLE = 0.05  # seconds of compiling or loading


class SearchLine:
    """An observer that shows the state of one search."""

    def __init__(self, shown: Display) -> None:
        self._shown = shown

    def __call__(self, state: SolveState, *_: Any) -> None:
        self._shown.update(state.budget.nodes, lambda: _remark(report_so_far(state)))

    def end(self, result: Result) -> None:
        remark = f"{_remark(result)}, {Status(result.status).name}"
        self._shown.update(int(result.stats.nodes), lambda: remark, is_last=True)


@contextlib.contextmanager
def search_line(wanted: bool | None) -> Iterator[SearchLine | None]:
    with display(wanted, "nodes", bar_format="{desc}: {elapsed}, {n} nodes{postfix}") as shown:
        yield None if shown is None else SearchLine(shown)


def _remark(result: Result) -> str:
    stats = result.stats
    remark = f"{stats.lp_solves} LPs, best {result.fun:.7g}, bound {result.bound:.7g}, gap {result.gap:.1e}"
    if stats.compile_seconds >= _NOTICEABLE:
        remark += f", {stats.compile_seconds:.1f} s for compiled kernels"
    return remark + ", compiling in the background" * bool(background.count())
