"""Totals rows, which would otherwise pass for one more module."""

import math
import re
from collections.abc import Sequence

import numpy as np

from reliagym.model.files.tables import Table, label
from reliagym.model.files.text import note
from reliagym.model.files.workbooks import Unusable
from reliagym.support.arrays import Bools, Floats
from reliagym.support.errors import ProblemError, show

_WORDS = re.compile(
    r"(grand |sub-?|all )?(totals?|sums?|overall|modules|all|totale[ns]?|totaa?lt?|totaux|somme|summ[ae]|suma"
    r"|soma|somma|(ins)?gesamt(summe|ergebnis)?|ergebnis|zwischensumme|i alt|yhteensä|razem|ogółem|celkem"
    r"|spolu|összesen|ukupno|toplam|jumlah|tổng( cộng)?|итого?|всего|сумма|разом|всього|общо|σύνολο|σ|∑"
    r"|合計|合计|总计|總計|総計|小計|小计|計|합계|총계|المجموع|الإجمالي|סה.כ|कुल|รวม)"
)


def without_totals(table: Table, keys: Sequence[str]) -> Table:
    """Leave out, with a note, the rows that are labelled as totals and add up the columns `keys`.

    A row with only one of those two signs is refused or noted, by how likely it is to be a module.
    """
    if len(table.rows) < 2:
        return table
    column = table.columns["name"]
    labels = [" ".join(re.findall(r"[^\s:.*()=]+", label(cell).casefold())) for cell in column.cells]
    suspects = np.array([not text or any(map(_WORDS.fullmatch, [text, *text.split()])) for text in labels])
    values = np.stack([_lenient(table, key) for key in keys], axis=1)
    suspect = suspects[column.codes]
    if suspect.any():
        # A name stands for a total only if every row that has it adds up.
        suspects[column.codes[suspect][~_add_up(values, suspect)]] = False
        if (totals := suspects[column.codes]).any():
            rows = ", ".join(map(str, table.rows[totals][:5])) + ", …" * int(totals.sum() > 5)
            note(table.path, f"left out as a total of other rows: row {rows}")
            return without_totals(table.without(totals), keys)
    usage = values[:, keys.index("usage")] if "usage" in keys else np.zeros(1)
    if _is_whole(usage.sum()) and not _WORDS.fullmatch(labels[column.codes[-1]]):
        return table
    for code in np.flatnonzero(np.bincount(column.codes) == 1):
        if re.fullmatch(r"(grand )?totals?", labels[code]) and not _is_whole(usage.sum()):
            cause = "looks like a totals row, but is not the sum of the others: delete or rename it"
            raise table.error(
                int(np.argmax(column.codes == code)), "name", f"{show(column.cells[code])} {cause}"
            )
    rest = values[:-1]
    if (
        len(rest) > 1
        and (column.codes == column.codes[-1]).sum() == 1
        and _same(values[-1], rest.sum(axis=0))
    ):
        doubt = f"{show(column.cells[column.codes[-1]])} is the sum of the rows above it"
        if _is_whole(usage[:-1].sum()) or (len(rest) > 2 and "found" not in keys):
            cure = "delete it if it is a totals row, and move it up if it is a module"
            raise table.error(-1, "name", f"{doubt}: {cure}")
        note(table.path, f"row {table.rows[-1]} is read as a module, though {doubt}")
    return table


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
