"""A progress bar that appears only on a terminal, and only once the work has proved slow."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 1.0  # seconds
_terminal = threading.Lock()  # one bar at a time


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1)`."""
    if sys.stderr is None or not sys.stderr.isatty() or not _terminal.acquire(blocking=False):
        yield lambda amount=1: None
        return
    done = 0.0
    finished = threading.Event()

    def advance(amount: float = 1) -> None:
        nonlocal done
        done += amount

    def draw() -> None:
        if finished.wait(PATIENCE):
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        console = Console(stderr=True)
        with Progress(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            while not finished.wait(0.1):
                bar.update(task, completed=done, refresh=True)

    painter = threading.Thread(target=draw, daemon=True)  # so that the bar shows while a kernel compiles, too
    try:
        painter.start()
        yield advance
    finally:
        finished.set()
        _terminal.release()
        painter.join()
