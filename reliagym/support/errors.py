"""The errors that users meet, and the wording they share."""

import difflib
import importlib
import reprlib
from collections.abc import Iterable
from types import ModuleType


class ProblemError(ValueError):
    """Bad input. The message names the field, the value and the cause."""


class TooLargeError(ProblemError):
    """The exact method would not fit in memory."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message says what to install."""


class InputNote(UserWarning):
    """The input was accepted after a change that its author should know of."""


_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80
_short.maxlist = _short.maxtuple = 8
_short.maxlevel = 3


def show(value: object) -> str:
    """A value as it appears in a message: quoted, escaped and never long."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    try:
        return _short.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a huge number"


def unknown(what: str, name: object, known: Iterable[str]) -> ProblemError:
    """The error for a misspelt name, with the nearest right one."""
    names = list(known)
    near = difflib.get_close_matches(str(name)[:100].lower(), names, n=1, cutoff=0.5)
    hint = f"did you mean {near[0]!r}? " if near else ""
    choices = ", ".join(names[:30]) + (", …" if len(names) > 30 else "")
    return ProblemError(f"unknown {what} {show(name)}: {hint}(choose from {choices})")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the extra reliagym[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of reliagym'
        ) from error
