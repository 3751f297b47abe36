"""The rows of an xlsx workbook's sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from reliagym.model import limits
from reliagym.support.errors import ProblemError, show
from reliagym.support.resources import bytes_text

_SMALL_PART = 20 * 10**6  # bytes of XML that openpyxl may turn into objects all at once
_PACKING = 100  # real sheets shrink about tenfold


@dataclass(frozen=True)
class Unusable:
    """A cell that is neither text nor a number. That is an error only in a column that is read."""

    cause: str


Cell = str | float | Unusable


class Workbook:
    def __init__(self, path: str, data: bytes) -> None:
        self._path, self._data = path, data
        with self._guard(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            self._check_size(archive)
            if "xl/workbook.xml" not in archive.namelist():
                raise ProblemError(f"{path} is not an xlsx workbook: save it as xlsx or CSV")
            # Programs that write formulas without calculating them store 0, and ask for a calculation.
            self._stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
            self._book = self._open(data_only=False)
        self.sheets = [sheet.title for sheet in self._book.worksheets if sheet.sheet_state == "visible"]

    def rows(self, sheet: str) -> Iterator[list[Cell]]:
        """Every row from the first on, with "" for an empty cell."""
        rows, results, size = enumerate(_cells(self._book[sheet])), None, 0
        while True:
            batch: list[list[Cell]] = []
            with self._guard():
                for number, row in rows:
                    if (size := size + len(row)) > limits.CELLS:
                        raise ProblemError(f"{self._path} has more than the limit of {limits.CELLS:,} cells")
                    values = row
                    if any(cell.data_type == "f" for cell in row):
                        results = results or enumerate(_cells(self._results[sheet]))
                        values = next(each for at, each in results if at == number)
                    batch.append([self._cell(*pair) for pair in zip(values, row, strict=True)])
                    if len(batch) == limits.TITLE_ROWS:
                        break
            if not batch:
                return
            yield from batch

    def _cell(self, cell: Any, typed: Any) -> Cell:
        value = cell.value
        if value is None and typed.data_type != "f":
            return ""
        if typed.data_type == "f" and ((value is None and cell.data_type != "str") or (value == 0 and self._stale)):
            return Unusable("the formula has no stored result: open the file in a spreadsheet and save it")
        if cell.data_type == "e":
            return Unusable(f"the cell holds the error {show(value)}")
        if value is None or isinstance(value, str):
            return value or ""
        if isinstance(value, bool):
            return str(value).upper()
        if not isinstance(value, int | float):
            return Unusable(f"the cell holds the date or time {value}: format it as a number or as text")
        if "%" in (form := cell.number_format):
            scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", form)  # a quoted sign is only a label
            return f"{Decimal(repr(value)).scaleb(2 * scaled):f}%"
        return float(value) if abs(value) < 2**53 else str(value)

    @cached_property
    def _results(self) -> Any:
        """openpyxl gives either formulas or their results, so a book with formulas is read twice."""
        return self._open(data_only=True)

    def _open(self, data_only: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False)

    def _check_size(self, archive: zipfile.ZipFile) -> None:
        """zipfile never unpacks more than a part declares, so the declared sizes can be trusted."""
        parts = archive.infolist()
        if (size := sum(part.file_size for part in parts)) > limits.TABLE_BYTES:
            raise ProblemError(
                f"{self._path} unpacks to {bytes_text(size)}, over the limit of {bytes_text(limits.TABLE_BYTES)}"
            )
        for part in parts:
            whole = part.filename in ("xl/styles.xml", "xl/workbook.xml", "[Content_Types].xml")
            if part.file_size > max(_SMALL_PART, 0 if whole else _PACKING * part.compress_size):
                raise ProblemError(
                    f"{self._path}: its part {show(part.filename)} unpacks to {bytes_text(part.file_size)}, "
                    "far more than a table needs: save the table as CSV"
                )
            if part.filename.endswith((".xml", ".rels")):
                with archive.open(part) as file:
                    if b"<!DOCTYPE" in file.read(2**16).replace(b"\0", b""):
                        raise ProblemError(f"{self._path} declares XML entities, which no spreadsheet does")

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """A damaged file can make openpyxl raise anything, and it warns of what it would not save."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except ProblemError:
            raise
        except Exception as error:
            raise ProblemError(
                f"{self._path} is damaged, cut short or not an xlsx workbook: {show(str(error) or error)}"
            ) from None


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, and openpyxl would stop at it
    return sheet.iter_rows()
