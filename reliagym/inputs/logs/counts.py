"""Counts of finds in a column of their own, and the columns of time and effort that go with any counts."""

from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import CUMULATIVE, Columns
from reliagym.inputs.logs.log import Log, counted, steps_by_module
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.logs.periods import summed
from reliagym.inputs.logs.timeline import Timing, in_time
from reliagym.inputs.tables.cells import Cell, label
from reliagym.inputs.tables.header import heading_key, listed
from reliagym.inputs.tables.numerals import HUGE
from reliagym.inputs.tables.reader import read_columns
from reliagym.inputs.tables.table import Column, Table
from reliagym.inputs.tables.totals import without_bare_total, without_totals
from reliagym.model import limits
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, option, show

_ENOUGH_ROWS = 10_000  # to see whether values ever fall, without sorting a long log
_ROWS_A_PERIOD = 1.5  # on average: so many suggest several modules
_RISING = 6  # rows in which values never fall: by chance that is rare, so they may be running totals
_MAY_BE_LENGTHS = ("days", "weeks", "months", "interval")  # headings of a row's time, or of how long it took
# For a heading: the columns that complete its date, and how they spell one together.
_DATE_PARTS = {
    "day": (("year", "month"), "{year}-{month}-{when}"),
    "week": (("year",), "{year}-W{when}"),
    "month": (("year",), "{year}-{when}-1"),
    "quarter": (("year",), "{year}-Q{when}"),
}


def read_counts(columns: Columns, counted_in: str) -> Log:
    """A row for each test, or each module and period. `counted_in` is the column "found" or "total"."""
    columns, timed_by, doubtful = _timed_by(columns)
    options, gist = columns.options, columns.gist(timed_by) if timed_by else ""
    places = {key: columns.one(key) for key in ("name", "removed") if key in columns}
    places |= {"found": columns.one(counted_in)} | (time_places(columns, timed_by) if timed_by else {})
    places |= _effort_place(columns, counted_in, places.get("when"))
    if timed_by and "severity" in columns and "effort" not in places and "run" not in columns:
        places["severity"] = columns.places["severity"][0]
    if "removed" not in columns:
        columns.header.note_if_near("removed", places.values())
    table = without_total_rows(_without_blanks(read_columns(columns.header, places)), ["found"])
    names, module = table.names() if "name" in columns else ((columns.only_module,), np.zeros_like(table.rows))
    removed = table.counts("removed", limits.DEFECTS) if "removed" in columns else None
    found, efforts = table.counts("found", limits.DEFECTS), efforts_of(table, options)
    log = Log(table.path, names, module, found, removed, table.rows, efforts)

    if not columns.is_plain:
        unused = listed(columns.header.cells[place] for place in columns.others() if place not in places.values())
        ordered_by = None if options.date_column == "" else timed_by
        sources = columns.sources(modules="name", finds=counted_in, periods=ordered_by)
        log = log.noting(f"read as counts ({sources}{'; not used: ' if unused else ''}{unused})")
    elif unread := listed(columns.header.cells[place] for place in _unread_numbers(columns, places)):
        remedy = (
            f"name any that gives the period or the effort with {option('date_column')} or {option('effort_column')}"
        )
        log = log.noting(f"the numbers in {unread} are not used: {remedy}")
    if "effort" in columns and "effort" not in places and columns.holds_text(columns.places["effort"][0]):
        log = log.noting(f"{show(columns.heading('effort'))} does not hold numbers, so every row has the same effort")
    when = time_column(table, gist) if timed_by else None
    if when is not None and "severity" in places:
        log, when = _over_severities(log, when, table.columns["severity"])
    if "name" not in columns:
        _check_one_module(columns, when)
        log = log.noting(columns.no_module_note())
    elapsed = gist in ("t", "time") and "name" not in columns and "effort" not in places
    timing = Timing(when, gist, options, _is_cumulative(columns, counted_in), elapsed and options.effort_column is None)
    return finished(log, replace(timing, doubtful=doubtful), table)


def finished(log: Log, timing: Timing, table: Table) -> Log:
    """The log in the order of time, with a note on its effort and on what may be running totals."""
    if not len(log.found):
        return replace(log, effort=None)
    heading = table.columns["effort"].heading if "effort" in table.columns else ""
    timing = replace(timing, cumulative_effort=_says_cumulative(heading))
    log = in_time(log, timing)
    if timing.options.cumulative is None and timing.cumulative is False and _keeps_rising(log.module, log.found):
        log = log.noting(f"the counts never fall: if they are running totals, say {option('cumulative', True)}")
    if not heading or (effort := log.effort) is None or not len(effort):
        return log
    if np.ptp(effort) > 0 or timing.options.effort_column:
        log = log.noting(f"each row's effort is taken from {show(heading)}, so detection is per unit of that")
        if not timing.cumulative_effort and _keeps_rising(log.module, effort):
            log = log.noting("the effort never falls: if it is a running total, head it 'cumulative effort'")
        return log
    if effort[0] != 1:
        log = log.noting(f"the effort in {show(heading)} is {effort[0]:g} in every row, so detection is per row")
    return replace(log, effort=None)


def time_places(columns: Columns, timed_by: str) -> dict[str, int]:
    """The column of time, and those of the year and month if they complete it."""
    place, gists = columns.places[timed_by][0], columns.header.gists
    parts, _ = _DATE_PARTS.get(gists[place], ((), ""))
    is_whole = not {*parts} <= {*gists} or (parts and columns.holds_dates(place))
    return {"when": place} | ({} if is_whole else {part: gists.index(part) for part in parts})


def time_column(table: Table, gist: str) -> Column:
    when = table.columns["when"]
    if "year" not in table.columns:
        return when
    parts, form = _DATE_PARTS[gist]
    columns = {key: table.columns[key] for key in (*parts, "when")}
    _, firsts, codes = np.unique([x.codes for x in columns.values()], axis=1, return_index=True, return_inverse=True)
    texts = [{key: column.text(row).lstrip("WwQq") for key, column in columns.items()} for row in firsts]
    cells: list[Cell] = [form.format(**each) for each in texts]
    return Column(when.heading, cells, codes.ravel())


def efforts_of(table: Table, options: LogOptions) -> Floats | None:
    if "effort" not in table.columns:
        return None
    texts = {label(cell) for cell in table.columns["effort"].cells}
    if "" in texts and len(texts) <= 2 and not options.effort_column:
        return None  # no two rows differ in it
    try:
        return np.array(table.numbers("effort", HUGE), float)
    except ProblemError as error:
        raise ProblemError(f"{error}. To read the log without effort, say {option('effort_column', '')}") from None


def without_total_rows(table: Table, keys: list[str]) -> Table:
    for by in ("name", "when"):
        if by in table.columns:
            table = without_totals(table, keys, by)
    if "when" in table.columns and "name" not in table.columns:
        table = without_bare_total(table, keys, "when")
    return table


def _unread_numbers(columns: Columns, places: dict[str, int]) -> list[int]:
    return [place for place in columns.unknown if place not in places.values() and columns.numbers(place)]


def _says_cumulative(heading: str) -> bool:
    return not set(CUMULATIVE).isdisjoint(heading_key(heading).split("_"))


def _is_cumulative(columns: Columns, counted_in: str) -> bool | None:
    """None for "total", which may run over the periods or only over the kinds of defect."""
    if columns.options.cumulative is not None:
        return columns.options.cumulative
    gist = columns.gist(counted_in)
    return None if gist.startswith("total") else gist in ("cumulative", "cfc")


def _keeps_rising(module: Ints, values: Floats | Ints) -> bool:
    steps = steps_by_module(module[:_ENOUGH_ROWS], values[:_ENOUGH_ROWS])
    return bool(len(steps) >= _RISING - 1 and steps.min() >= 0 and 2 * np.count_nonzero(steps) >= _RISING)


def _timed_by(columns: Columns) -> tuple[Columns, str | None, bool]:
    """The column of dates or periods, and whether its heading leaves a doubt that it is one."""
    key = columns.first("when", "opened")
    if columns.options.date_column is not None:
        return columns, key, False
    if key and columns.header.sample(place := columns.places[key][0]):
        gist, has_modules = columns.gist(key), "name" in columns
        if not (gist == "time" and has_modules and columns.numbers(place)):  # which is more likely a run's length
            return columns, key, gist in _MAY_BE_LENGTHS or (gist == "t" and has_modules)
    if dated := [place for place in columns.unknown if columns.holds_dates(place)]:
        return replace(columns, places=columns.places | {"when": dated[:1]}), "when", True
    # Runs' numbers are slow to read, and matter only if the newest is first.
    runs = columns.numbers(columns.places["run"][0]) if "run" in columns else []
    return columns, "run" if len(set(runs)) > 1 and runs == sorted(runs, reverse=True) else None, False


def _effort_place(columns: Columns, counted_in: str, when: int | None) -> dict[str, int]:
    header = columns.header
    if columns.options.effort_column is not None:
        return {"effort": columns.one("effort")} if "effort" in columns else {}
    places = columns.places.get("effort", [])
    if not places and columns.gist(counted_in) in ("fc", "cfc"):  # C-SFRAT's heading, too short to trust elsewhere
        places = [place for place, key in enumerate(header.keys) if key == "e"]
    if not places:
        places = [k for k, gist in enumerate(header.gists) if gist == "time" and k != when]
        places = [place for place in places if _says_cumulative(header.cells[place])]
    return {"effort": header.only(places)} if places and columns.numbers(places[0]) else {}


def _without_blanks(table: Table) -> Table:
    """Periods that were typed in ahead of time. Without modules, only those at the ends can be told from a slip."""
    filled = np.any([table.columns[key].where(bool) for key in ("name", "found", "removed") if key in table.columns], 0)
    if "name" not in table.columns:
        filled = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    return table.without(~filled)


def _over_severities(log: Log, when: Column, severity: Column) -> tuple[Log, Column]:
    """A module's rows for one period are parts of one count if each has a severity of its own."""
    periods, parts = (np.unique([log.module, when.codes, *more], axis=1).shape[1] for more in ([], [severity.codes]))
    if not periods < parts == len(log.found):
        return log, when
    log, codes = summed(log, when.codes.astype(np.int64))
    note = f"{counted(parts, 'count')} are added up over {show(severity.heading)}"
    return log.noting(note), replace(when, codes=codes)


def _check_one_module(columns: Columns, when: Column | None) -> None:
    """Refuse a file that seems to have modules under a heading that is not known, which would be run together."""
    if columns.options.module_column is not None:
        return
    texts = [place for place in columns.others("when", "opened") if columns.holds_text(place)]
    periods_repeat = when is not None and len(when.codes) >= _ROWS_A_PERIOD * len(when.cells)
    if texts and (periods_repeat or columns.header.near("name", set(columns.others()) - set(texts))):
        remedy = (
            f"name the modules' column with {option('module_column')}, or say {option('module_column', '')} for none"
        )
        raise columns.header.lacks("module", remedy)
