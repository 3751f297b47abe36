"""Which of a log's columns holds what: by the user's word, by the usual headings, or by what is in it."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from reliagym.inputs.logs.options import LogOptions
from reliagym.inputs.tables.cells import Cell, label
from reliagym.inputs.tables.dates import date_readings
from reliagym.inputs.tables.header import Header, Schema, find_header, heading_key, listed
from reliagym.inputs.tables.numerals import readings
from reliagym.support.errors import option, show

SMALL_NUMBER = 10_000  # a larger one may be a date, such as 45663 or 202501
TELLING_ROWS = 10  # so many counts are seldom all different, or all above 0
BLANKS = ("", "-", "\u2013")
CUMULATIVE = ("cumulative", "cumulated", "accumulated", "cumul", "cum", "running")

_SYNONYMS = {
    **dict.fromkeys(["defects", "bugs", "failures", "faults", "errors", "issues", "finds"], "defects"),
    **dict.fromkeys(["found", "detected", "discovered"], "found"),
    **dict.fromkeys(CUMULATIVE, "cumulative"),
    **dict.fromkeys(["created", "creation", "opened", "reported", "submitted", "filed", "raised", "logged"], "created"),
}
_FILLERS = {"number", "no", "num", "nr", "n", "of", "the", "new", "name", "s", "at", "on", "custom", "field"}
_FINDS = (
    "found defects_found found_defects fc defects defect_count bug_count failure_count fault_count error_count "
    "issue_count defects_count found_count defects_created created_defects count total_found total_defects new"
)
# As `gist` leaves them, the preferred first.
_HEADINGS = {
    "name": "module module_name component components modules subsystem area area_path package service category name",
    "found": _FINDS,
    "total": "cumulative cfc",
    "removed": "removed defects_removed",
    "effort": "effort test_effort testing_effort hours test_hours testing_hours person_hours execution_time",
    "opened": "created created_date date_created created_time created_ts opendate open_date found_date date_found",
    "when": "date test_date week_start week_starting week_ending week_beginning week_commencing start_date end_date "
    "timestamp datetime week weeks day days month months year_month quarter period sprint iteration interval t time "
    "wk test_week test_day calendar_week year",
    "run": "run test_run build cycle",
    "failure_time": "ft failure_time failure_times time_failure",
    "failure_gap": "if tbf time_between_defects interfailure_time inter_failure_time time_since_last_failure "
    "failure_interval failure_interval_length",
    "id": "issue_key bug_id key issue_id id defect_id ticket_id ticket issue bug defect failure fault # "
    "number nr no iid",
    "kind": "issue_type issuetype work_type work_item_type type bug_type tracker",
    "resolution": "resolution state_reason resolved_reason reason",
    "status": "status bug_status state",
    "severity": "severity bug_severity priority",
    "labels": "labels label tags keywords",
    "summary": "summary title short_desc subject",
}
_OF_A_REPORT = ("id", "kind", "resolution", "status", "severity", "labels", "summary")
_TRACKERS_IDS = ("issue_key", "issue_id", "bug_id")  # which no file of counts has
_ONE_OR_MANY = ("bug", "defect", "failure", "fault", "issue")  # as in "Fault no.", or over counts
_LARGE_COUNT = 100
_PLAIN = {"name": ("module", "module_name"), "found": ("found", "defects_found")}
_OPTIONS = {"module": "name", "found": "found", "date": "when", "effort": "effort"}  # the options' words, and ours


@lru_cache(1024)
def gist(heading: str) -> str:
    """A heading without its unit and small words, in one of its synonyms: "No. of bugs (new)" is defects."""
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    words = [_SYNONYMS.get(word, word) for word in heading_key(heading).split("_")]
    if "cumulative" in words or words[-2:] in (["so", "far"], ["to", "date"]):
        if {"time", "hours", "effort"} & {*words}:
            return "time"
        return "cumulative" if {"defects", "found", "fc", "count", "total"} & {*words} or not words[1:] else ""
    outside = re.sub(r"[(\[].*", "", heading) if words[:2] != ["custom", "field"] else heading
    words = [_SYNONYMS.get(word, word) for word in heading_key(outside).split("_")]
    return "_".join([word for word in words if word not in _FILLERS] or words) or heading


@dataclass(frozen=True)
class Columns:
    """A log's header, and the places of the columns that are known in it, by the keys of `_HEADINGS`."""

    header: Header
    options: LogOptions
    places: dict[str, list[int]]

    def __contains__(self, key: str) -> bool:
        return key in self.places

    @property
    def is_plain(self) -> bool:
        """Whether these are the columns `module` and `found`, which leave nothing to guess or to explain."""
        return all(key in self and self.header.keys[self.places[key][0]] in _PLAIN[key] for key in _PLAIN)

    @property
    def describes_reports(self) -> bool:
        return any(key in self for key in _OF_A_REPORT)

    @property
    def identifies_reports(self) -> bool:
        """Whether a row is surely one report, whatever numbers it has."""
        is_filed = "opened" in self and self.first("summary", "labels", "resolution") is not None
        return "id" in self and (is_filed or self.gist("id") in _TRACKERS_IDS)

    def first(self, *keys: str) -> str | None:
        return next((key for key in keys if key in self), None)

    def one(self, key: str) -> int:
        return self.header.only(self.places[key])

    def heading(self, key: str) -> str:
        return self.header.cells[self.places[key][0]]

    def gist(self, key: str) -> str:
        return self.header.gists[self.places[key][0]]

    def others(self, *keys: str) -> list[int]:
        """The places of the columns with a heading, apart from those of these keys."""
        taken = {place for key in keys for place in self.places.get(key, ())}
        return [place for place, cell in enumerate(self.header.cells) if cell and place not in taken]

    @cached_property
    def unknown(self) -> list[int]:
        return self.others(*self.places)

    def numbers(self, place: int) -> list[float]:
        """The first values of a column, if most of them are numbers."""
        sample = [cell for cell in self.header.sample(place) if label(cell) not in BLANKS]
        values = [value for cell in sample if (value := as_number(cell)) is not None]
        return values if 2 * len(values) > len(sample) else []

    def holds_text(self, place: int) -> bool:
        return bool(self.header.sample(place)) and not self.numbers(place)

    def holds_dates(self, place: int) -> bool:
        """Whether most of a column's first cells are written as dates, and not as bare numbers."""
        if not self.holds_text(place):
            return False
        days = next(iter(date_readings(self.header.sample(place), self.options.date_order).values()))
        return bool(2 * np.isnat(days).sum() < len(days))

    def moved(self, key: str, to: str | None = None) -> "Columns":
        """The same columns with that of `key` put to another use, unless a column has that use already."""
        places = {other: each for other, each in self.places.items() if other != key}
        return Columns(self.header, self.options, ({to: self.places[key]} if to else {}) | places)

    @property
    def only_module(self) -> str:
        """The name for the module of a file that names none: its sheet's, unless that is a default, or its own."""
        sheet = label(self.header.sheet.name)
        is_default = re.fullmatch(r"((sheet|tabelle|feuil|hoja|foglio|blad|лист) ?\d*)?", sheet, re.IGNORECASE)
        return (label(Path(self.header.file).stem) or "module 1") if is_default else sheet

    def sources(self, **keys: str | None) -> str:
        """Which columns were read as what, for a note."""
        return ", ".join(f"{what} from {show(self.heading(key))}" for what, key in keys.items() if key and key in self)

    def no_module_note(self) -> str:
        texts = listed(self.header.cells[place] for place in self.unknown if self.holds_text(place))
        hint = f" (if one of {texts} does, give it as {option('module_column')})" if texts else ""
        return f"no column names modules{hint}, so all is one module, {show(self.only_module)}"


def as_number(cell: Cell) -> float | None:
    if isinstance(cell, str):
        return float(cell) if cell.isdecimal() else min(readings(label(cell)).values(), key=abs, default=None)
    return float(cell) if isinstance(cell, float) else None


def find_columns(path: str, options: LogOptions) -> Columns:
    named = {word: text for word in _OPTIONS if (text := getattr(options, f"{word}_column")) is not None}
    if named.get("date") == "":
        del named["date"]  # it is still found, so as not to be taken for a module, but puts nothing in order
    header = find_header(path, _layout(named), options.sheet)
    places = {_OPTIONS[word]: _named_places(header, word, text) for word, text in named.items() if text}
    settled = {_OPTIONS[word] for word in named}
    settled |= {"total"} if "found" in named else set()
    settled |= {"opened", "run", "failure_time", "failure_gap"} if "date" in named else set()
    taken = {place for each in places.values() for place in each}
    for key in _HEADINGS:
        # A report's labels or type still tell a bug from other work when they also name its module.
        unavailable = set() if key in ("labels", "kind") else taken
        if key not in settled and (found := _best_places(header, key, unavailable)):
            places[key] = found
            taken.update(found)
    return _checked(Columns(header, options, places), settled)


def _best_places(header: Header, key: str, taken: set[int]) -> list[int]:
    """Those of the preferred heading. A tracker exports every custom field, so those come last."""
    choices = (free for each in header.choices(key) if (free := [place for place in each if place not in taken]))
    return min(choices, key=lambda places: header.keys[places[0]].startswith("custom_field"), default=[])


def _checked(columns: Columns, settled: set[str]) -> Columns:
    """A heading may have two meanings, and then the cells tell: "Found" over dates, or "Reported" over counts."""
    if "found" in columns and "found" not in settled and columns.holds_dates(columns.places["found"][0]):
        columns = columns.moved("found", None if "opened" in settled else "opened")
    if "id" in columns and columns.gist("id") in _ONE_OR_MANY and _holds_counts(columns, columns.places["id"][0]):
        columns = columns.moved("id", None if "found" in settled else "found")
    if "opened" in columns and max(columns.numbers(columns.places["opened"][0]), default=np.inf) < SMALL_NUMBER:
        columns = columns.moved("opened", None if "found" in settled else "found")
    if "name" in columns and "name" not in settled and not columns.first("found", "total") and _is_no_module(columns):
        columns = columns.moved("name")
    return columns


def _holds_counts(columns: Columns, place: int) -> bool:
    """Reports' numbers are large or in order, or stand beside a title. Counts seldom are."""
    if not (values := columns.numbers(place)) or min(values) >= _LARGE_COUNT or "summary" in columns:
        return False
    steps = np.diff(values)
    return not ((steps > 0).all() or ((steps < 0).all() and len(values) >= TELLING_ROWS))


def _is_no_module(columns: Columns) -> bool:
    """Beside a date and with no column of finds, "Name" is a report's title and "service" may head its own counts."""
    if not columns.first("opened", "when") or columns.gist("name") in ("module", "component"):
        return False
    return columns.gist("name") == "name" or bool(columns.numbers(columns.places["name"][0]))


def _layout(named: dict[str, str]) -> Schema:
    headings = {key: words.split() for key, words in _HEADINGS.items()}
    own = {f"{word}_column": [heading_key(text)] for word, text in named.items() if text}
    return Schema(
        "a log",
        f"a log needs a column found, or a date for each bug: name it with {option('found_column')} or "
        f"{option('date_column')}, and the modules with {option('module_column')}",
        headings | own,
        [["found", "total", "name", "opened", "when", "failure_time", "failure_gap", *own]],
        gist,
        plainest=[*own.values()] or [*_PLAIN.values()],
        asks_sheet=True,
    )


def _named_places(header: Header, word: str, text: str) -> list[int]:
    exact = [place for place, cell in enumerate(header.cells) if cell == label(text)]
    if places := exact or (header.places(f"{word}_column") if heading_key(text) else []):
        return places
    raise header.lacks(text, f"check {option(f'{word}_column')}")
