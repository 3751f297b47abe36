"""How an agent's regret falls as it trains."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from reliagym.model import checks
from reliagym.plots.canvas import COLOURS, PALE, axes, library
from reliagym.plots.labels import legend, shorten
from reliagym.support.arrays import Floats
from reliagym.support.errors import ProblemError, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":", "-.")
_COLOURS = COLOURS[:-1]  # a yellow line is lost on white
_NEGLIGIBLE = 1e-6  # the axis is linear below this at least, so that a regret of 0 has a place
_MARGIN = 1.6  # the factor by which the axis passes the curves; over √2.5, so that it always has a tick
_MOST_MARKERS = 30

Curve = Sequence[Mapping[str, float | None]]
Curves = Mapping[str, Curve | Sequence[Curve]]


def regret_curves(curves: Curves, ax: "Axes | None" = None) -> "Axes":
    """Draw regret against training steps, on a logarithmic scale.

    Args:
        curves: For each label, one curve or a list of them, one per seed. A curve is a list of dicts with `steps`
            and `regret`, such as `RegretCallback.curve`. Seeds are drawn as their median, in a band from best to worst.
        ax: The Axes to draw on; by default, that of a new pyplot figure.

    Returns:
        The Axes.

    Examples:
        >>> ax = rg.plots.regret_curves({"mine": [{"steps": 0, "regret": 0.1}, {"steps": 500, "regret": 0.002}]})
    """
    if not isinstance(curves, Mapping) or not curves:
        raise ProblemError(f"curves must map at least one label to a curve, not {show(curves)}")
    groups = [_seeds(f"curves[{show(label)}]", each) for label, each in curves.items()]
    ax = axes(ax)
    lines = []
    for k, (steps, regrets) in enumerate(groups):
        colour, dashes = _COLOURS[k % len(_COLOURS)], _DASHES[k // len(_COLOURS) % len(_DASHES)]
        marker = "osD^vP"[k % 6] if len(steps) <= _MOST_MARKERS else ""
        middle = np.nanmedian(regrets, axis=0) if len(steps) else steps
        lines += ax.plot(steps, middle, color=colour, linestyle=dashes, marker=marker, markersize=4)
        if len(regrets) > 1:
            low, high = np.nanmin(regrets, axis=0), np.nanmax(regrets, axis=0)
            ax.fill_between(steps, low, high, color=colour, alpha=0.18, linewidth=0)
    _scale(ax, np.concatenate([regrets[np.isfinite(regrets)] for _, regrets in groups]))
    ax.xaxis.set_major_formatter(library("ticker").EngFormatter(sep=""))
    ax.set(xlabel="training steps", ylabel="regret (certainty equivalent)")
    ax.set_title("Regret during training", loc="left")
    ax.grid(color=PALE)
    seeds = max(len(regrets) for _, regrets in groups)
    legend(ax, lines, shorten(list(curves)), "median and range\nover seeds" if seeds > 1 else None)
    return ax


def _scale(ax: "Axes", regrets: Floats) -> None:
    """Logarithmic and no taller than the curves. Only if they reach 0 does the axis, by a linear stretch."""
    if len(regrets) and regrets.min() > _NEGLIGIBLE:
        low, high = regrets.min() / _MARGIN, regrets.max() * _MARGIN
        ax.set(yscale="log", ylim=(low, high))
        ax.yaxis.set_major_locator(library("ticker").LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        ax.yaxis.set_minor_locator(library("ticker").NullLocator())
    else:
        smallest = np.abs(regrets[np.abs(regrets) > _NEGLIGIBLE]).min(initial=0.1)
        linear = 10 ** np.ceil(np.log10(smallest))
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
        ax.set_ylim(_MARGIN * regrets.min(initial=0) - 0.1 * linear, max(_MARGIN * regrets.max(initial=0), linear))
    ax.yaxis.set_major_formatter(lambda y, _: np.format_float_positional(y, 8, trim="-"))


def _seeds(field: str, given: object) -> tuple[Floats, Floats]:
    """The steps, and the (seeds, steps) regrets: interpolated, and NaN outside a seed's own span."""
    entries = checks.items(field, given)
    curves = [_curve(field, each) for each in ([entries] if isinstance(entries[0], Mapping) else entries)]
    steps = np.unique(np.concatenate([x for x, _ in curves]))
    rows = [np.interp(steps, x, y, np.nan, np.nan) for x, y in curves if len(x)]
    return steps, np.array(rows) if rows else np.empty((1, 0))


def _curve(field: str, curve: object) -> Floats:
    points = []
    for point in checks.items(field, curve):
        if not isinstance(point, Mapping) or not {"steps", "regret"} <= point.keys():
            raise ProblemError(f"each point of {field} needs the keys steps and regret, not {show(point)}")
        regret = point["regret"]
        if regret is not None and regret == regret:  # None or NaN: sampling could not tell it
            points.append([checks.number(f"{field}: {key}", point[key]) for key in ("steps", "regret")])
    return np.array(sorted(points)).reshape(-1, 2).T
