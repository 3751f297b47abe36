"""Counts put in the order of time, as the finds of each period, with the periods that were left out."""

import re
from dataclasses import dataclass, replace

import numpy as np

from reliagym.inputs.logs.columns import as_number
from reliagym.inputs.logs.gaps import by_calendar, with_dated_gaps, with_numbered_gaps
from reliagym.inputs.logs.log import Log, counted
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.logs.periods import CALENDAR, last_day, summed, unclear_order
from reliagym.inputs.tables.cells import Cell, label
from reliagym.inputs.tables.dates import DateOrder, Dates, date_readings
from reliagym.inputs.tables.numerals import HUGE
from reliagym.inputs.tables.table import Column
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, option, show

_NUMBERED = re.compile(r"([^\W\d]{1,20})[ .#_-]*(\d{1,9})")  # Week 3, W03, Sprint #12
_TELLING_DATES = 4  # so many dates are seldom in order by chance
_CYCLE_ENDS = {"day": range(25, 32), "week": range(45, 54), "month": range(10, 13)}  # the last may have no row
_SMALL_NUMBER = 10_000  # a larger one may be a date


@dataclass(frozen=True)
class Timing:
    """What a file of counts says about time."""

    column: Column | None  # each row's date, or the number of its period
    gist: str  # of that column's heading
    options: LogOptions
    cumulative: bool
    elapsed: bool = False  # whether numbers are the testing time so far, so that their gaps are the effort

    @property
    def unit(self) -> str:
        """The period that the heading names, as "Week ending" does."""
        words = {word.removesuffix("s") for word in self.gist.split("_")}
        other = "period" if words & {"period", "t", "iteration", "interval"} or self.options.date_column else ""
        return next((unit for unit in (*CALENDAR, "sprint") if unit in words), other)


def in_time(log: Log, timing: Timing) -> Log:
    """A log that needs none of this keeps its rows as they are."""
    if timing.column is None or timing.options.date_column == "":
        return _undated(log, timing)
    cells, codes = timing.column.cells, timing.column.codes
    numbers = _numbers(cells)
    if 2 * np.isnan(numbers).sum() >= len(cells) or (np.nanmin(numbers) >= _SMALL_NUMBER and not timing.elapsed):
        readings = date_readings(cells, timing.options.date_order, timing.unit)
        unread = np.isnat(next(iter(readings.values())))
        if unread.sum() <= np.isnan(numbers).sum():
            if unread[codes].any():
                return _unreadable(log, timing, [_seconds(moments[codes]) for moments in readings.values()])
            if len(readings) > 1:
                return _ambiguous(log, timing, readings)
            return _dated(log, timing, next(iter(readings.values()))[codes])
    if np.isnan(numbers[codes]).any():
        return _unreadable(log, timing, [numbers[codes]])
    return _numbered(log, timing, numbers[codes])


def _numbers(cells: list[Cell]) -> Floats:
    """With NaN for what is not one. A word may stand before the numbers if it is always the same."""
    named = [_NUMBERED.fullmatch(label(cell)) for cell in cells]
    one_word = len({match[1].casefold() for match in named if match}) == 1
    values = (
        float(match[2]) if match and one_word else as_number(cell) for match, cell in zip(named, cells, strict=True)
    )
    return np.array([value if value is not None and abs(value) < HUGE else np.nan for value in values])


def _seconds(moments: Dates) -> Floats:
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


def steps_by_module(module: Ints, values: Floats | Ints) -> Floats:
    """The changes from each row to the next of the same module."""
    order = np.argsort(module, kind="stable")
    return np.asarray(np.diff(values[order])[np.diff(module[order]) == 0])


def _rises(module: Ints, values: Floats) -> bool:
    known = ~np.isnan(values)
    return bool((steps_by_module(module[known], values[known]) >= 0).all())


def _undated(log: Log, timing: Timing) -> Log:
    period = timing.options.period
    if timing.options.until is not None or (
        period and (period not in CALENDAR or timing.unit not in ("", "period", period))
    ):
        asked = option("until" if timing.options.until is not None else "period")
        raise ProblemError(
            f"{log.path}: {asked} needs dates, and none were found: name them with {option('date_column')}"
        )
    log = _without_idle_rows(_per_period(log, timing))
    return replace(log, unit=str(period or timing.unit or "test"))


def _unreadable(log: Log, timing: Timing, readings: list[Floats]) -> Log:
    """Some rows have no usable time. The file's own order will do, unless the other rows speak against it."""
    assert timing.column is not None
    row, heading = int(np.argmax(np.isnan(readings[0]))), show(timing.column.heading)
    text = timing.column.text(row)
    cause = f"{show(text)} is neither a number nor a date like the others, with a year" if text else "the cell is empty"
    cause = f"row {log.rows[row]}, column {heading}: {cause}"
    if timing.options.date_column or timing.elapsed or not any(_rises(log.module, each) for each in readings):
        raise ProblemError(f"{log.path}, {cause}. To take the rows as they stand, say {option('date_column', '')}")
    return _undated(log.noting(f"{cause}, so the rows are taken as they stand, the oldest first"), timing)


def _ambiguous(log: Log, timing: Timing, readings: dict[DateOrder, Dates]) -> Log:
    """Day and month can be swapped. There is no need to ask if the rows stay as they are in any likely reading."""
    assert timing.column is not None
    by_row = {order: each[timing.column.codes] for order, each in readings.items()}
    rising = {order: each for order, each in by_row.items() if _rises(log.module, _seconds(each))}
    newest_first = any(_rises(log.module, -_seconds(by_row[order])) for order in readings.keys() - rising.keys())
    if rising and not (timing.options.period or timing.options.until or newest_first):
        logs = [_dated(log, timing, each) for each in rising.values()]
        if all((each.rows != 0).all() for each in logs):
            if len(rising) == len(readings):
                return _undated(log, timing)
            if len(rising) == 1 and len(timing.column.cells) >= _TELLING_DATES:
                (order,) = rising
                return logs[0].noting(f"the dates are in order only as {option('date_order', order)}, so are read so")
    raise unclear_order(log.path, timing.column, readings)


def _dated(log: Log, timing: Timing, moments: Dates) -> Log:
    log, _ = _sorted(replace(log, dates=moments.astype("M8[D]")), _seconds(moments))
    log, until = _without_idle_rows(_per_period(log, timing)), last_day(timing.options)
    if until is not None and log.dates is not None and (late := log.dates > until).any():
        log = log.take(~late).noting(f"left out {counted(int(late.sum()), 'count')} after {until}")
    if not len(log.found):
        return log
    if timing.options.period:
        return by_calendar(log, timing.options.period, until)
    return with_dated_gaps(log, until)


def _numbered(log: Log, timing: Timing, numbers: Floats) -> Log:
    assert timing.column is not None
    heading = show(timing.column.heading)
    if timing.elapsed and not _is_elapsed_time(log, numbers, heading, timing.gist):
        return _undated(log, timing)
    for sign in (1, -1):
        if _starts_again(log.module[::sign], numbers[::sign], timing.unit):
            ordered = log if sign == 1 else log.take(np.arange(len(numbers))[::-1])
            how = "as they stand" if sign == 1 else "from the bottom up"
            return _undated(
                ordered.noting(f"the numbers in {heading} start again, so the rows are taken {how}"), timing
            )
    log, order = _sorted(log, numbers)
    if timing.elapsed:
        log = _with_elapsed_effort(_per_period(log, timing), numbers[order], heading)
        return _undated(log, replace(timing, cumulative=False, gist="period"))
    log = _undated(log, timing)
    return with_numbered_gaps(log, numbers[order]) if timing.unit and log.effort is None else log


def _is_elapsed_time(log: Log, numbers: Floats, heading: str, gist: str) -> bool:
    """Some programs list each period's own length under the same heading."""
    if np.ptp(numbers) == 0:
        return False
    distinct, in_order = len(np.unique(numbers)), _rises(log.module, numbers) or _rises(log.module, -numbers)
    if (in_order and 2 * distinct > len(numbers)) or (gist == "t" and distinct == len(numbers)):
        return True
    raise ProblemError(
        f"{log.path}, column {heading}: this does not rise as the time since the start does. If it is each row's own "
        f"length, give it as {option('effort_column')}; to ignore it, say {option('date_column', '')}"
    )


def _starts_again(module: Ints, numbers: Floats, unit: str) -> bool:
    """Whether the numbers rise but for returns to the start, as weeks do at New Year, which sorting would undo."""
    steps = steps_by_module(module, numbers)
    falls, rises = -steps[steps < 0], steps[steps > 0]
    if not 0 < len(falls) < len(rises) or falls.min() <= np.ptp(numbers) / 2:
        return False
    distinct = np.unique(np.stack([module, numbers]), axis=1).shape[1]
    return bool(distinct < len(numbers) - np.count_nonzero(steps == 0) or numbers.max() in _CYCLE_ENDS.get(unit, ()))


def _sorted(log: Log, times: Floats) -> tuple[Log, Ints]:
    """The log in the order of time, and where its rows came from."""
    rows = np.arange(len(times))
    if _rises(log.module, times):
        return log, rows
    newest_first = _rises(log.module, -times)
    order = np.lexsort((-rows if newest_first else rows, log.module, times))
    how = "the newest rows come first" if newest_first else "the rows are not in the order of time"
    return log.take(order).noting(f"{how}, so they are sorted, the oldest first"), order


def _per_period(log: Log, timing: Timing) -> Log:
    if not timing.cumulative:
        return log
    order = np.argsort(log.module, kind="stable")
    first = np.diff(log.module[order], prepend=-1) != 0

    def differences(totals: Ints) -> Ints:
        finds = np.empty_like(totals)
        finds[order] = np.where(first, totals[order], np.diff(totals[order], prepend=0))
        for row in np.flatnonzero(finds < 0)[:1]:
            raise ProblemError(
                f"{log.path}, row {log.rows[row]}: a running total cannot fall, but that of "
                f"{show(log.names[log.module[row]])} goes from {totals[row] - finds[row]:,} to {totals[row]:,}"
            )
        return finds

    found = differences(log.found)
    # Beside running totals of finds, removals are running totals too if they ever pass a period's finds.
    removed = differences(log.removed) if log.removed is not None and (log.removed > found).any() else log.removed
    return replace(log, found=found, removed=removed).noting("the counts are cumulative, so their differences are used")


def _with_elapsed_effort(log: Log, times: Floats, heading: str) -> Log:
    """Rows of the same time are joined. Times at equal steps only number the periods."""
    ends, period = np.unique(times, return_inverse=True)
    log, gaps = summed(log, period)[0], np.diff(ends, prepend=0)
    if np.allclose(gaps[1:], gaps[-1], atol=0) and (len(gaps) > 2 or gaps[0] == gaps[-1]):
        return log.take(np.arange(1, len(gaps))) if ends[0] == log.found[0] == 0 else log
    if ends[0] < 0:
        raise ProblemError(f"{log.path}, row {log.rows[0]}, column {heading}: a time cannot be negative")
    note = f"each row's effort is its gap in {heading}, so detection is per unit of that"
    return replace(log, effort=gaps).noting(note)


def _without_idle_rows(log: Log) -> Log:
    if log.effort is None or not (idle := log.effort == 0).any():
        return log
    for row in np.flatnonzero(idle & (log.found > 0))[:1]:
        raise ProblemError(
            f"{log.path}, row {log.rows[row]}: {log.found[row]:,} found with an effort of 0: correct it, "
            f"or say {option('effort_column', '')} to read the log without effort"
        )
    return log.take(~idle).noting(f"left out {counted(int(idle.sum()), 'row')} with no effort and no finds")
