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

from reliagym.model import checks, limits
from reliagym.model.files.numerals import Percent, decimal_marks, hundredth, readings
from reliagym.model.files.text import as_utf8, note, read_bytes
from reliagym.model.files.workbooks import Cell, Unusable, Workbook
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
    required: Sequence[str]
    most_rows: int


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
                raise ProblemError(
                    f"the value must be from 0 to 1, not {value:g}; for per cent write {value:g}%"
                )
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
            value = meanings.get(self._decimal_mark, math.nan)
            if math.isnan(value) or (count and value == small):  # few write a count with three decimals
                raise ProblemError(
                    f"{show(cell)} could mean {small:g} or {large:.0f}: write it with no separator"
                )
        if count and (percent or isinstance(value, Percent)):
            raise ProblemError(f"{show(cell)} is in per cent, but must be a count")
        return hundredth(value) if percent and not isinstance(value, Percent) else value

    @cached_property
    def _decimal_mark(self) -> str:
        marks = decimal_marks(
            x for key, column in self.columns.items() if key != "name" for x in column.cells
        )
        return marks.pop() if len(marks) == 1 else "?"

    def _parse(self, key: str, parse: Any) -> list[Any]:
        column, values = self.columns[key], []
        for code, cell in enumerate(column.cells):
            try:
                if isinstance(cell, Unusable):
                    raise ProblemError(cell.cause)
                if not label(cell):
                    raise ProblemError("the cell is empty")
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
        self.missing = list(layout.required)
        for row, cells in enumerate(islice(self.rows, limits.TITLE_ROWS + 1), 1):
            keys = {_key(cell) for cell in cells[: limits.COLUMNS]}
            missing = [key for key in layout.required if keys.isdisjoint(layout.headings[key])]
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
        for key in layout.headings:
            if key not in places and (near := difflib.get_close_matches(key, others, 1, 0.8)):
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
        # Twice the limit leaves room for one name with different spaces round it.
        if last - header.row > limits.ROWS or max(map(len, seen.values())) > 2 * limits.DEFECTS:
            raise ProblemError(f"{path} is too long: the limit is {layout.most_rows:,} rows")
        if len(seen["name"]) > 2 * limits.MODULES:
            raise ProblemError(f"{path} names more modules than the limit of {limits.MODULES:,}")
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
        for row, cells in enumerate(batch, first):
            if self.header.delimiter and any(map(label, cells)):
                self.usual = self.usual or len(cells)
                # An empty cell too many is harmless if every row has it, or if no empty cell can move there.
                spare = self.needed == width or len(cells) == self.usual
                if len(cells) > width and (any(map(label, cells[width:])) or not spare):
                    raise ProblemError(
                        f"{self.path}, row {row}: {len(cells)} cells, but the header has {width}: "
                        f"{show(cells)}; put quotes round a value that contains {self.header.delimiter!r}"
                    )
            cells += [""] * (self.needed - len(cells))
        return batch


def _find_header(path: str, layout: Layout) -> _Header:
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(_OLD_OFFICE):
        raise ProblemError(f"{path} is an old (xls) or password-protected workbook: save it as xlsx or CSV")
    if data.startswith(b"PK\3\4"):
        book = Workbook(path, data)
        tried = [_Header(book.rows(sheet), sheet=sheet).find(layout) for sheet in book.sheets]
        if len(whole := [each.sheet for each in tried if not each.missing]) > 1:
            raise ProblemError(
                f"{path}: the sheets {show(whole)} each hold {layout.what}; keep or show only one"
            )
    else:
        data, tried, errors = as_utf8(path, data), [], []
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
    needs = f"{layout.what} needs the columns {', '.join(layout.headings[key][0] for key in layout.required)}"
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
            yield cells
    except csv.Error as error:
        raise ProblemError(
            f"{path}, row {row + 1}: a quote is out of place or never closed, or a cell is huge ({error})"
        ) from None
