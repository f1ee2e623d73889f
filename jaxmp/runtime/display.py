"""Where progress goes: to a live bar, or as plain lines to stderr, and as the same lines to the log."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxmp.base.compiling.executables import watcher
from jaxmp.base.forks import is_forked

_LOGGER = logging.getLogger("jaxmp")
_DELAY = 1.0  # seconds before the first line, and before a bar that nobody asked for
_LINE_SECONDS = 5.0  # between lines: often enough to see that a solve is alive, and 720 in an hour


class Display:
    """A count of `unit`s, and a remark that is worked out only when it is shown."""

    def __init__(self, unit: str, total: int | None, bar: Any, writers: list[Callable[[str], Any]]) -> None:
        self.count = 0
        self._unit, self._total, self._bar, self._writers = unit, total, bar, writers
        self._start = time.monotonic()
        self._next_line, self._next_remark = _DELAY, 0.0  # in seconds from the start

    def update(self, count: int, remark: Callable[[], str] = str, *, is_last: bool = False) -> None:
        self.count, seconds = count, time.monotonic() - self._start
        if self._bar is not None:
            if is_last or seconds >= self._next_remark:
                self._next_remark = seconds + self._bar.mininterval
                self._bar.set_postfix_str(remark(), refresh=False)
            self._bar.update(count - self._bar.n)
        if self._writers and (is_last or seconds >= self._next_line):
            self._next_line = seconds + _LINE_SECONDS
            done = count if self._total is None else f"{count}/{self._total}"
            line = ", ".join(filter(None, [f"jaxmp: {seconds:.1f} s", f"{done} {self._unit}", remark()]))
            for write in self._writers:
                write(line)

    def show_waiting(self, seconds: float) -> None:
        self.update(self.count, lambda: f"compiling for {seconds:.0f} s")


@contextlib.contextmanager
def display(
    wanted: bool | None, unit: str, total: int | None = None, *, is_logged: bool = True, **layout: Any
) -> Iterator[Display | None]:
    """None if nobody would see it. `wanted` is the option `progress`, and `layout` is for the bar."""
    has_bar = (wanted or wanted is None) and _can_redraw()
    writers: list[Callable[[str], Any]] = [_print] if wanted and not has_bar else []
    if is_logged and _LOGGER.isEnabledFor(logging.INFO):
        writers.append(_LOGGER.info)
    if not (has_bar or writers):
        yield None
        return
    with _bar(wanted, unit=f" {unit}", total=total, **layout) if has_bar else contextlib.nullcontext() as bar:
        shown, outer = Display(unit, total, bar, writers), getattr(watcher, "show", None)
        watcher.show = shown.show_waiting
        try:
            yield shown
        finally:
            watcher.show = outer


def _can_redraw() -> bool:
    """A forked child shares its terminal with others, and tqdm's lock may have been held at the fork."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_watched and not is_forked()


def _bar(wanted: bool | None, **layout: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc="jaxmp", delay=0 if wanted else _DELAY, leave=bool(wanted), miniters=0, **layout)


def _print(line: str) -> None:
    if sys.stderr is not None:
        print(line, file=sys.stderr, flush=True)
