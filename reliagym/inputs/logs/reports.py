"""A bug tracker's export, with a row for each report, counted by module and period."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import Columns, gist
from reliagym.inputs.logs.edges import with_edges
from reliagym.inputs.logs.log import Log, counted
from reliagym.inputs.logs.periods import calendar, last_day, summed, unclear_order
from reliagym.inputs.logs.triage import not_defects, repeats, says_bug
from reliagym.inputs.tables.cells import Cell, label
from reliagym.inputs.tables.dates import DateOrder, Dates, date_readings
from reliagym.inputs.tables.header import listed
from reliagym.inputs.tables.reader import read_columns
from reliagym.inputs.tables.table import Column, Table
from reliagym.support.arrays import Bools
from reliagym.support.errors import ProblemError, option, show

NO_MODULE = "(no module)"

_PAGES = (30, 100, 500, 1_000, 10_000)  # where gh, GitHub's pages, Bugzilla and Jira stop unless told otherwise
_WORD, _SENTENCE = re.compile(r"[^\W\d]{2,}"), 7  # more words than a date has, even with its time zone's name
_PLACEHOLDERS = ("", "---")  # Bugzilla writes the second for an empty field


def read_reports(columns: Columns, dated_by: str) -> Log:
    """From the period of the first bug to that of the last report of any kind, which shows how far the export goes."""
    options, path = columns.options, columns.header.path
    table, footer = _without_footer(_read(columns, dated_by))
    table, notes = _without_repeats(table)
    moments, until = _moments(table, options.date_order, columns.gist(dated_by)), last_day(options)
    notes += footer + _doubts(table)
    end = moments.max().astype("M8[D]") if until is None else until
    if (late := moments.astype("M8[D]") > end).any():
        notes.append(f"left out {counted(int(late.sum()), 'report')} after {end}")
    table, moments = table.without(late), moments[~late]
    if not options.keep_all:
        unwanted, more = not_defects(table)
        table, moments, notes = table.without(unwanted), moments[~unwanted], notes + more
    if not len(moments):
        raise ProblemError(f"{path} has no bug to count: {'; '.join(notes)}")

    column, more = _modules(table, columns)
    more += _product_notes(table, column)
    names, module = Table(path, table.rows, {"name": column}).names()
    order = list(dict.fromkeys(module[np.lexsort((np.array(names)[module], moments))].tolist()))  # by first report
    ones = np.ones(len(module), np.int64)
    log = Log(path, tuple(names[k] for k in order), np.argsort(order)[module], ones, None, 0 * ones)
    grid, days = calendar(path, options.period or "week"), moments.astype("M8[D]")
    period = grid.number(days)
    log, period = summed(log, period, first=np.full(len(names), period.min()), last=int(grid.number(end)))
    sources = columns.sources(dates=dated_by, modules="labels" if options.label_prefix is not None else "name")
    how = (
        f"read as a row for each bug ({sources}): {counted(len(module), 'bug')} in {counted(len(names), 'module')}, "
        f"counted over {counted(len(period) // len(names), grid.unit)} from {grid.start(period[0])}"
    )
    log = replace(log, dates=grid.start(period), unit=grid.unit).noting(how, *notes, *more)
    return with_edges(log, grid, days, ones, end, until is not None)


def _read(columns: Columns, dated_by: str) -> Table:
    places = {"when": columns.one(dated_by)}
    for key in ("name", "id", "kind", "resolution", "status", "severity", "labels"):
        places |= {f"{key} {k}": place for k, place in enumerate(columns.places.get(key, ()))}
    places |= {f"product {k}": k for k, word in enumerate(columns.header.gists) if word in ("product", "project")}
    table = read_columns(columns.header, places)
    if not len(table.rows):
        raise ProblemError(f"{table.path} has a header but no reports")
    return table


def _without_footer(table: Table) -> tuple[Table, list[str]]:
    """A last row that is one sentence, as in Jira's "Generated at", is no report."""
    texts = {column.text(-1) for column in table.columns.values()} - {""}
    if len(table.rows) == 1 or len(texts) > 1 or len(_WORD.findall(text := texts.pop())) < _SENTENCE:
        return table, []
    return table.without(table.rows == table.rows[-1]), [f"left out the remark in row {table.rows[-1]}, {show(text)}"]


def _without_repeats(table: Table) -> tuple[Table, list[str]]:
    """Exports that were joined may overlap. The same id with the same date is the same report."""
    if not (ids := repeats(table, "id")):
        return table, []
    again = ids[0].where(bool)
    again[np.unique(np.stack([ids[0].codes, table.columns["when"].codes]), axis=1, return_index=True)[1]] = False
    note = f"left out {counted(int(again.sum()), 'row')} with the {show(ids[0].heading)} and date of an earlier row"
    return table.without(again), [note] if again.any() else []


def _moments(table: Table, order: DateOrder | None, unit: str) -> Dates:
    column = table.columns["when"]
    readings = date_readings(column.cells, order, unit)
    moments = next(iter(readings.values()))[column.codes]
    for row in np.flatnonzero(np.isnat(moments))[:1].tolist():
        text = column.text(row)
        cause = f"{show(text)} is not a date with a year, or not in the others' order of day and month"
        raise table.error(row, "when", cause if text else "the cell is empty, but every report needs its date")
    if len(readings) > 1:
        raise unclear_order(table.path, column, readings)
    return moments


def _doubts(table: Table) -> list[str]:
    """Signs that the export holds only some of the reports."""
    notes = []
    if len(table.rows) in _PAGES and repeats(table, "id"):
        notes.append(f"it has exactly {len(table.rows):,} reports, where some exports stop: check that none is missing")
    if any(column.where(lambda text: text.casefold() == "open").all() for column in repeats(table, "status")):
        notes.append("every report is open, but the closed ones count too: export them all")
    return notes


def _modules(table: Table, columns: Columns) -> tuple[Column, list[str]]:
    """Each report's module. One defect is counted once, so of several modules the first takes it."""
    prefix = columns.options.label_prefix
    if prefix is not None:
        sources = repeats(table, "name" if columns.options.module_column else "labels")
    elif not (sources := repeats(table, "name")):
        codes = np.zeros(len(table.rows), np.int64)
        return Column("", [columns.only_module], codes), [columns.no_module_note() + _prefix_hint(table)]
    index: dict[Cell, int] = {NO_MODULE: 0}
    codes, named = np.zeros((2, len(table.rows)), np.int64)
    for column in reversed(sources):
        lists = [_names_in(label(cell), prefix, column.heading) for cell in column.cells]
        own = np.array([index.setdefault(each[0], len(index)) if each else 0 for each in lists])[column.codes]
        codes, named = np.where(own, own, codes), named + np.array([len(each) for each in lists])[column.codes]
    if prefix is not None and not named.any():
        raise ProblemError(f"{table.path}: no bug has a label that begins with {show(prefix)}{_prefix_hint(table)}")
    used, codes = np.unique(codes, return_inverse=True)
    cells = list(index)
    return Column(sources[0].heading, [cells[k] for k in used], codes), _module_notes(named == 0, named > 1)


def _names_in(text: str, prefix: str | None, heading: str) -> list[str]:
    if text in _PLACEHOLDERS:
        return []
    if not prefix and gist(heading) in ("labels", "label", "tags"):
        return [each for each in _listed_in(text) if not says_bug(each)]
    if prefix is None:
        return _listed_in(text) if re.search(r"component(s|/s)$", heading, re.IGNORECASE) else [text]
    prefix = prefix.strip()
    fitting = (each for each in _listed_in(text) if each[: len(prefix)].casefold() == prefix.casefold())
    return [name for each in fitting if (name := each[len(prefix) :].lstrip(" :/-_"))]


def _listed_in(text: str) -> list[str]:
    return [each.strip() for each in re.split("[,;]", text) if each.strip()]


def _module_notes(none: Bools, several: Bools) -> list[str]:
    notes = [
        (none, f"with no module, as the module {show(NO_MODULE)}"),
        (several, "with several modules, in the first that is listed"),
    ]
    return [f"counted {counted(int(rows.sum()), 'bug')} {text}" for rows, text in notes if rows.any()]


def _product_notes(table: Table, modules: Column) -> list[str]:
    """Each of a tracker's products may have a component called General."""
    for product in repeats(table, "product")[:1]:
        products = np.bincount(np.unique([modules.codes, product.codes], axis=1)[0])
        if shared := listed(label(modules.cells[k]) for k in np.flatnonzero(products > 1)):
            return [f"the bugs of more than one {show(product.heading)} are counted together in {shared}"]
    return []


def _prefix_hint(table: Table) -> str:
    labels = {x for column in repeats(table, "labels") for cell in column.cells for x in _listed_in(label(cell))}
    prefixes = Counter(match[0] for text in sorted(labels) if (match := re.match(r"\w+ ?(::?|/|-)", text)))
    if not prefixes:
        return f". The labels are {listed(sorted(labels))}" if labels else ""
    example = option("label_prefix", prefixes.most_common(1)[0][0])
    return f". If labels name the modules, say how they begin, as in {example}"
