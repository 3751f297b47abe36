"""The one reader of tables: CSV, TSV or xlsx, with the header found wherever it is."""

import csv
import difflib
import io
import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from reliagym.inputs.tables.numerals import Percent, decimal_marks, hundredth, readings
from reliagym.inputs.tables.text import as_utf8, note, read_bytes
from reliagym.inputs.tables.workbooks import Cell, Unusable, Workbook
from reliagym.model import checks, limits
from reliagym.support.arrays import Bools, Ints
from reliagym.support.errors import ProblemError, show

Rows = Iterator[Sequence[Cell]]

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_PERCENT = re.compile(r"(\bin )?(%|\bper ?cent(age)?\b|\bpct\b)")
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_BATCH = 512


@dataclass(frozen=True)
class Layout:
    """What a kind of table holds. Each column has its headings, the preferred one first."""

    what: str
    headings: Mapping[str, Sequence[str]]
    required: Sequence[Sequence[str]]  # groups of columns; the header is the first row with one of each


@dataclass
class Column:
    """Each distinct cell is kept and parsed once, which makes a long log fast and small."""

    heading: str
    cells: list[Cell]
    codes: Ints  # for each row, an index into `cells`


@dataclass
class Table:
    path: str
    rows: Ints  # each row's number in the file
    columns: dict[str, Column]
    delimiter: str = ""

    def error(self, row: int, key: str, cause: object) -> ProblemError:
        heading = show(self.columns[key].heading)
        return ProblemError(f"{self.path}, row {self.rows[row]}, column {heading}: {cause}")

    def without(self, unwanted: Bools) -> "Table":
        columns = {}
        for key, column in self.columns.items():
            used, codes = _renumber(column.codes[~unwanted])
            columns[key] = Column(column.heading, [column.cells[k] for k in used], codes)
        return Table(self.path, self.rows[~unwanted], columns, self.delimiter)

    def names(self) -> tuple[tuple[str, ...], Ints]:
        """The column `name`: its distinct names as first seen, and each row's index into them."""
        index: dict[str, int] = {}
        codes = [index.setdefault(name, len(index)) for name in self._parse("name", _name)]
        if len(index) > limits.MODULES:
            raise ProblemError(f"{self.path} names {len(index):,} modules; the limit is {limits.MODULES:,}")
        return tuple(index), np.array(codes, np.int64)[self.columns["name"].codes]

    def counts(self, key: str, high: int) -> Ints:
        def parse(cell: Cell) -> int:
            value = self.number(key, cell, count=True)
            return checks.whole("the value", int(value) if value.is_integer() else value, 0, high)

        return np.array(self._parse(key, parse), np.int64)[self.columns[key].codes]

    def numbers(self, key: str, high: float = math.inf) -> list[float]:
        def parse(cell: Cell) -> float:
            value = self.number(key, cell, high=high)
            if high == 1 < value <= 100 and not isinstance(value, Percent):
                raise ProblemError(f"the value must be from 0 to 1, not {value:g}; for per cent write {value:g}%")
            checks.number("the value", value, 0, high)
            return value

        values = self._parse(key, parse)
        return [values[k] for k in self.columns[key].codes.tolist()]

    def number(self, key: str, cell: Any, count: bool = False, high: float = math.inf) -> float:
        percent = _PERCENT.search(self.columns[key].heading.casefold())
        meanings = readings(cell) if isinstance(cell, str) else {"": cell}
        if not meanings:
            raise ProblemError(f"{show(cell)} is not a number")
        value = min(meanings.values(), key=abs)
        if len(meanings) > 1 and high > 1 and not percent:
            small, large = value, max(meanings.values(), key=abs)
            # With no other sign, a point between commas is a decimal point; a quoted comma may be either.
            fallback = small if self.delimiter == "," and "." in cell and not self._marks else math.nan
            value = meanings[min(self._marks)] if len(self._marks) == 1 else fallback
            if math.isnan(value) or (count and value == small):  # few write a count with three decimals
                raise ProblemError(f"{show(cell)} could mean {small:g} or {large:.0f}: write it with no separator")
        if count and (percent or isinstance(value, Percent)):
            raise ProblemError(f"{show(cell)} is in per cent, but must be a count")
        return hundredth(value) if percent and not isinstance(value, Percent) else value

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(x for key, column in self.columns.items() if key != "name" for x in column.cells)

    def _parse(self, key: str, parse: Any) -> list[Any]:
        column, values = self.columns[key], []
        for code, cell in enumerate(column.cells):
            try:
                if isinstance(cell, Unusable):
                    raise ProblemError(cell.cause)
                if not label(cell):
                    raise ProblemError("the cell is empty: fill it in, or delete a row of totals or remarks")
                values.append(parse(cell))
            except ProblemError as error:
                raise self.error(int(np.argmax(column.codes == code)), key, error) from None
        return values


def label(cell: Cell) -> str:
    """A cell as text, without the differences that nobody can see."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).replace("\u00a0", " ")).strip()
    return "?" if isinstance(cell, Unusable) else repr(cell).removesuffix(".0")


def _name(cell: Cell) -> str:
    if len(name := label(cell)) > limits.NAME_LENGTH:
        raise ProblemError(f"a name may have {limits.NAME_LENGTH:,} characters, not {len(name):,}")
    return name


def _renumber(codes: Ints) -> tuple[list[int], Ints]:
    """The codes in use, as first seen, and each row's place among them."""
    used, first = np.unique(codes, return_index=True)
    used, places = used[np.argsort(first)], np.zeros(codes.max(initial=0) + 1, np.int32)
    places[used] = np.arange(len(used))
    return used.tolist(), places[codes]


@dataclass
class _Header:
    """The row of one sheet, or under one delimiter, that is most like the header; and the rows below it."""

    rows: Rows
    sheet: str = ""
    delimiter: str = ""
    row: int = 0
    cells: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)

    def find(self, layout: Layout) -> "_Header":
        self.missing = [group[0] for group in layout.required]
        for row, cells in enumerate(islice(self.rows, limits.TITLE_ROWS + 1), 1):
            keys = {_key(cell) for cell in cells}
            present = {key for key, headings in layout.headings.items() if keys.intersection(headings)}
            missing = [group[0] for group in layout.required if present.isdisjoint(group)]
            if len(missing) < len(self.missing):
                self.row, self.cells, self.missing = row, [label(cell) for cell in cells], missing
            if not missing:
                break
        return self

    def places(self, path: str, layout: Layout) -> dict[str, int]:
        keys, places = [_key(cell) for cell in self.cells], {}
        for key, headings in layout.headings.items():
            if present := [heading for heading in headings if heading in keys]:
                places[key] = keys.index(present[0])
                if keys.count(present[0]) > 1:
                    raise ProblemError(f"{path}, row {self.row}: two columns are headed {present[0]!r}")
        others = {key: self.cells[k] for k, key in enumerate(keys) if k not in places.values()}
        for key in (key for key in layout.headings if key not in places):
            if near := [x for x in others if x.startswith(key)] or difflib.get_close_matches(key, others, 1, 0.8):
                note(path, f"column {show(others[near[0]])} is ignored; to have it read, head it {key!r}")
        return places


def _key(cell: Cell) -> str:
    return "_".join(re.findall(r"[^\W_]+", _PERCENT.sub("", label(cell)[:100].casefold())))


def read_table(path: str, layout: Layout) -> Table:
    """The columns of the layout that the file has. Rows that are empty in all of them are left out."""
    header = _find_header(path, layout)
    path += f", sheet {show(header.sheet)}" if header.sheet else ""
    places = header.places(path, layout)
    seen: dict[str, dict[Cell, int]] = {key: {} for key in places}
    codes = {key: array("i") for key in places}
    last, widths = header.row, _Widths(path, header, max(places.values()))
    while batch := list(islice(header.rows, _BATCH)):
        batch = widths.even(batch, last + 1)
        last += len(batch)
        for key, place in places.items():
            known = seen[key]
            codes[key].extend([known.setdefault(x, len(known)) for x in map(itemgetter(place), batch)])
            # Twice the limit leaves room for different spellings of one value.
            if len(known) > 2 * (most := limits.MODULES if key == "name" else limits.DEFECTS):
                heading = show(header.cells[place])
                raise ProblemError(f"{path}: column {heading} has more than the limit of {most:,} different values")
        if last - header.row > limits.ROWS:
            raise ProblemError(f"{path} has more than the limit of {limits.ROWS:,} rows")
    columns = {
        key: Column(header.cells[place], list(seen[key]), np.frombuffer(codes[key], np.intc))
        for key, place in places.items()
    }
    table = Table(path, np.arange(header.row + 1, last + 1), columns, header.delimiter)
    empty = np.ones(len(table.rows), bool)
    for column in columns.values():
        empty &= np.array([not label(cell) for cell in column.cells], bool)[column.codes]
    return table.without(empty) if empty.any() else table


class _Widths:
    """Catches the delimiter inside a value, as in 1,000 unquoted, which shifts the cells after it."""

    def __init__(self, path: str, header: _Header, last_read: int) -> None:
        self.path, self.header, self.needed = path, header, last_read + 1
        self.usual = 0  # the width of the first row that is not empty

    def even(self, batch: list[Any], first: int) -> list[Any]:
        """The rows, with the short ones filled up."""
        width = len(self.header.cells)
        if self.usual and set(map(len, batch)) == {width}:
            return batch
        filled = [(row, cells) for row, cells in enumerate(batch, first) if any(map(label, cells))]
        if filled and self.header.delimiter:
            self.usual = self.usual or len(filled[0][1])
            narrowest = max(self.needed, min(len(cells) for _, cells in filled))
            for row, cells in filled:
                if len(cells) > narrowest or len(cells) > width:
                    self._check(row, cells, width)
        return [cells if len(cells) >= self.needed else cells + [""] * self.needed for cells in batch]

    def _check(self, row: int, cells: list[str], width: int) -> None:
        # An empty cell too many is harmless if every row has it, or if no empty cell can move there.
        spare = self.needed == width or len(cells) == self.usual
        if len(cells) > width and (any(map(label, cells[width:])) or not spare):
            cause = f"{len(cells)} cells, but the header has {width}"
        elif re.fullmatch(r"[1-9]\d?\d?,\d{3}", self.header.delimiter.join(cells[self.needed - 1 :][:2])):
            cause = "more cells than in other rows, as if a number had a thousands separator"
        else:
            return
        raise ProblemError(
            f"{self.path}, row {row}: {cause}: {show(cells)}; "
            f"put quotes round a value that contains {self.header.delimiter!r}"
        )


def _find_header(path: str, layout: Layout) -> _Header:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(_OLD_OFFICE):
        raise ProblemError(f"{path} is an old (xls) or password-protected workbook: save it as xlsx or CSV")
    if data.startswith(b"PK\3\4"):
        book = Workbook(path, data)
        tried = [_Header(book.rows(sheet), sheet=sheet).find(layout) for sheet in book.sheets]
        if len(whole := [each.sheet for each in tried if not each.missing]) > 1:
            raise ProblemError(f"{path}: the sheets {show(whole)} each hold {layout.what}; keep or show only one")
    else:
        data, tried, errors = as_utf8(path, data), [], []
        for start in range(0, len(data) - limits.LINE_BYTES, limits.LINE_BYTES):
            if all(data.find(end, start, start + limits.LINE_BYTES) < 0 for end in b"\n\r"):
                raise ProblemError(f"{path} has a line longer than the limit of {limits.LINE_BYTES:,} bytes")
        for delimiter in ",;\t|":
            try:
                tried.append(_Header(_text_rows(path, data, delimiter), delimiter=delimiter).find(layout))
            except ProblemError as error:  # quotes that make no sense under this delimiter
                errors.append(error)
            if tried and not tried[-1].missing:
                break
        if errors and not tried:
            raise errors[0]
    best = min(tried, key=lambda each: len(each.missing), default=None)
    if best is not None and not best.missing:
        return best
    needs = f"{layout.what} needs the columns {', '.join(layout.headings[key][0] for key, *_ in layout.required)}"
    if best is None or not best.row:
        raise ProblemError(f"{path} has no header in its first {limits.TITLE_ROWS + 1} rows: {needs}")
    wanted = layout.headings[best.missing[0]][0]
    near = difflib.get_close_matches(wanted, [cell[:100].casefold() for cell in best.cells], 1)
    hint = f"is {show(near[0])} meant?" if near else f"the header is {show(best.cells)}"
    raise ProblemError(f"{path}, row {best.row}: no column {wanted!r} ({hint}); {needs}")


def _text_rows(path: str, data: bytes, delimiter: str) -> Rows:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = 0
    try:
        for cells in reader:
            row += 1
            if len(cells) > limits.COLUMNS:
                raise ProblemError(f"{path}, row {row}: more than the limit of {limits.COLUMNS:,} columns")
            yield cells
    except csv.Error as error:
        raise ProblemError(
            f"{path}, row {row + 1}: a quote is out of place or never closed, or a cell is huge ({error})"
        ) from None
