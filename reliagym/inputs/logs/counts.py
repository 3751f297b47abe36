"""Counts of finds, in a column of their own, a column for each module or a column for each period."""

from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import Columns
from reliagym.inputs.logs.log import Log, counted
from reliagym.inputs.logs.timeline import Timing, in_time, steps_by_module
from reliagym.inputs.tables.header import listed
from reliagym.inputs.tables.numerals import HUGE
from reliagym.inputs.tables.reader import read_columns
from reliagym.inputs.tables.table import Column, Table, module_name
from reliagym.inputs.tables.totals import named_as_totals, without_totals
from reliagym.model import limits
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, option, show

_ENOUGH_ROWS = 10_000  # to see whether finds ever fall, without sorting a long log
_ROWS_A_PERIOD = 1.5  # on average: so many suggest several modules
_RISING = 6  # rows in which finds never fall: by chance that is rare, so they may be running totals


def read_counts(columns: Columns, counted_in: str) -> Log:
    """A row for each test, or each module and period. `counted_in` is the column "found" or "total"."""
    options, timed_by, effort_place = columns.options, _timed_by(columns), _effort_place(columns, counted_in)
    places = {key: columns.one(key) for key in ("name", "removed") if key in columns}
    places["found"] = columns.one(counted_in)
    places |= {"when": columns.places[timed_by][0]} if timed_by else {}
    places |= {} if effort_place is None else {"effort": effort_place}
    if "removed" not in columns:
        columns.header.note_if_near("removed", places.values())
    table = _without_totals(_without_blanks(read_columns(columns.header, places)), ["found"])
    names, module = table.names() if "name" in columns else ((columns.only_module,), np.zeros_like(table.rows))
    removed = table.counts("removed", limits.DEFECTS) if "removed" in columns else None
    log = Log(table.path, names, module, table.counts("found", limits.DEFECTS), removed, table.rows, _efforts(table))

    if not columns.is_plain:
        unused = listed(columns.header.cells[place] for place in columns.others() if place not in places.values())
        sources = columns.sources(modules="name", finds=counted_in, periods=timed_by)
        log = log.noting(f"read as counts ({sources}{'; not used: ' if unused else ''}{unused})")
    if "name" not in columns:
        _check_one_module(columns, table)
        log = log.noting(columns.no_module_note())
    is_total = columns.gist(counted_in) in ("cumulative", "cfc") if options.cumulative is None else options.cumulative
    gist = columns.gist(timed_by) if timed_by else ""
    elapsed = gist in ("t", "time") and "name" not in columns and effort_place is None and options.effort_column is None
    return _finished(log, Timing(table.columns.get("when"), gist, options, is_total, elapsed), table)


def read_by_module(columns: Columns, timed_by: str, places: list[int]) -> Log:
    """A row for each period, with the modules' counts at these places."""
    places = _without_total_columns(columns, places)
    keys = {f"found {place}": place for place in places}
    names = _names(columns, places)
    effort = {"effort": columns.one("effort")} if "effort" in columns else {}
    table = read_columns(columns.header, keys | {"when": columns.places[timed_by][0]} | effort)
    table = _without_totals(table, list(keys))
    row, module, found = _filled_cells(table, list(keys))
    efforts = _efforts(table.without(~np.isin(np.arange(len(table.rows)), row)))
    efforts = None if efforts is None else efforts[np.unique(row, return_inverse=True)[1]]
    log = Log(table.path, names, module, found, None, table.rows[row], efforts).noting(
        f"read as counts with a column for each module: {listed(names)} ({columns.sources(periods=timed_by)}); "
        f"if only one column holds finds, give it as {option('found_column')}"
    )
    when = replace(table.columns["when"], codes=table.columns["when"].codes[row])
    cumulative = columns.options.cumulative
    if cumulative is None:
        cumulative = all("cumul" in name.casefold() for name in names)
    return _finished(log, Timing(when, columns.gist(timed_by), columns.options, cumulative), table)


def read_by_period(columns: Columns, places: list[int]) -> Log:
    """A row for each module, with the periods' counts at these places."""
    keys = {f"found {place}": place for place in places}
    table = without_totals(read_columns(columns.header, {"name": columns.one("name")} | keys), list(keys))
    names, module = table.names()
    row, period, found = _filled_cells(table, list(keys))
    when = Column("the header", [columns.header.cells[place] for place in places], period)
    log = Log(table.path, names, module[row], found, None, table.rows[row]).noting(
        f"read as counts with a column for each of {counted(len(places), 'period')} ({columns.sources(modules='name')})"
    )
    return _finished(log, Timing(when, "period", columns.options, bool(columns.options.cumulative)), table)


def _finished(log: Log, timing: Timing, table: Table) -> Log:
    if not len(log.found):
        return replace(log, effort=None)
    log = in_time(log, timing)
    if timing.options.cumulative is None and not timing.cumulative and _looks_cumulative(log):
        log = log.noting(f"the counts never fall: if they are running totals, say {option('cumulative', True)}")
    if "effort" in table.columns and log.effort is not None and len(log.effort):
        heading = show(table.columns["effort"].heading)
        if np.ptp(log.effort) > 0 or timing.options.effort_column:
            return log.noting(f"each row's effort is taken from {heading}, so detection is per unit of that")
        if log.effort[0] != 1:
            log = log.noting(f"the effort in {heading} is {log.effort[0]:g} in every row, so detection is per row")
        return replace(log, effort=None)
    return log


def _looks_cumulative(log: Log) -> bool:
    steps = steps_by_module(log.module[:_ENOUGH_ROWS], log.found[:_ENOUGH_ROWS])
    return bool(len(steps) >= _RISING - 1 and steps.min() >= 0 and 2 * np.count_nonzero(steps) >= _RISING)


def _timed_by(columns: Columns) -> str | None:
    """The column of dates or periods. Runs' numbers are slow to read and only matter if the newest is first."""
    runs = columns.numbers(columns.places["run"][0]) if "run" in columns else []
    newest_first = len(set(runs)) > 1 and runs == sorted(runs, reverse=True)
    if (key := columns.first("when", "opened")) and columns.options.date_column is None:
        place = columns.places[key][0]
        # Beside modules, a number headed "time" may as well be how long a run took.
        is_duration = columns.gist(key) == "time" and "name" in columns and columns.numbers(place)
        key = None if is_duration or not columns.header.sample(place) else key
    return key or ("run" if newest_first else None)


def _effort_place(columns: Columns, counted_in: str) -> int | None:
    if columns.options.effort_column is not None:
        if "effort" in columns and "cumul" in columns.heading("effort").casefold():
            cause = f"{show(columns.heading('effort'))} is a running total, and not each row's own effort"
            raise ProblemError(f"{columns.header.path}: {cause}: give it as {option('date_column')}")
        return columns.one("effort") if "effort" in columns else None
    places = columns.places.get("effort", [])
    if not places and columns.gist(counted_in) in ("fc", "cfc"):  # C-SFRAT's heading, too short to trust elsewhere
        places = [place for place, key in enumerate(columns.header.keys) if key == "e"]
    return columns.header.only(places) if places and columns.numbers(places[0]) else None


def _efforts(table: Table) -> Floats | None:
    if "effort" not in table.columns:
        return None
    try:
        return np.array(table.numbers("effort", HUGE), float)
    except ProblemError as error:
        raise ProblemError(f"{error}. To read the log without effort, say {option('effort_column', '')}") from None


def _without_blanks(table: Table) -> Table:
    """Periods that were typed in ahead of time. Without modules, only those at the ends can be told from a slip."""
    filled = np.any([table.columns[key].where(bool) for key in ("name", "found", "removed") if key in table.columns], 0)
    if "name" not in table.columns:
        filled = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    return table.without(~filled)


def _without_totals(table: Table, keys: list[str]) -> Table:
    for by in ("name", "when"):
        if by in table.columns:
            table = without_totals(table, keys, by)
    return table


def _check_one_module(columns: Columns, table: Table) -> None:
    """Refuse a file that seems to have modules under a heading that is not known, which would be run together."""
    if columns.options.module_column is not None:
        return
    texts = [place for place in columns.others("when", "opened") if columns.holds_text(place)]
    when = table.columns.get("when")
    periods_repeat = when is not None and len(when.codes) >= _ROWS_A_PERIOD * len(when.cells)
    if texts and (periods_repeat or columns.header.near("name", set(columns.others()) - set(texts))):
        remedy = (
            f"name the modules' column with {option('module_column')}, or say {option('module_column', '')} for none"
        )
        raise columns.header.lacks("module", remedy)


def _without_total_columns(columns: Columns, places: list[int]) -> list[int]:
    totals = named_as_totals([columns.header.cells[place] for place in places])
    return [place for place, total in zip(places, totals, strict=True) if not total] or places


def _names(columns: Columns, places: list[int]) -> tuple[str, ...]:
    try:
        names = tuple(module_name(columns.header.cells[place]) for place in places)
    except ProblemError as error:
        raise ProblemError(f"{columns.header.path}, row {columns.header.row}: {error}") from None
    if len(set(names)) < len(names):
        columns.header.only([place for place in places if names.count(columns.header.cells[place]) > 1])
    return names


def _filled_cells(table: Table, keys: list[str]) -> tuple[Ints, Ints, Ints]:
    """The row, the column and the count of each cell that is not empty, row by row."""
    filled = np.stack([table.columns[key].where(bool) for key in keys], axis=1)
    counts = np.zeros(filled.shape, np.int64)
    for k, key in enumerate(keys):
        one = replace(table, columns={key: table.columns[key]}).without(~filled[:, k])
        counts[filled[:, k], k] = one.counts(key, limits.DEFECTS)
    row, column = np.nonzero(filled)
    return row, column, counts[filled]
