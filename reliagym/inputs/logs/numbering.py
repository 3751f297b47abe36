"""Periods that have a number or a name in place of a date, and so may start again, as weeks do at New Year."""

import re

import numpy as np

from reliagym.inputs.logs.columns import as_number
from reliagym.inputs.logs.log import differences, running_total, steps_by_module
from reliagym.inputs.tables.cells import Cell, label
from reliagym.inputs.tables.dates import DateOrder, date_readings, day_of_year, month_number
from reliagym.inputs.tables.numerals import HUGE
from reliagym.support.arrays import Floats, Ints

DAY_OF_YEAR = "day of the year"

_NUMBERED = re.compile(r"([^\W\d]{1,20})[ .#_-]*(\d{1,9})")  # Week 3, W03, Sprint #12
_DAY_AND_MONTH = re.compile(r"(\d\d?)[/.](\d\d?)\.?(?: ?[-\u2013] ?\d\d?[/.]\d\d?\.?)?")  # 1/27, or 27.1.-2.2.
_LEAP_YEAR = "2000"
# The last number before a new start. A year with 53 weeks, or a month with more days, shows that itself.
_CYCLES = {"day": (28, 31), "week": (52, 53), "month": (12, 12), "quarter": (4, 4), DAY_OF_YEAR: (366, 366)}


def numbers_of(cells: list[Cell]) -> Floats:
    """With NaN for what is not one. A word may stand before the numbers if it is always the same."""
    if all(":" in label(cell) for cell in cells):  # times of day, of which a long log has too many to try each
        return np.full(len(cells), np.nan)
    named = [_NUMBERED.fullmatch(label(cell)) for cell in cells]
    one_word = len({match[1].casefold() for match in named if match}) == 1
    values = (
        float(match[2]) if match and one_word else as_number(cell) for match, cell in zip(named, cells, strict=True)
    )
    return np.array([value if value is not None and abs(value) < HUGE else np.nan for value in values])


def without_year(cells: list[Cell], order: DateOrder | None) -> tuple[Floats, str] | None:
    """If the cells all name months, or days with no year: their numbers within a year, and what those count."""
    for number, unit in ((month_number, "month"), (day_of_year, DAY_OF_YEAR)):
        if all(number(label(cell)) for cell in cells):
            return np.array([number(label(cell)) for cell in cells], float), unit
    if all(pairs := [_DAY_AND_MONTH.fullmatch(label(cell)) for cell in cells]):
        readings = date_readings([f"{pair[1]}/{pair[2]}/{_LEAP_YEAR}" for pair in pairs if pair], order)
        days, *others = readings.values()
        if not others and not np.isnat(days).any():
            return (days - np.datetime64(_LEAP_YEAR)) / np.timedelta64(1, "D") + 1, DAY_OF_YEAR
    return None


def unwound(module: Ints, numbers: Floats, unit: str) -> Floats | None:
    """The numbers counted on past each new start, as 52, 1, 2 is 52, 53, 54, if no step is then long."""
    usual, longest = _CYCLES.get(unit, (0, 0))
    if not usual or numbers.min() < 0 or numbers.max() > longest:
        return None
    steps = differences(module, numbers)
    counted_on = numbers + running_total(module, np.where(steps < 0, np.maximum(numbers - steps, usual), 0))
    return counted_on if (steps_by_module(module, counted_on) < usual / 2).all() else None


def starts_again(module: Ints, numbers: Floats) -> bool:
    """Whether numbers recur because they return to their start, as each release's sprints may."""
    steps = steps_by_module(module, numbers)
    falls = -steps[steps < 0]
    if not len(falls) or np.unique([module, numbers], axis=1).shape[1] == len(numbers) - np.count_nonzero(steps == 0):
        return False
    to_the_start = (numbers[differences(module, numbers) < 0] == numbers.min()).all()
    return bool(to_the_start or (len(falls) < np.count_nonzero(steps > 0) and falls.min() > np.ptp(numbers) / 2))
