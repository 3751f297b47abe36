"""Which of a tracker's reports are defects."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from reliagym.inputs.logs.log import counted
from reliagym.inputs.tables.header import heading_key
from reliagym.inputs.tables.table import Column, Table
from reliagym.support.arrays import Bools
from reliagym.support.errors import option, show

# Each is sought among the words of a resolution, a type or a label, which `heading_key` joins with underscores.
# A bug that will not be fixed is still a defect found. GitHub's "not planned" is mostly for reports that are not.
_DUPLICATE = r"dupe?|duplicated?|duplikat|doublon|duplicad[ao]"
_INVALID = (
    r"invalid|rejected|incomplete|moved|spam|not_planned|notabug|worksforme|works_for_me|unreproducible|"
    r"not_(an?_)?(bug|defect|problem|issue|reproducible)|(can_?not|can_t|unable_to)_repro(duce)?|"
    r"by_design|as_(designed|intended|expected)|user_error|no_change_required"
)
_BUG = r"(?<!not_a_)(?<!no[tn]_)(?<!no_)(bugs?|defects?|fehler|bogue)"
_LIKE_A_BUG = rf"{_BUG}|faults?|failures?|errors?|exception|crash|regression|incident|problem"
_PLAIN = rf"|{_BUG}|fixed|done|completed|resolved|unresolved|open|reopened"  # types and resolutions beyond doubt
_OTHER_WORK = (
    r"story|(sub)?task|epic|feature|enhancement|improvement|wish(list)?|question|documentation|support|spike|"
    r"chore|suggestion|proposal|request|test"
)


def repeats(table: Table, key: str) -> list[Column]:
    """The columns under one heading, which are read as "labels 0", "labels 1" and so on."""
    return [column for name, column in table.columns.items() if name.partition(" ")[0] == key]


def says_bug(label: str) -> bool:
    return bool(_says(_BUG)(label))


def not_defects(table: Table) -> tuple[Bools, list[str]]:
    """The reports to leave out, and notes that count both them and those that stay."""
    other_work = _other_work(table)
    duplicate, invalid = _verdict(table, _DUPLICATE) & ~other_work, _verdict(table, _INVALID)
    invalid &= ~(other_work | duplicate)
    kinds = _commonest(table, "kind", other_work)
    if not kinds and repeats(table, "labels") and not repeats(table, "severity"):
        bare = int((other_work & ~_any(table, "labels", bool)).sum())  # often the newest, which then look like a fall
        kinds = f" (by the labels{f', though {bare:,} of them had none' * bool(bare)})"
    parts = [
        counted(int(rows.sum()), noun) + detail
        for rows, noun, detail in [
            (duplicate, "duplicate", ""),
            (invalid, "invalid report", _commonest(table, "resolution", invalid)),
            (other_work, "report", f" of something other than a bug{kinds}"),
        ]
        if rows.any()
    ]
    notes = [f"left out {', '.join(parts)}; {option('keep_all', True)} counts them too"] if parts else []
    unwanted = duplicate | invalid | other_work
    return unwanted, notes + _kept_notes(table, ~unwanted)


def _kept_notes(table: Table, kept: Bools) -> list[str]:
    """Teams make up their own types and resolutions, and headings, so users must see what passed for a bug."""
    notes = []
    for key in ("kind", "resolution"):
        unusual = kept & _any(table, key, lambda text: not re.fullmatch(_PLAIN, heading_key(text)))
        if unusual.any():
            heading = show(repeats(table, key)[0].heading)
            notes.append(f"also counted as bugs, whatever their {heading}{_commonest(table, key, unusual)}")
    has_labels = repeats(table, "labels") and not _has_tags(table)
    signs = {
        "type": has_labels or repeats(table, "kind") or "bug_id" in _id_keys(table),  # Bugzilla has only bugs
        "resolution": has_labels or repeats(table, "resolution"),
    }
    if lacking := " or ".join(show(heading) for heading, columns in signs.items() if not columns):
        notes.append(f"no column is headed {lacking}, so reports that are no defects may be counted as bugs")
    return notes


def _verdict(table: Table, words: str) -> Bools:
    """A status such as "Moved to QA" or "Fix rejected" is no verdict, nor is the label "incomplete translation"."""
    status = re.compile(f"((closed|resolved)_)?({words})")
    by_status = _any(table, "status", lambda text: status.fullmatch(heading_key(text)))
    return _any(table, "resolution", _says(words)) | by_status | _any(table, "labels", _says(words, last=True))


def _other_work(table: Table) -> Bools:
    """By a report's type; failing that, by its labels. Where some are marked as bugs, the rest are not."""
    typed, labelled_bug = _any(table, "kind", bool), _any(table, "labels", says_bug)
    if _any(table, "kind", says_bug).any():
        by_type = ~_any(table, "kind", _says(_LIKE_A_BUG))
    else:  # the types may be kinds of defect, such as "Logic" and "Data error"
        by_type = _any(table, "kind", _says(_OTHER_WORK)) & ~_any(table, "kind", _says(_LIKE_A_BUG))
    if (labelled_bug & ~typed).any() and not _has_tags(table):
        by_label = ~(labelled_bug | _any(table, "labels", _says("crash|regression", last=True)))
    else:
        by_label = _any(table, "labels", _says("enhancement|feature(_request)?|question", last=True))
    return np.where(typed, by_type, by_label) | _any(table, "severity", _says("enhancement|feature|wishlist"))


def _has_tags(table: Table) -> bool:
    """In Jira and Bugzilla labels are free tags, such as "bug-bash", and do not sort the reports."""
    return not _id_keys(table).isdisjoint(["issue_key", "bug_id"])


def _id_keys(table: Table) -> set[str]:
    return {heading_key(column.heading) for column in repeats(table, "id")}


def _says(words: str, last: bool = False) -> Callable[[str], object]:
    """A test of a cell, which may list several labels."""
    pattern = re.compile(rf"(?<![^_])(?:{words}){'$' if last else '(?![^_])'}")
    return lambda text: any(pattern.search(heading_key(part)) for part in re.split("[,;]", text))


def _any(table: Table, key: str, holds: Callable[[str], object]) -> Bools:
    rows = np.zeros(len(table.rows), bool)
    for column in repeats(table, key):
        rows |= column.where(holds)
    return rows


def _commonest(table: Table, key: str, rows: Bools) -> str:
    texts = Counter(column.text(row) for column in repeats(table, key)[:1] for row in np.flatnonzero(rows).tolist())
    parts = [f"{count:,} {show(text)}" for text, count in texts.most_common(5) if text]
    return f" ({', '.join(parts)})" if parts else ""
