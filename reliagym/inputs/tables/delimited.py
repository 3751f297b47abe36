"""The rows of a CSV or TSV file, also where its quotes were typed as text."""

import csv
import io
import re
from collections.abc import Iterator
from typing import cast

from reliagym.inputs.tables.cells import DITTO, Cell, Rows, Sheet, label
from reliagym.inputs.tables.text import note
from reliagym.model import limits
from reliagym.support.errors import ProblemError, show

_QUOTED = r' *"(?:[^"]|"")*+" *'


def delimited_sheets(path: str, data: bytes) -> list[Sheet]:
    """The UTF-8 text split at each usual delimiter. The header will show which is right."""
    for start in range(0, len(data) - limits.LINE_BYTES, limits.LINE_BYTES):
        if all(data.find(end, start, start + limits.LINE_BYTES) < 0 for end in b"\n\r"):
            raise ProblemError(f"{path} has a line longer than the limit of {limits.LINE_BYTES:,} bytes")
    # A bug's description can be longer than the module allows by default, and it has no limit for one reader.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_BYTES))  # the longest line that gets here
    return [Sheet(_rows(path, data, delimiter), delimiter=delimiter) for delimiter in ",;\t|"]


def _rows(path: str, data: bytes, delimiter: str) -> Rows:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    if b'"' in data:
        return _quoted_rows(path, _Lines(text), delimiter)
    return cast(Rows, csv.reader(text, delimiter=delimiter, skipinitialspace=True))  # twice as fast


class _Lines:
    """A text's lines, of which those of the present row can be given back."""

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text
        self._returned: list[str] = []
        self.taken: list[str] = []

    def __iter__(self) -> Iterator[str]:
        while line := self._returned.pop() if self._returned else self._text.readline():
            self.taken.append(line)
            yield line

    def keep_only_first(self) -> str:
        self._returned += reversed(self.taken[1:])
        return self.taken[0]


def _quoted_rows(path: str, lines: _Lines, delimiter: str) -> Rows:
    """Quotes work as CSV defines. A line on which they cannot have been meant so is split as it was typed."""
    row = 1
    while True:
        try:
            for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
                if len(lines.taken) > 1 and _swallows_rows(path, row, lines.taken, delimiter):
                    break
                yield cast(list[Cell], cells)
                lines.taken.clear()
                row += 1
            else:
                return
        except csv.Error as error:
            if not _quotes_are_text(lines.taken[0], delimiter):
                raise ProblemError(
                    f"{path}, row {row}: a quote is out of place or never closed, or a cell is huge ({error})"
                ) from None
        yield [_unquoted(cell) for cell in _as_typed(lines.keep_only_first(), delimiter)]
        lines.taken.clear()
        row += 1


def _as_typed(line: str, delimiter: str) -> list[str]:
    """One line's cells, quotes and all. Only a whole cell in quotes may hold the delimiter."""
    mark = re.escape(delimiter)
    ditto = rf" *{DITTO} *(?={mark})"
    return re.findall(rf"({ditto}|{_QUOTED}|[^{mark}]*){mark}", line.rstrip("\n") + delimiter)


def _unquoted(cell: str) -> Cell:
    return cell.strip()[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, cell) else cell.strip()


def _quotes_are_text(line: str, delimiter: str) -> bool:
    """TSV is mostly written with no quoting. Elsewhere a quote left open may be a file cut short."""
    cells = _as_typed(line, delimiter)
    return delimiter == "\t" or all(cell.count('"') % 2 == 0 or cell.strip() == DITTO for cell in cells)


def _swallows_rows(path: str, row: int, lines: list[str], delimiter: str) -> bool:
    """Whether what reads as one cell of several lines is really rows between two stray quotes."""
    first = _as_typed(lines[0], delimiter)
    numbers = [k for k, cell in enumerate(first) if cell.strip()[:1].isdigit()]

    def is_row(line: str) -> bool:
        cells = _as_typed(line, delimiter)
        return max(numbers[-1], 1) < len(cells) <= len(first) and all(cells[k].strip()[:1].isdigit() for k in numbers)

    if not numbers or not all(is_row(line) for line in lines[1:] if line.strip()):
        return False
    if delimiter == "\t" or all(DITTO in map(str.strip, _as_typed(lines[k], delimiter)) for k in (0, -1)):
        return True
    note(path, f"row {row} has a quoted cell of {len(lines)} lines that look like rows; if they are, delete the quotes")
    return False


class ShiftCheck:
    """Catches the delimiter inside a value, as in 1,000 unquoted, which shifts the cells after it."""

    def __init__(self, path: str, delimiter: str, width: int, needed: int) -> None:
        self._path, self._delimiter = path, delimiter
        self._width, self._needed = width, needed  # the header's cells, and those up to the last that is read
        self._usual = 0  # the width of the first row that is not empty

    def check(self, batch: list[list[Cell]], first: int) -> None:
        if self._usual and set(map(len, batch)) == {self._width}:
            return
        if filled := [(row, cells) for row, cells in enumerate(batch, first) if any(map(label, cells))]:
            self._usual = self._usual or len(filled[0][1])
            narrowest = max(self._needed, min(len(cells) for _, cells in filled))
            for row, cells in filled:
                if len(cells) > min(narrowest, self._width) and (cause := self._cause(cells)):
                    raise ProblemError(
                        f"{self._path}, row {row}: {cause}: {show(cells)}; "
                        f"put quotes round a value that contains {self._delimiter!r}"
                    )

    def _cause(self, cells: list[Cell]) -> str | None:
        # An empty cell too many is harmless if every row has it, or if no empty cell can move there.
        spare = self._needed == self._width or len(cells) == self._usual
        if len(cells) > self._width and (any(map(label, cells[self._width :])) or not spare):
            return f"{len(cells)} cells, but the header has {self._width}"
        if re.fullmatch(r"[1-9]\d?\d?,\d{3}", self._delimiter.join(map(str, cells[self._needed - 1 :][:2]))):
            return "more cells than in other rows, as if a number had a thousands separator"
        return None
