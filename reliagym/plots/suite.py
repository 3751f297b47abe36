"""How algorithms fare as the suite's problems grow harder along each of its axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from reliagym.inputs.presets import SUITE, preset
from reliagym.plots.canvas import COLOURS, PALE, library
from reliagym.plots.labels import literal, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scores = Mapping[str, Mapping[str, Sequence[float | None]]]  # by algorithm and the suite's name, each seed's score

_TITLES = {
    "horizon": "horizon (periods)",
    "modules": "modules",
    "risk": "risk aversion (1/γ)",
    "uncertainty": "uncertainty of usage (±%)",
}
_GREYS = ("#333333", "#777777", "#AAAAAA")  # ours stay in the background
_MARKERS = "osD^vP"
_TICKS = (-10, -2, 0, 0.7, 0.9, 0.97, 0.99, 0.997, 1)
_FINE = 0.002  # within this of 1 the scale is linear, so that the optimum has a place
_SPREAD = 0.3  # of the space between two problems, over which the algorithms stand side by side


def suite_scores(own: Scores, reference: Scores, figure: "Figure | None" = None) -> "Figure":
    """A panel for each axis, with each algorithm's median and range over its seeds; the user's are in colour."""
    figure = library("pyplot").figure() if figure is None else figure
    figure.set_size_inches(10, 3.9)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(1, len(_TITLES), sharey=True)
    colours = COLOURS[:-1]  # a yellow line is lost on white
    styles = [{"color": colours[k % len(colours)], "linewidth": 2, "zorder": 3} for k in range(len(own))]
    styles += [{"color": _GREYS[k % len(_GREYS)], "linewidth": 1, "linestyle": "--"} for k in range(len(reference))]
    series = [*own.values(), *reference.values()]
    for ax, (axis, title) in zip(panels, _TITLES.items(), strict=True):
        levels = _levels(axis)
        for k, (scores, style) in enumerate(zip(series, styles, strict=True)):
            places = np.arange(len(levels)) + _SPREAD * ((k + 0.5) / len(series) - 0.5)
            _draw(
                ax, places, [scores.get(name, ()) for name in levels], style | {"marker": _MARKERS[k % len(_MARKERS)]}
            )
        ax.set_xticks(range(len(levels)), map(str, levels.values()))
        ax.set(xlabel=title, xlim=(-0.4, len(levels) - 0.6))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color=PALE)
        ax.set_axisbelow(True)
    _stretch(panels[0])
    figure.suptitle("Scores on the suite: median and range over seeds", x=0.01, ha="left")
    labels = shorten([*own, *reference])
    key = figure.legend(
        panels[0].lines, ["label"] * len(labels), loc="outside lower center", ncols=min(len(labels), 5), frameon=False
    )
    for text, label in zip(key.get_texts(), labels, strict=True):  # matplotlib would drop one that starts with _
        text.set(text=label, **literal(label))
    return figure


def _stretch(ax: "Axes") -> None:
    """Good algorithms differ only near 1, so the scale is that of the logarithm of the shortfall."""
    lowest = min(ax.dataLim.ymin, _TICKS[-3])
    ax.set_yscale("function", functions=(lambda y: np.arcsinh((y - 1) / _FINE), lambda z: 1 + _FINE * np.sinh(z)))
    ax.set_yticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
    ax.set(ylim=(1 - 1.3 * (1 - lowest), 1 + _FINE / 3), ylabel="normalized score (stretched near 1)")


def _levels(axis: str) -> dict[str, int]:
    """The suite's problems along this axis, from `base`, each with its place on it."""
    base = preset("base")
    start = {"horizon": base.horizon, "modules": len(base.modules)}.get(axis, 0)
    return {"base": start} | {name: int(name.rpartition("-")[2]) for name in SUITE if name.startswith(f"{axis}-")}


def _draw(ax: "Axes", places: np.ndarray, seeds: list[Sequence[float | None]], style: dict) -> None:
    scored = ([x for x in each if x is not None] or [np.nan] for each in seeds)
    low, middle, high = np.transpose([np.quantile(each, [0, 0.5, 1]) for each in scored])
    ax.plot(places, middle, markersize=4, **style)
    ax.vlines(places, low, high, color=style["color"], linewidth=1, alpha=0.6)
