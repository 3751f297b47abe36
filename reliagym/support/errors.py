"""The errors that users meet, and the wording they share."""

import difflib
import importlib
import reprlib
import shlex
from collections.abc import Iterable, Sequence
from types import ModuleType

from reliagym.support import caller


class ProblemError(ValueError):
    """Bad input. The message names the field, the value and the cause.

    Examples:
        >>> try:
        ...     rg.load_problem("default", horizon=2.5)
        ... except rg.ProblemError as error:
        ...     print(error)
        horizon must be a whole number, not 2.5
    """


class TooLargeError(ProblemError):
    """The exact method would take too much memory or time. `evaluate` and `compare` then simulate instead.

    Examples:
        >>> try:
        ...     rg.solve("large-100")
        ... except rg.TooLargeError:
        ...     print("too many states")
        too many states
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message says what to install."""


class InputNote(UserWarning):
    """A warning that the work went on after a guess or a change that the caller should know of.

    Examples:
        To stop at any guess, turn the notes into errors:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=rg.InputNote):
        ...     problem = rg.load_problem("default")
    """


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


def show_first(values: Sequence[object], most: int) -> str:
    """Up to `most` values as they appear in a message, and how many more there are."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(show, values[:most])) + rest


def unknown(what: str, name: object, known: Iterable[str]) -> ProblemError:
    """The error for a misspelt name, with the nearest right one."""
    names = list(known)
    near = difflib.get_close_matches(str(name)[:100].lower(), names, n=1, cutoff=0.5)
    hint = f": did you mean {near[0]!r}?" if near else ""
    choices = ", ".join(names[:30]) + (", …" if len(names) > 30 else "")
    return ProblemError(f"unknown {what} {show(name)}{hint} (choose from {choices})")


def option(name: str, value: object = None) -> str:
    """An option as the caller would write it: `--horizon 20` on the command line, and `horizon=20` in Python."""
    if caller.command():
        flag = "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"
    return f"{name}=" if value is None else f"{name}={value!r}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        broken = "" if isinstance(error, ModuleNotFoundError) else f" (importing it failed: {error})"
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the extra reliagym[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of reliagym{broken}'
        ) from error
