"""Progress on standard error: a bar for people, and plain lines for a pipe."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

from tqdm import tqdm

_SILENT_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 5.0


class _Bar(tqdm):
    monitor_interval = 0  # or it would start a thread, which rules out forks


class _Lines:
    """Turns each redraw of a bar into a line of its own."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr)

    def flush(self) -> None:
        sys.stderr.flush()


def progress_bar(total: int, done: int, shown: bool) -> Any:
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _Bar(
        total=total,
        initial=done,
        disable=not shown,
        unit=" members",
        unit_scale=True,
        smoothing=0.05,
        file=sys.stderr if live else _Lines(),
        mininterval=0.2 if live else 5,
        maxinterval=float("inf"),
        position=0,
        bar_format="{percentage:3.0f}% "
        + ("|{bar}| " if live else "")
        + "{n:,}/{total:,}, {rate_noinv_fmt}, {remaining} left",
    )


@contextmanager
def time_shown(purpose: str) -> Iterator[None]:
    """Print the time now and then, during long work that cannot tell how far it is."""
    began, ended = time.monotonic(), Event()

    def print_times() -> None:
        pause = 2 * _SILENT_SECONDS
        while not ended.wait(pause):
            print(f"phasebalance: {purpose} ({time.monotonic() - began:.0f} s)", file=sys.stderr)
            pause = _SECONDS_BETWEEN_LINES

    timer = Thread(target=print_times, daemon=True)
    timer.start()
    try:
        yield
    finally:
        ended.set()
        timer.join()


def reading_bar(total: int, purpose: str) -> Any:
    """A bar that shows only on a terminal, if the work takes a while, and then vanishes."""
    return _Bar(
        total=total,
        desc=purpose,
        disable=None,
        delay=_SILENT_SECONDS,
        leave=False,
        unit=" members",
        unit_scale=True,
        mininterval=0.2,
        bar_format="{desc} {percentage:3.0f}% |{bar}| {n:,}/{total:,}, {remaining} left",
    )
