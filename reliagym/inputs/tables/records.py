"""A JSON list of records as a table, as `gh issue list --json` and the trackers' web interfaces write it."""

import json
import re
from collections.abc import Iterator

from reliagym.inputs.tables.cells import Cell, Rows, Sheet
from reliagym.model import limits
from reliagym.support.errors import ProblemError

_START = re.compile(rb'\s*(\[\s*(\]\s*$|\{|\[\s*\{)|\{\s*")')
_SPACE = re.compile(r"\s*")


def is_json(data: bytes) -> bool:
    return bool(_START.match(data))


def record_sheet(path: str, data: bytes) -> Sheet:
    """A column for each key. A list, such as of labels, repeats its heading, as in Jira's CSV."""
    if data.count(b"{") + data.count(b"[") > limits.PROBLEM_VALUES:  # counted before the parser fills the memory
        raise ProblemError(f"{path} holds more than the limit of {limits.PROBLEM_VALUES:,} lists and records")
    try:
        records = [_cells(record) for document in _documents(data.decode()) for record in _records(document)]
    except (ValueError, RecursionError) as error:
        raise ProblemError(f"{path} is not a valid JSON list of records: {str(error)[:300]}") from None
    if not records:
        raise ProblemError(f"{path} holds an empty list")
    widths: dict[str, int] = {}
    for record in records:
        for key, cells in record.items():
            widths[key] = max(widths.get(key, 1), len(cells))
    if sum(widths.values()) * len(records) > limits.CELLS:
        raise ProblemError(f"{path} has more than the limit of {limits.CELLS:,} cells")
    return Sheet(_rows(records, widths))


def _documents(text: str) -> Iterator[object]:
    """Pages of an export, and records written one to a line, simply follow each other."""
    decoder, at = json.JSONDecoder(parse_int=str, parse_float=float), 0
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        document, at = decoder.raw_decode(text, at)
        yield document


def _records(document: object) -> list[dict[str, object]]:
    if isinstance(document, dict):
        document = next((document[key] for key in ("issues", "bugs", "items") if key in document), [document])
    elif isinstance(document, list) and all(isinstance(page, list) for page in document):
        document = [record for page in document for record in page]  # as `gh api --paginate --slurp` joins them
    if not isinstance(document, list) or not all(isinstance(record, dict) for record in document):
        raise ValueError("each entry must be an object, in braces")
    return document


def _cells(record: dict[str, object]) -> dict[str, list[Cell]]:
    fields = record.get("fields")  # Jira keeps all but the key one level down
    flat = record | fields if isinstance(fields, dict) else record
    if record.get("pull_request"):  # GitHub's web interface lists these among the issues
        flat = flat | {"type": "pull request"}
    return {
        key: [cell for each in (value if isinstance(value, list) else [value]) if (cell := _cell(each)) != ""]
        for key, value in flat.items()
    }


def _cell(value: object) -> Cell:
    if isinstance(value, dict):
        value = value.get("name") or value.get("title") or value.get("value")
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # JSON can spell half a character
    return value if isinstance(value, float) else str(value) if isinstance(value, bool) else ""


def _rows(records: list[dict[str, list[Cell]]], widths: dict[str, int]) -> Rows:
    yield [key for key, width in widths.items() for _ in range(width)]
    for record in records:
        row: list[Cell] = []
        for key, width in widths.items():
            cells = record.get(key, [])
            row += cells + [""] * (width - len(cells))
        yield row
