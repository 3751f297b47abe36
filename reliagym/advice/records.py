"""Test logs as `fit` and `advise` take them, and the mark by which a problem file knows its own log."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from reliagym.inputs.logs import Log, read_log
from reliagym.model import checks, limits
from reliagym.support.arrays import Bools, Ints
from reliagym.support.errors import ProblemError, show
from reliagym.support.output import StrPath

LogLike = StrPath | Mapping[str, Sequence[int]]

_MARK = re.compile(rb"fitted-log version=1 rows=(\d{1,9}) last=(\d{1,9}) digest=([0-9a-f]{16})")
_HEAD = 8_192  # bytes of a problem file in which the mark is sought


def as_log(log: LogLike) -> Log:
    """From a file, or from each module's name and finds."""
    if isinstance(log, str | os.PathLike):
        return read_log(os.fspath(log))
    if not isinstance(log, Mapping) or not all(isinstance(name, str) for name in log):
        raise ProblemError(f"a log must be a path, or a dict from modules' names to finds, not {show(log)}")
    module, found = [], []
    for i, (name, finds) in enumerate(log.items()):
        field = f"log[{show(name)}]"
        for j, count in enumerate(checks.items(field, finds)):
            module.append(i)
            found.append(checks.whole(f"{field}[{j}]", count, 0, limits.DEFECTS))
    rows = np.arange(1, len(found) + 1)
    return Log("the log", tuple(log), np.array(module, np.int64), np.array(found, np.int64), None, rows)


def running_total(module: Ints, values: Ints) -> Ints:
    """For each row, the sum of `values` over the same module's rows up to and with it."""
    order = np.argsort(module, kind="stable")
    totals = np.cumsum(values[order])
    before = (totals - values[order])[np.searchsorted(module[order], module[order])]
    result = np.empty_like(totals)
    result[order] = totals - before
    return result


def row_numbers(log: Log) -> Ints:
    """Each row's place among its module's rows, from 1."""
    return running_total(log.module, np.ones(len(log.module), np.int64))


def mark(log: Log, last: int) -> str:
    """A line for the comment of a problem file fitted to each module's rows up to `last`."""
    return f"fitted-log version=1 rows={len(log.found)} last={last} digest={_digest(log, len(log.found))}"


def fitted_rows(log: Log, problem: Any) -> Bools:
    """The rows that the problem has taken in already, if it is a file fitted to this log or to its start."""
    if isinstance(problem, str | os.PathLike) and os.path.isfile(problem):
        with open(problem, "rb") as file:
            match = _MARK.search(file.read(_HEAD))
        if match and _digest(log, rows := int(match[1])) == match[3].decode():
            return (np.arange(len(log.found)) < rows) & (row_numbers(log) <= int(match[2]))
    return np.zeros(len(log.found), bool)


def _digest(log: Log, rows: int) -> str:
    module = log.module[:rows]
    names = "\n".join(log.names[: module.max(initial=-1) + 1])
    numbers = np.stack([module, log.found[:rows]]).astype("<i8")
    return hashlib.sha256(names.encode(errors="replace") + numbers.tobytes()).hexdigest()[:16]


def some(names: Sequence[str]) -> str:
    """A few modules by name, for a note."""
    rest = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(map(show, names[:5])) + rest
