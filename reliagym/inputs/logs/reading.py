"""Which shape a log has, and so which reader takes it."""

import os
import unicodedata
from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import Columns, find_columns
from reliagym.inputs.logs.counts import read_by_module, read_by_period, read_counts
from reliagym.inputs.logs.failures import read_failures
from reliagym.inputs.logs.log import Log
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.logs.reports import read_reports
from reliagym.inputs.tables.cells import label
from reliagym.inputs.tables.dates import date_readings
from reliagym.inputs.tables.text import note
from reliagym.support.errors import ProblemError, option, show
from reliagym.support.output import StrPath

_OF_A_REPORT = ("id", "kind", "resolution", "status", "severity", "labels", "summary")
_TRACKERS_IDS = ("issue_key", "issue_id", "bug_id")  # which no file of counts has
_TELLING_ROWS = 10  # so many counts are seldom all different
_FEWEST_PERIODS = 3  # headings with a number in them, to be taken for periods


def read_log(path: StrPath, options: LogOptions | None = None) -> Log:
    """Read a bug tracker's export, counts of finds or failure times.

    Args:
        path: A CSV, TSV, xlsx or JSON file.
        options: What the file's headings do not say.

    Returns:
        The finds of each module in the order of time. Its notes say how the file was read, unless it is a plain
        table of `module` and `found`; they also come as `InputNote` warnings.
    """
    log = _read(find_columns(os.fspath(path), options or LogOptions()))
    log = log.noting(*_spelling_notes(log.names))
    for text in log.notes:
        note(log.path, text)
    return replace(log, notes=tuple(f"{log.path}: {text}" for text in log.notes))


def _read(columns: Columns) -> Log:
    header, timed_by = columns.header, columns.first("opened", "when")
    if counted_in := _counted_in(columns):
        return read_counts(_without_label_prefix(columns), counted_in)
    times = [key for key in ("failure_time", "failure_gap") if key in columns]
    if failures := min(times, key=lambda key: not header.sample(columns.places[key][0]), default=None):
        if columns.holds_text(columns.places[failures][0]):
            return read_reports(columns, failures)
        return read_failures(_without_label_prefix(columns), failures)
    if timed_by is None:
        periods = [place for place in columns.unknown if any(map(str.isdigit, header.cells[place]))]
        if "name" in columns and len(periods) >= _FEWEST_PERIODS and not _is_export(columns):
            return read_by_period(_without_label_prefix(columns), periods)
        if _is_export(columns):
            remedy = f"export the date on which each bug was opened, or name its column with {option('date_column')}"
            raise header.lacks("created", remedy)
        raise header.lacks("found", header.layout.needs)
    return _read_timed(columns, timed_by)


def _read_timed(columns: Columns, timed_by: str) -> Log:
    """A log with dates or periods, but no column of finds."""
    options, header, when = columns.options, columns.header, columns.places[timed_by][0]
    numeric = [place for place in columns.others("opened", "when", "effort", "run", "id") if columns.numbers(place)]
    numeric = [place for place in numeric if header.keys[place] not in ("year", "quarter")]
    times = [label(cell) for cell in header.sample(when)]
    has_dates = any(not np.isnat(each).all() for each in date_readings(times, options.date_order).values())
    are_periods = len(set(times)) == len(times) and len({text.partition(":")[2] for text in times}) == 1
    if options.found_column == "":
        return read_reports(columns, timed_by) if has_dates else read_failures(columns, timed_by)
    if "name" not in columns and numeric and not _has_trackers_id(columns) and (are_periods or not has_dates):
        return read_by_module(_without_label_prefix(columns), timed_by, numeric)
    # Counts too may be broken down by status or severity, but they have no id or title.
    may_count = any(not _is_numbering(columns.numbers(place)) for place in numeric if place in columns.unknown)
    if columns.first("id", "summary", "resolution") or ((has_dates or timed_by == "opened") and not may_count):
        return read_reports(columns, timed_by)
    remedy = f"name the counts with {option('found_column')}, or say {option('found_column', '')} if a row is one bug"
    raise header.lacks("found", remedy)


def _counted_in(columns: Columns) -> str | None:
    """The column of counts, unless it is a field of a bug report or a module table's."""
    key, header = columns.first("found", "total"), columns.header
    if key is None or columns.options.found_column or columns.is_plain:
        return key
    if "detection" in header.keys and columns.gist(key) == "defects":
        raise ProblemError(f"{header.path} is a module table, with defects and detection, and not a log of tests")
    is_field = _has_trackers_id(columns) or (columns.holds_text(columns.places[key][0]) and _is_export(columns))
    return None if is_field else key


def _is_export(columns: Columns) -> bool:
    """Whether a column describes a report."""
    return any(key in columns for key in _OF_A_REPORT)


def _has_trackers_id(columns: Columns) -> bool:
    return "id" in columns and columns.gist("id") in _TRACKERS_IDS


def _is_numbering(values: list[float]) -> bool:
    """Whether the values tell rows apart, as reports' numbers do and counts hardly ever."""
    return len(set(values)) == len(values) >= _TELLING_ROWS


def _without_label_prefix(columns: Columns) -> Columns:
    if columns.options.label_prefix is not None:
        raise ProblemError(
            f"{columns.header.path} is no tracker's export, so it has no use for {option('label_prefix')}"
        )
    return columns


def _spelling_notes(names: tuple[str, ...]) -> list[str]:
    spellings: dict[str, str] = {}
    for name in names:
        letters = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (other := spellings.setdefault(letters, name)) != name:
            return [f"{show(other)} and {show(name)} are read as two modules; if they are one, spell them alike"]
    return []
