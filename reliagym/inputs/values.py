"""The plain values of a problem file, and the rules for them that every format shares."""

from collections.abc import Iterable
from typing import TypeAlias

from reliagym.model import limits
from reliagym.support.errors import ProblemError, show

Value: TypeAlias = "bool | int | float | str | list[Value] | dict[str, Value] | None"

TEXT_KEYS = ("name", "doubts")  # of a module: text, however much it looks like a number


def too_deep() -> ProblemError:
    return ProblemError(f"lists and tables are nested deeper than the limit of {limits.NESTING}")


def too_many(limit: int, what: str) -> ProblemError:
    return ProblemError(f"the file holds more than the limit of {limit:,} {what}")


def check_size(text: str) -> None:
    """Count by punctuation, since a parser would run out of memory before it could count."""
    if text.count("{") + text.count("[") - text.count("[[modules]]") > limits.PROBLEM_TABLES:
        raise too_many(limits.PROBLEM_TABLES, "lists and tables")
    if max(text.count(","), text.count("=")) > limits.PROBLEM_VALUES:
        raise too_many(limits.PROBLEM_VALUES, "values")


def unique(pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise ProblemError(f"the key {show(key)} appears twice in one table")
        table[key] = value
    return table
