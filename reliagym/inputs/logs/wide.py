"""Counts with a column for each module, or a column for each period."""

import re
from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import BLANKS, CUMULATIVE, Columns, as_number
from reliagym.inputs.logs.counts import efforts_of, finished, time_column, time_places, without_total_rows
from reliagym.inputs.logs.log import Log, counted
from reliagym.inputs.logs.timeline import Timing
from reliagym.inputs.tables.dates import month_number
from reliagym.inputs.tables.header import listed
from reliagym.inputs.tables.reader import read_columns
from reliagym.inputs.tables.table import Column, Table, module_name
from reliagym.inputs.tables.totals import named_as_totals
from reliagym.model import limits
from reliagym.support.arrays import Ints
from reliagym.support.errors import ProblemError, option

_FEWEST_PERIODS = 3  # headings with a number or a month in them, to be taken for periods
_NO_MODULE = re.compile(r"(.*_)?(fixed|closed|resolved)|tests?_(run|executed|cases)|severity|priority|unnamed_0|index")
_RUNNING = re.compile(rf"[ _(\[-]*(?<![^\W_])({'|'.join(CUMULATIVE)})(?![^\W_])[.)\]]*", re.IGNORECASE)


def module_places(columns: Columns) -> list[int]:
    """The columns of numbers that may each hold a module's finds."""
    header = columns.header
    times = {place for each in header.choices("when") for place in each}
    return [
        place
        for place in columns.others("opened", "when", "effort", "id")
        if place not in times and header.gists[place] not in ("run", "test_run")
        if not _NO_MODULE.fullmatch(header.keys[place]) and columns.numbers(place)
    ]


def period_places(columns: Columns) -> list[int]:
    """The columns that are headed by a period, if there are enough to show that shape."""
    cells = columns.header.cells
    places = [place for place in columns.unknown if any(map(str.isdigit, cells[place])) or month_number(cells[place])]
    return places if len(places) >= _FEWEST_PERIODS else []


def read_by_module(columns: Columns, timed_by: str, places: list[int]) -> Log:
    """A row for each period, with the modules' counts at these places."""
    header, options = columns.header, columns.options
    late = [place for place in columns.unknown if not header.sample(place)]  # a module may begin after the first rows
    places = sorted((_without_total_columns(columns, places) or places) + _without_total_columns(columns, late))
    own = [place for place in places if place not in late and not _RUNNING.search(header.cells[place])]
    keys = {f"found {place}": place for place in places if not own or not _RUNNING.search(header.cells[place])}
    effort = {"effort": columns.one("effort")} if "effort" in columns else {}
    table = read_columns(header, keys | time_places(columns, timed_by) | effort)
    keys = {key: place for key, place in keys.items() if place not in late or _has_numbers(table.columns[key])}
    names, table = _names(columns, [*keys.values()]), without_total_rows(table, list(keys))
    row, module, found = _filled_cells(table, list(keys))
    efforts = efforts_of(table.without(~np.isin(np.arange(len(table.rows)), row)), options)
    efforts = None if efforts is None else efforts[np.unique(row, return_inverse=True)[1]]
    log = Log(table.path, names, module, found, None, table.rows[row], efforts).noting(
        f"read as counts with a column for each module: {listed(names)} ({columns.sources(periods=timed_by)}); "
        f"if only one column holds finds, give it as {option('found_column')}"
    )
    when = time_column(table, columns.gist(timed_by))
    cumulative = not own if options.cumulative is None else options.cumulative
    timing = Timing(replace(when, codes=when.codes[row]), columns.gist(timed_by), options, cumulative, shared=True)
    return finished(log, timing, table)


def read_by_period(columns: Columns, places: list[int]) -> Log:
    """A row for each module, with the periods' counts at these places."""
    keys = {f"found {place}": place for place in places}
    table = without_total_rows(read_columns(columns.header, {"name": columns.one("name")} | keys), list(keys))
    names, module = table.names()
    row, period, found = _filled_cells(table, list(keys))
    headings = [columns.header.cells[place] for place in places]
    log = Log(table.path, names, module[row], found, None, table.rows[row]).noting(
        f"read as counts with a column for each of {counted(len(places), 'period')}, {listed(headings[:2])} and so on "
        f"({columns.sources(modules='name')})"
    )
    when, options = Column("the header", [*headings], period), columns.options
    return finished(log, Timing(when, "period", options, bool(options.cumulative), shared=True), table)


def _has_numbers(column: Column) -> bool:
    return any(as_number(cell) is not None for cell in column.cells)


def _without_total_columns(columns: Columns, places: list[int]) -> list[int]:
    cells = [columns.header.cells[place] for place in places]
    totals = named_as_totals(["total" if cell.casefold() in ("all", "all modules") else cell for cell in cells])
    return [place for place, total in zip(places, totals, strict=True) if not total]


def _names(columns: Columns, places: list[int]) -> tuple[str, ...]:
    header = columns.header
    try:
        names = [module_name(_RUNNING.sub("", header.cells[place]) or header.cells[place]) for place in places]
    except ProblemError as error:
        raise ProblemError(f"{header.path}, row {header.row}: {error}") from None
    if len(set(names)) < len(names):
        header.only([place for place, name in zip(places, names, strict=True) if names.count(name) > 1])
    return tuple(names)


def _filled_cells(table: Table, keys: list[str]) -> tuple[Ints, Ints, Ints]:
    """The row, the column and the count of each cell that is not empty, row by row."""
    filled = np.stack([~table.columns[key].where(BLANKS.__contains__) for key in keys], axis=1)
    counts = np.zeros(filled.shape, np.int64)
    for k, key in enumerate(keys):
        one = replace(table, columns={key: table.columns[key]}).without(~filled[:, k])
        counts[filled[:, k], k] = one.counts(key, limits.DEFECTS)
    row, column = np.nonzero(filled)
    return row, column, counts[filled]
