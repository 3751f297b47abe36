"""Counts put in the order of time, as the finds of each period, with the periods that were left out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from reliagym.inputs.logs.columns import SMALL_NUMBER
from reliagym.inputs.logs.gaps import by_calendar, with_dated_gaps, with_numbered_gaps
from reliagym.inputs.logs.log import Log, N, counted, differences, rises, steps_by_module
from reliagym.inputs.logs.numbering import DAY_OF_YEAR, numbers_of, starts_again, unwound, without_year
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.logs.periods import CALENDAR, is_dense, last_day, summed, unclear_order
from reliagym.inputs.tables.dates import DateOrder, Dates, date_readings
from reliagym.inputs.tables.table import Column
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, option, show

_TELLING_DATES = 4  # so many dates are seldom in order by chance
_TELLING_TOTALS = 3  # likewise for counts headed "total"


@dataclass(frozen=True)
class Timing:
    """What a file of counts says about time."""

    column: Column | None  # each row's date, or the number of its period
    gist: str  # of that column's heading
    options: LogOptions
    cumulative: bool | None  # None if the counts are running totals provided that they never fall
    elapsed: bool = False  # whether numbers are the testing time so far, so that their gaps are the effort
    shared: bool = False  # whether every module is known to have the same periods
    doubtful: bool = False  # whether the column may be something else, so that it is used only if it is in order
    cumulative_effort: bool = False

    @property
    def unit(self) -> str:
        """The period that the heading names, as "Week ending" does."""
        words = {word.removesuffix("s").replace("wk", "week") for word in self.gist.split("_")}
        other = "period" if words & {"period", "t", "iteration", "interval"} or self.options.date_column else ""
        return next((unit for unit in (*CALENDAR, "quarter", "year", "sprint") if unit in words), other)


def in_time(log: Log, timing: Timing) -> Log:
    """A log that needs none of this keeps its rows as they are."""
    if timing.column is None or timing.options.date_column == "":
        return _undated(log, timing)
    cells, codes = timing.column.cells, timing.column.codes
    numbers = numbers_of(cells)
    is_text = 2 * np.isnan(numbers).sum() >= len(cells)
    if is_text or (not timing.elapsed and (np.nanmin(numbers) >= SMALL_NUMBER or timing.unit == "month")):
        readings = date_readings(cells, timing.options.date_order, timing.unit)
        unread = np.isnat(next(iter(readings.values())))
        if unread.all() and (named := without_year(cells, timing.options.date_order)):
            return _yearless(log, timing, named[0][codes], named[1])
        if unread.sum() <= np.isnan(numbers).sum():
            seconds = [_seconds(moments[codes]) for moments in readings.values()]
            if timing.doubtful and not any(_is_in_order(log.module, each) for each in seconds):
                return _as_they_stand(log, timing, "are not in order")
            if unread[codes].any():
                return _unreadable(log, timing, seconds)
            if len(readings) > 1:
                return _ambiguous(log, timing, readings)
            return _dated(log, timing, next(iter(readings.values()))[codes])
    if np.isnan(numbers[codes]).any():
        return _unreadable(log, timing, [numbers[codes]])
    return _numbered(log, timing, numbers[codes])


def _seconds(moments: Dates) -> Floats:
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64))


def _is_in_order(module: Ints, times: Floats) -> bool:
    return rises(module, times) or rises(module, -times)


def _as_they_stand(log: Log, timing: Timing, because: str) -> Log:
    assert timing.column is not None
    note = f"the values in {show(timing.column.heading)} {because}, so the rows are taken as they stand"
    if timing.doubtful:
        note, timing = f"{note}; {option('date_column')} sorts them by a column", replace(timing, gist="")
    return _undated(log.noting(note), timing)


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
    if timing.options.date_column or timing.elapsed or not any(rises(log.module, each) for each in readings):
        raise ProblemError(f"{log.path}, {cause}. To take the rows as they stand, say {option('date_column', '')}")
    return _undated(log.noting(f"{cause}, so the rows are taken as they stand, the oldest first"), timing)


def _ambiguous(log: Log, timing: Timing, readings: dict[DateOrder, Dates]) -> Log:
    """Day and month can be swapped. There is no need to ask if the rows stay as they are in any likely reading."""
    assert timing.column is not None
    by_row = {order: each[timing.column.codes] for order, each in readings.items()}
    rising = {order: each for order, each in by_row.items() if rises(log.module, _seconds(each))}
    newest_first = any(rises(log.module, -_seconds(by_row[order])) for order in readings.keys() - rising.keys())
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
    if until is not None and timing.unit in ("week", "month") and "end" not in timing.gist:
        grid, days = CALENDAR[timing.unit], moments.astype("M8[D]")
        if (grid.start(grid.number(days)) == days).all():  # so each row's period is known, and how far the last has got
            return by_calendar(log, timing.unit, until)
    may_be_tests = not timing.shared and timing.unit in ("", "day")
    return with_dated_gaps(replace(log, may_be_tests=may_be_tests), until, timing.unit)


def _yearless(log: Log, timing: Timing, numbers: Floats, unit: str) -> Log:
    if unit != DAY_OF_YEAR:
        return _numbered(log, replace(timing, gist=unit), numbers)
    if (times := _counted_on(log.module, numbers, unit)) is None:
        return _as_they_stand(log, timing, "have no year and are not in order")
    log = log.noting("the dates have no year, so they put the rows in order, but no missing period is filled in")
    return _undated(_sorted(log, times)[0], timing)


def _counted_on(module: Ints, numbers: Floats, unit: str) -> Floats | None:
    """The numbers, counted on past any New Year, if they then are in order, with the oldest or the newest first."""
    if rises(module, numbers):
        return numbers
    for way in (slice(None), slice(None, None, -1)):
        if (times := unwound(module[way], numbers[way], unit)) is not None:
            return times[way]
    return numbers if rises(module, -numbers) else None


def _numbered(log: Log, timing: Timing, numbers: Floats) -> Log:
    assert timing.column is not None
    if timing.elapsed:
        heading = show(timing.column.heading)
        if not _is_elapsed_time(log, numbers, heading, timing.gist):
            return _undated(log, timing)
        log, order = _sorted(log, numbers)
        log = _with_elapsed_effort(_per_period(log, timing), numbers[order], heading)
        return _undated(log, replace(timing, cumulative=False, gist="period"))
    if (times := _counted_on(log.module, numbers, "" if timing.doubtful else timing.unit)) is None:
        if timing.doubtful or ((numbers % 1).any() and not timing.options.date_column):  # 1.10 may follow 1.9
            return _as_they_stand(log, timing, "are not in order")
        if starts_again(log.module, numbers):
            return _as_they_stand(log, timing, "start again")
        if starts_again(log.module[::-1], numbers[::-1]):
            log = log.take(np.arange(len(numbers))[::-1]).noting("the newest rows come first, so they are reversed")
            return _undated(log, timing)
        times = numbers
    # Past a new start, gaps can be counted only if the cycle's length is known and every module has passed it.
    restarted = np.unique(log.module[times != numbers])
    countable = not len(restarted) or (timing.unit != "day" and len(restarted) == len(log.names))
    countable &= not timing.doubtful or is_dense(times)
    log, order = _sorted(log, times)
    if len(restarted):
        log = log.noting(f"the numbers in {show(timing.column.heading)} start again, and are counted on from there")
    log = _undated(log, timing)
    if timing.unit and log.effort is None and countable:
        return with_numbered_gaps(log, times[order], timing.shared, bool(timing.options.period))
    return log


def _is_elapsed_time(log: Log, numbers: Floats, heading: str, gist: str) -> bool:
    """Some programs list each period's own length under the same heading."""
    if np.ptp(numbers) == 0:
        return False
    distinct, in_order = len(np.unique(numbers)), _is_in_order(log.module, numbers)
    if (in_order and 2 * distinct > len(numbers)) or (gist == "t" and distinct == len(numbers)):
        return True
    raise ProblemError(
        f"{log.path}, column {heading}: this does not rise as the time since the start does. If it is each row's own "
        f"length, give it as {option('effort_column')}; to ignore it, say {option('date_column', '')}"
    )


def _sorted(log: Log, times: Floats) -> tuple[Log, Ints]:
    """The log in the order of time, and where its rows came from."""
    rows = np.arange(len(times))
    if rises(log.module, times):
        return log, rows
    newest_first = rises(log.module, -times)
    order = np.lexsort((-rows if newest_first else rows, log.module, times))
    how = "the newest rows come first" if newest_first else "the rows are not in the order of time"
    return log.take(order).noting(f"{how}, so they are sorted, the oldest first"), order


def _per_period(log: Log, timing: Timing) -> Log:
    if timing.cumulative_effort and log.effort is not None:
        log = replace(log, effort=_added(log, log.effort))
    if timing.cumulative is None:
        steps = steps_by_module(log.module, log.found)
        if len(steps) < _TELLING_TOTALS - 1 or steps.min() < 0 or not steps.any():
            return log
        log = log.noting(f"the totals never fall: if each is only its own period's, say {option('cumulative', False)}")
    elif not timing.cumulative:
        return log
    found = _added(log, log.found)
    # Beside running totals of finds, removals are running totals too if they ever pass a period's finds.
    removed = _added(log, log.removed) if log.removed is not None and (log.removed > found).any() else log.removed
    return replace(log, found=found, removed=removed).noting("the counts are cumulative, so their differences are used")


def _added(log: Log, totals: NDArray[N]) -> NDArray[N]:
    steps = differences(log.module, totals)
    for row in np.flatnonzero(np.less(steps, 0))[:1]:
        raise ProblemError(
            f"{log.path}, row {log.rows[row]}: a running total cannot fall, but that of "
            f"{show(log.names[log.module[row]])} goes from {totals[row] - steps[row]:,} to {totals[row]:,}"
        )
    return steps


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
