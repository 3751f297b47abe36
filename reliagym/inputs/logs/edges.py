"""The first and the last period of a log, which it may cover only in part.

Counted in full, a short last period looks like a fall in the finds, and a short first one like a rise.
"""

from dataclasses import replace

import numpy as np

from reliagym.inputs.logs.log import Log
from reliagym.inputs.logs.periods import Spacing
from reliagym.inputs.tables.dates import Dates
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import option

_MISSED = 5  # days that should bring so many finds bring none under one time in a hundred, or more with bursts
_WEEK = 7


def with_edges(log: Log, grid: Spacing, days: Dates, found: Ints, end: np.datetime64, stated: bool) -> Log:
    """`log` is by period, and adds up what was `found` on these `days`. It ends on `end`, if the user `stated` that.

    Otherwise the days after `end`, like those before the first row, may be quiet ones that the log does cover. They
    are taken to lie outside it only if they are too quiet for that.
    """
    assert log.dates is not None
    periods, pace = grid.number(log.dates), _pace(days, found, end)
    first, last, share = int(periods.min()), int(periods.max()), np.ones(len(periods))

    def part(period: int, low: np.datetime64 | Dates) -> tuple[Dates, float, bool]:
        """A period's days, the share of its finds to expect from `low` to the end, and whether the rest is missed."""
        whole: Dates = np.arange(*grid.start(period + np.arange(2)), dtype="M8[D]")
        weights = pace[_weekday(whole)]
        covered = weights[(low <= whole) & (whole <= end)].sum() / weights.sum()
        rate = found[np.abs(grid.number(days) - period) <= 1].sum() / (1 + covered)
        return whole, covered, bool(first < last and rate * (1 - covered) >= _MISSED and log.effort is None)

    whole, covered, missed = part(first, days.min())
    if missed:
        share[periods == first] = covered
        log = log.noting(
            f"the first {grid.unit}, from {whole[0]}, is incomplete: the log starts on {days.min()}, "
            f"so it counts as {covered:.2g} of a {grid.unit}"
        )
    whole, covered, missed = part(last, grid.start(periods.max()))
    if end < whole[-1]:
        meaning = "its count may yet grow"
        if missed or (stated and log.effort is None):
            share[periods == last], meaning = covered, f"it counts as {covered:.2g} of a {grid.unit}"
        log = log.noting(
            f"the last {grid.unit}, from {whole[0]}, is incomplete: the log ends on {end}, after "
            f"{np.count_nonzero(whole <= end)} of its {len(whole)} days, so {meaning}"
            + f"; {option('until')} gives the day on which it really ends"
            * (not stated)
        )
    return replace(log, share=share) if (share < 1).any() else log


def _pace(days: Dates, found: Ints, end: np.datetime64) -> Floats:
    """The usual finds on each day of the week, since most teams rest on some. One is added, so that none is 0."""
    times = np.bincount(_weekday(np.arange(days.min(), end + 1)), minlength=_WEEK)
    return np.bincount(_weekday(days), found, _WEEK) / np.maximum(times, 1) + 1 / times.max()


def _weekday(days: Dates) -> Ints:
    return days.astype(np.int64) % _WEEK
