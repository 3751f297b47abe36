"""Totals rows, which would otherwise pass for one more module."""

import math
import re
from collections.abc import Sequence

import numpy as np

from reliagym.inputs.tables.reader import Table, label
from reliagym.inputs.tables.text import note
from reliagym.inputs.tables.workbooks import Cell, Unusable
from reliagym.support.arrays import Bools, Floats
from reliagym.support.errors import ProblemError, show

_WORDS = re.compile(
    r"(sub-?)?(totals?|sums?|overall|averages?|totale[ns]?|totaa?lt?|totaux|somme|summ[ae]|suma"
    r"|soma|somma|(ins)?gesamt(summe|ergebnis)?|zwischensumme|ialt|yhteensä|razem|ogółem|celkem"
    r"|spolu|összesen|ukupno|toplam|jumlah|tổng|итого?|всего|сумма|разом|всього|общо|σύνολο|σ|∑"
    r"|合計|合计|总计|總計|総計|小計|小计|計|합계|총계|المجموع|الإجمالي|סה.כ|कुल|รวม)"
)
_FILLERS = {"grand", "all", "of", "modules", "defects", "found", "général", "general", "geral", "ergebnis"}


def without_totals(table: Table, keys: Sequence[str]) -> Table:
    """Leave out, with a note, the rows that are labelled as totals and add up the columns `keys`.

    A row with only one of those two signs is refused or noted, by how likely it is to be a module.
    """
    if len(table.rows) < 2:
        return table
    values = np.stack([_lenient(table, key) for key in keys], axis=1)
    usage = values[:, keys.index("usage")] if "usage" in keys else np.zeros(len(values))
    if abs(usage.sum() - 1) < 0.011:  # with a total among them, shares would sum to 2
        return table
    column = table.columns["name"]
    labelled = _labelled(column.cells)
    if labelled.any():
        suspect, totals = labelled[column.codes], labelled.copy()
        # A name stands for a total only if every row that has it adds up.
        totals[column.codes[suspect][~_add_up(values, suspect)]] = False
        if (unwanted := totals[column.codes]).any():
            rows = ", ".join(map(str, table.rows[unwanted][:5])) + ", …" * int(unwanted.sum() > 5)
            note(table.path, f"left out as a total of other rows: row {rows}")
            table = table.without(unwanted)
            return without_totals(table, keys) if (labelled & ~totals).any() else table
    if not _is_whole(usage.sum()):
        _question(table, labelled, values, usage)
    return table


def _labelled(cells: list[Cell]) -> Bools:
    """Which names read as "Total", "Grand total:" or, for a module `parser`, "parser total"."""
    names = [re.findall(r"[^\s:.*()=]+", label(cell).casefold()) for cell in cells]
    known = {"", *map(" ".join, names)}
    rests = ([x for x in words if x not in _FILLERS and not _WORDS.fullmatch(x)] for words in names)
    return np.array(
        [
            any(map(_WORDS.fullmatch, words)) and " ".join(rest) in known
            for words, rest in zip(names, rests, strict=True)
        ]
    )


def _question(table: Table, labelled: Bools, values: Floats, usage: Floats) -> None:
    """Refuse or note a row that has a total's name or a total's numbers, and a name of its own."""
    column = table.columns["name"]
    once = (np.bincount(column.codes) == 1)[column.codes]
    for row in np.flatnonzero(labelled[column.codes] & once)[:1].tolist():
        name = show(column.cells[column.codes[row]])
        raise table.error(
            row,
            "name",
            f"{name} looks like a totals row, but is not the sum of the others: delete or rename it",
        )
    for row, others in ((-1, slice(-1)), (0, slice(1, None))):
        name = label(column.cells[column.codes[row]])
        if len(values) > 2 and name and once[row] and _same(values[row], values[others].sum(axis=0)):
            doubt = f"{show(name)} is the sum of the other rows"
            if _is_whole(usage[others].sum()) or (row and len(values) > 3 and "found" not in table.columns):
                raise table.error(row, "name", f"{doubt}: delete a totals row, or move a module to the middle")
            if row:
                note(table.path, f"row {table.rows[row]} is read as a module, though {doubt}")


def _lenient(table: Table, key: str) -> Floats:
    """A column's numbers, with NaN for the cells that will be refused if their rows stay."""
    column, values = table.columns[key], []
    for cell in column.cells:
        try:
            value = math.nan if isinstance(cell, Unusable) else table.number(key, cell)
        except ProblemError:
            value = math.nan
        values.append(value if abs(value) < 1e100 else math.nan)
    return np.array(values)[column.codes]


def _add_up(values: Floats, suspect: Bools) -> Bools:
    """For each suspect row: is it the sum of all the others, or of those since the suspect before it?"""
    running = np.cumsum(np.where(suspect[:, None], 0, values), axis=0)
    since = np.diff(running[suspect], axis=0, prepend=0)
    return _same(values[suspect], running[-1]) | _same(values[suspect], since)


def _same(stated: Floats, total: Floats) -> Bools:
    """Along the last axis. A total may leave cells blank, and that of rounded shares may be a little off."""
    slack = np.where((total % 1 == 0) & (total != 99) & (total != 101), 1e-9, 0.02) * total
    agree = np.abs(stated - total) <= slack
    return np.asarray((agree | np.isnan(stated)).all(axis=-1) & (agree & (total > 0)).any(axis=-1))


def _is_whole(usage: float) -> bool:
    return abs(usage - 1) < 0.011 or abs(usage - 100) < 1.1
