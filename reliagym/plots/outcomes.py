"""What the policies of a comparison deliver, and where their tests go."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from reliagym.plots.canvas import COLOURS, GREY, INK, PALE, axes, ink_on, library
from reliagym.plots.labels import legend, name_ticks, shorten
from reliagym.scoring.comparison import Comparison
from reliagym.support.arrays import Floats
from reliagym.support.errors import ProblemError, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Law = tuple[Floats, Floats]  # reliabilities, and their probabilities

_FEWEST_BINS, _MOST_BINS, _FINE_BINS = 10, 40, 8000
_CLIMB = 1.08  # of a histogram's height: what it may climb in all and still look like one hump
_VISIBLE = 0.02  # a smaller share does not catch the eye
_ROUNDING = 1e-9  # in a reliability
_SURE_MARGIN = 0.02  # on each side of an outcome that is sure
_UNSEEN = 1e-14  # a probability
_TAIL = 1e-4  # the probability that may fall off each end of a histogram
_MOST_ROWS = 25


def policy_names(comparison: Comparison) -> list[str]:
    if not isinstance(comparison, Comparison):
        raise ProblemError(f"this picture needs the result of compare(problem), not {show(comparison)}")
    return list(comparison)


def span(laws: Sequence[Law], marks: Sequence[float] = ()) -> tuple[float, float]:
    """The reliabilities that hold these marks, and all but the far tails of every law."""
    ends = list(marks)
    for reliabilities, probabilities in laws:
        whole = reliabilities.min(), reliabilities.max() + _ROUNDING
        mass, fine = np.histogram(reliabilities, _FINE_BINS, whole, weights=probabilities)
        first, last = np.searchsorted(mass.cumsum(), [_TAIL, 1 - _TAIL])
        ends += [fine[first], fine[last + 1]]
    low, high = min(ends), max(ends)
    margin = _SURE_MARGIN if high - low < 10 * _ROUNDING else 0.0
    return low - margin, high + margin


def histogram(law: Law, between: tuple[float, float]) -> tuple[Floats, Floats]:
    """The probabilities and the edges of the narrowest equal bins that show no comb.

    Reliability moves in steps, a defect at a time, so bins that do not suit the steps are full and empty by turns.
    A histogram with one hump climbs its height once and descends it once; a comb climbs much more. Where no
    width mends that, the law really has separate peaks, and gets the narrowest bins.
    """
    mass, fine = np.histogram(law[0], _FINE_BINS, between, weights=law[1])
    tried = []
    for bins in range(_MOST_BINS, _FEWEST_BINS - 1, -1):
        cuts = np.linspace(0, _FINE_BINS, bins + 1).round().astype(int)
        tried.append((np.add.reduceat(mass, cuts[:-1]), fine[cuts]))
    return next((each for each in tried if _one_hump(each[0])), tried[0])


def _one_hump(mass: Floats) -> bool:
    rises = np.diff(mass, prepend=0).clip(0)
    after_a_gap = rises[1:][(mass[:-1] < _VISIBLE * mass[1:]) & (mass.cumsum()[:-1] > _VISIBLE)]
    return bool(rises.sum() <= _CLIMB * mass.max() and (after_a_gap < _VISIBLE * mass.max()).all())


def distributions(comparison: Comparison, ax: "Axes | None" = None) -> "Axes":
    """Draw each policy's histogram of delivered reliability, to its own height; exact where its score is.

    Args:
        comparison: What `compare` returned.
        ax: The Axes to draw on; by default, that of a new pyplot figure.

    Returns:
        The Axes.

    Examples:
        >>> ax = rg.plots.distributions(rg.compare("default", ["optimal", "random"]))
    """
    names = policy_names(comparison)
    ax = axes(ax, len(names))
    laws, sampled = [], []
    for name in names:
        reliabilities, probabilities = comparison.distribution(name)
        seen = probabilities > _UNSEEN
        laws.append((reliabilities[seen], probabilities[seen]))
        sampled.append(not comparison[name].exact)
    means = [float(r @ p) for r, p in laws]
    equivalents = np.array([s.certainty_equivalent if s.reliable else np.nan for s in comparison.values()])
    between = span(laws, equivalents[np.isfinite(equivalents)].tolist())
    for row, law in enumerate(laws):
        mass, edges = histogram(law, between)
        ax.axhline(row, color=GREY, linewidth=0.6)
        ax.stairs(row - 0.8 * mass / mass.max(), edges, baseline=row, fill=True, color=COLOURS[4])
    rows = range(len(names))
    marks = ax.plot(means, rows, "o", color=INK, markersize=5, zorder=4)
    labels = ["mean"]
    if (np.abs(means - equivalents) > _ROUNDING).any():
        marks += ax.plot(equivalents, rows, "D", color=COLOURS[5], markersize=6, markeredgecolor="white")
        labels.append("certainty\nequivalent")
    legend(ax, marks, labels)
    some = any(sampled) and not all(sampled)
    notes = ["\n(simulated)" * (some and each) for each in sampled]
    name_ticks(ax.yaxis, [name + note for name, note in zip(shorten(names), notes, strict=True)])
    worst = (
        ""
        if comparison.problem.profile.known
        else f", under the worst {'fixed ' * (comparison.adversary == 'fixed')}profile"
    )
    ax.set(xlabel=f"delivered reliability{worst}", ylim=(len(names) - 0.7, -1))
    ax.set_title(f"{'Simulated d' if all(sampled) else 'D' if some else 'Exact d'}istributions", loc="left")
    ax.spines["left"].set_visible(False)
    ax.grid(axis="x", color=PALE)
    return ax


def allocation_rows(comparison: Comparison) -> int:
    modules = len(comparison.problem.modules)
    return len(comparison) if modules <= len(COLOURS) else min(modules, _MOST_ROWS) + 2


def allocation(comparison: Comparison, ax: "Axes | None" = None) -> "Axes":
    """Draw the expected tests of each module under each policy: bars for a few modules, a table for many.

    Args:
        comparison: What `compare` returned.
        ax: The Axes to draw on; by default, that of a new pyplot figure.

    Returns:
        The Axes.

    Examples:
        >>> ax = rg.plots.allocation(rg.compare("default", ["optimal", "random"]))
    """
    names = policy_names(comparison)
    ax = axes(ax, allocation_rows(comparison))
    tests = np.array([comparison[name].tests_by_module for name in names])
    draw = _bars if tests.shape[1] <= len(COLOURS) else _table
    draw(ax, tests, shorten(names), comparison.problem.names)
    ax.set_title("Expected tests of each module", loc="left")
    return ax


def _count(tests: float) -> str:
    return f"{tests:.1f}" if tests < 99.95 else f"{tests:,.0f}"


def _bars(ax: "Axes", tests: Floats, policies: list[str], modules: Sequence[str]) -> None:
    longest = tests.sum(axis=1).max() or 1.0
    stacks = []
    for widths, ends, colour in zip(tests.T, tests.cumsum(axis=1).T, COLOURS, strict=False):
        bars = ax.barh(range(len(policies)), widths, 0.7, ends - widths, color=colour, edgecolor="white")
        labels = [_count(width) if width > 0.06 * longest else "" for width in widths]
        ax.bar_label(bars, labels, label_type="center", color=ink_on(colour), fontsize="small")
        stacks.append(bars)
    name_ticks(ax.yaxis, policies)
    ax.set(xlabel="tests", xlim=(0, longest), ylim=(len(policies) - 0.45, -0.55))
    ax.spines["left"].set_visible(False)
    legend(ax, stacks, shorten(modules))


def _table(ax: "Axes", tests: Floats, policies: list[str], modules: Sequence[str]) -> None:
    """Beyond `_MOST_ROWS`, the most tested modules, and the sum of the rest in a row with no shade."""
    shown = np.arange(len(modules))
    if len(modules) > _MOST_ROWS:
        shown = np.argsort(-tests.sum(axis=0), kind="stable")[: _MOST_ROWS - 1]
    cells, labels = tests.T[shown], shorten([modules[i] for i in shown.tolist()])
    shades = cells / (cells.max() or 1.0)
    if len(shown) < len(modules):
        cells = np.vstack([cells, np.delete(tests, shown, axis=1).sum(axis=1)])
        shades = np.vstack([shades, np.zeros(len(policies))])
        labels.append(f"the other {len(modules) - len(shown):,}")
    blues = library("colors").LinearSegmentedColormap.from_list("tests", ["white", COLOURS[0]])
    ax.imshow(shades, cmap=blues, vmin=0, vmax=1, aspect="auto", interpolation="none")
    for (row, column), count in np.ndenumerate(cells):
        colour = ink_on(blues(shades[row, column]))
        ax.text(column, row, _count(float(count)), ha="center", va="center", color=colour, fontsize="small")
    slanted = max(map(len, policies)) * len(policies) > 60
    ax.xaxis.tick_top()
    name_ticks(ax.xaxis, policies, **({"rotation": 30, "ha": "left"} if slanted else {}))
    name_ticks(ax.yaxis, labels, fontsize="small")
    ax.spines[:].set_visible(False)
