"""Which shape a log has, and so which reader takes it."""

import os
import unicodedata
from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.columns import SMALL_NUMBER, TELLING_ROWS, Columns, find_columns
from reliagym.inputs.logs.counts import read_counts
from reliagym.inputs.logs.failures import read_failures
from reliagym.inputs.logs.log import Log
from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.logs.reports import read_reports
from reliagym.inputs.logs.wide import module_places, period_places, read_by_module, read_by_period
from reliagym.inputs.tables.cells import label
from reliagym.inputs.tables.text import note
from reliagym.support.errors import ProblemError, option, show
from reliagym.support.output import StrPath

_LONG_SILENCE = 10  # periods
_PLANNED = ("start_date", "end_date")  # in a tracker, these date the work on a bug and not its finding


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
    log = log.noting(*_spelling_notes(log.names), *_silence_notes(log))
    for text in log.notes:
        note(log.path, text)
    return replace(log, notes=tuple(f"{log.path}: {text}" for text in log.notes))


def _read(columns: Columns) -> Log:
    header, timed_by = columns.header, columns.first("opened", "when")
    if counted_in := _counted_in(columns):
        places = columns.places[counted_in]
        if timed_by and "name" not in columns and len({header.keys[place] for place in places}) > 1:
            return read_by_module(_without_label_prefix(columns), timed_by, places)  # Bugs (cart), Bugs (search)
        return read_counts(_without_label_prefix(columns), counted_in)
    times = [key for key in ("failure_time", "failure_gap") if key in columns]
    if failures := min(times, key=lambda key: not header.sample(columns.places[key][0]), default=None):
        if columns.holds_text(columns.places[failures][0]):
            return read_reports(columns, failures)
        return read_failures(_without_label_prefix(columns), failures)
    is_planned = timed_by and columns.gist(timed_by) in _PLANNED and not columns.options.date_column
    if timed_by and not (is_planned and columns.identifies_reports):
        return _read_timed(columns, timed_by)
    if columns.describes_reports:
        remedy = f"export the date on which each bug was opened, or name its column with {option('date_column')}"
        raise header.lacks("created", remedy)
    if "name" in columns and (places := period_places(columns)):
        return read_by_period(_without_label_prefix(columns), places)
    raise header.lacks("found", header.schema.needs)


def _read_timed(columns: Columns, timed_by: str) -> Log:
    """A log with dates or periods, but no column of finds."""
    when, counts = columns.places[timed_by][0], module_places(columns)
    numbers = columns.numbers(when)
    is_elapsed = bool(numbers) and columns.gist(timed_by) in ("t", "time")
    has_dates = columns.holds_dates(when) or (min(numbers, default=0) >= SMALL_NUMBER and not is_elapsed)
    if columns.options.found_column == "" or (is_elapsed and "id" in columns and not counts):
        return read_reports(columns, timed_by) if has_dates else read_failures(columns, timed_by)
    if columns.identifies_reports:
        return read_reports(columns, timed_by)
    times = [label(cell) for cell in columns.header.sample(when)]
    are_periods = len(set(times)) == len(times) and len({text.partition(":")[2] for text in times}) == 1
    if "name" not in columns and counts and (are_periods or not has_dates):
        return read_by_module(_without_label_prefix(columns), timed_by, counts)
    # Counts too may be broken down by status or severity, but they have no id or title.
    may_count = any(not _is_numbering(columns.numbers(place)) for place in counts if place in columns.unknown)
    if columns.first("id", "summary", "resolution") or ((has_dates or timed_by == "opened") and not may_count):
        return read_reports(columns, timed_by)
    remedy = f"name the counts with {option('found_column')}, or say {option('found_column', '')} if a row is one bug"
    raise columns.header.lacks("found", remedy)


def _counted_in(columns: Columns) -> str | None:
    """The column of counts, unless it is a field of a bug report or a module table's."""
    key, header = columns.first("found", "total"), columns.header
    if key is None or columns.options.found_column or columns.is_plain:
        return key
    if "detection" in header.keys and columns.gist(key) == "defects":
        raise ProblemError(f"{header.path} is a module table, with defects and detection, and not a log of tests")
    is_text = columns.holds_text(columns.places[key][0]) and columns.describes_reports
    return None if is_text or columns.identifies_reports else key


def _is_numbering(values: list[float]) -> bool:
    """Whether the values tell rows apart, as reports' numbers do and counts hardly ever."""
    return len(set(values)) == len(values) >= TELLING_ROWS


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


def _silence_notes(log: Log) -> list[str]:
    """One mistyped year fills the log with quiet periods, which then decide the forecast."""
    if log.dates is None or log.rows.all():
        return []
    days = np.unique(log.dates)
    shown = np.searchsorted(days, np.unique(log.dates[(log.found > 0) | (log.rows > 0)]))
    gaps = np.diff(shown) - 1
    if gaps.max(initial=0) < max(_LONG_SILENCE, len(days) / 2):
        return []
    before, after = days[shown[gaps.argmax() :][:2]]
    return [
        f"most of the log is one gap of {gaps.max():,} {log.unit}s with no find, between {before} and {after}, "
        "and the figures rest on it: check the dates on both sides"
    ]
