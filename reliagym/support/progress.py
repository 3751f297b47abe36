"""A progress bar that appears only on a terminal, and only once the work has proved slow."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

PATIENCE = 1.0  # seconds
_terminal = threading.Lock()  # one bar at a time


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`."""
    began, done = time.monotonic(), 0.0
    visible = sys.stderr is not None and sys.stderr.isatty()
    bar: Any = None

    def advance(amount: float = 1) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and visible and time.monotonic() - began > PATIENCE and _terminal.acquire(False):
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(escape(description), total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
            _terminal.release()
