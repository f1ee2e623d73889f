"""The live line on stderr."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from jaxmp.pipeline.report import report_so_far
from jaxmp.pipeline.state import Observer, Round, SolveState
from jaxmp.result import Stats
from jaxmp.runtime.compiling import background, executables

_NOTICEABLE = 0.05  # seconds of compiling or loading
_DELAY = 1.0  # seconds before an unrequested line appears


@contextlib.contextmanager
def progress_bar(wanted: bool | None, **layout: Any) -> Iterator[Any]:
    """A tqdm bar, or None. By default there is one only on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc="jaxmp", delay=0 if wanted else _DELAY, leave=bool(wanted), miniters=0, **layout) as bar:

        def show_waiting(seconds: float) -> None:
            bar.set_postfix_str(f"compiling for {seconds:.0f} s", refresh=False)
            bar.update(0)

        executables.watcher.show = show_waiting
        try:
            yield bar
        finally:
            vars(executables.watcher).pop("show", None)


def _compiling(stats: Stats) -> str:
    waited = (
        f", {stats.compile_seconds:.1f} s for compiled kernels"
        if stats.compile_seconds >= _NOTICEABLE
        else ""
    )
    return waited + ", compiling in the background" * bool(background.count())


@contextlib.contextmanager
def search_line(wanted: bool | None) -> Iterator[Observer | None]:
    """An observer that shows the state of one search."""
    with progress_bar(wanted, bar_format="{desc}: {elapsed}, {n} nodes{postfix}") as bar:
        shown = -1.0

        def show(state: SolveState, _ended: Round) -> None:
            nonlocal shown
            if (now := state.budget.elapsed()) - shown >= bar.mininterval:
                shown, so_far = now, report_so_far(state)
                values = f"best {so_far.fun:.7g}, bound {so_far.bound:.7g}, gap {so_far.gap:.1e}"
                bar.set_postfix_str(
                    f"{so_far.stats.lp_solves} LPs, {values}{_compiling(so_far.stats)}", refresh=False
                )
            bar.update(state.budget.nodes - bar.n)

        yield None if bar is None else show
