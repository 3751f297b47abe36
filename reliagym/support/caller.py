"""Who is calling, a command or a Python program, and whether they have pressed Ctrl-C.

The package imports this before anything slow, so it imports little itself.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130  # the exit code that shells give to Ctrl-C

_commands: list[str] = []
_presses: list[int] = []


@contextmanager
def as_command(name: str) -> Iterator[None]:
    _commands.append(name)
    try:
        yield
    finally:
        _commands.pop()


def command() -> str | None:
    """The command that is running; None in a Python program."""
    return _commands[-1] if _commands else None


def interrupted() -> bool:
    """A library that Ctrl-C stops in its import may raise any error in its place, so errors must ask."""
    return bool(_presses)


def end_quietly_on_interrupt() -> None:
    """If this process is the command line, let Ctrl-C end it with no traceback, even before `main` starts."""

    def interrupt(number: int, frame: object) -> None:
        _presses.append(number)
        sys.excepthook = lambda *error: os._exit(INTERRUPTED)
        raise KeyboardInterrupt

    program = getattr(sys, "argv", None) or [""]
    # While `python -m` imports the package, argv[0] is "-m", and only the original arguments have its name.
    name = sys.orig_argv[-len(program)] if program[0] == "-m" else os.path.basename(program[0])
    if name in ("reliagym", "reliagym.exe") and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
