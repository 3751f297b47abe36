"""The two pictures that only the paper's studies need."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from reliagym.experiments.plots.canvas import COLOURS, INK, PALE, axes
from reliagym.experiments.plots.labels import legend
from reliagym.experiments.plots.outcomes import Law, bin_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def histogram(
    laws: Mapping[float, Law], gamma: float, printed_mean: float, ax: "Axes | None" = None
) -> "Axes":
    """The law at one γ, on scales that fit those at every γ."""
    ax, edges = axes(ax), bin_edges(list(laws.values()))
    masses = {key: np.histogram(r, edges, weights=p)[0] for key, (r, p) in laws.items()}
    ax.stairs(masses[gamma], edges, fill=True, color=COLOURS[4])
    mean = np.dot(*laws[gamma])
    lines = [ax.axvline(mean, color=INK), ax.axvline(printed_mean, color=COLOURS[5], linestyle="--")]
    legend(ax, lines, [f"exact mean, {mean:.4f}", f"printed mean, {printed_mean:.4f}"])
    ax.set(xlabel="delivered reliability", ylabel="probability", ylim=(0, 1.05 * np.max([*masses.values()])))
    ax.set_title(f"Exact distribution under the optimal policy for γ = {gamma}", loc="left")
    return ax


def gaps(
    printed: Mapping[float, float],
    exact: Mapping[float, float],
    printed_robust: float,
    exact_robust: float,
    ax: "Axes | None" = None,
) -> "Axes":
    """What a wrong guess of the profile costs, beside what guarding against every profile costs."""
    ax = axes(ax)
    lines = [
        *ax.plot([*exact], [*exact.values()], "o-", color=COLOURS[0]),
        *ax.plot([*printed], [*printed.values()], "s--", color=COLOURS[1], fillstyle="none"),
        ax.axhline(exact_robust, color=COLOURS[0]),
        ax.axhline(printed_robust, color=COLOURS[1], linestyle="--"),
    ]
    legend(ax, lines, ["one guess, exact", "one guess, printed", "robust, exact", "robust, printed"])
    ax.set(xlabel="assumed usage share of module 1", ylabel="reliability lost, % of the optimum")
    ax.set_title("Planning for the wrong profile", loc="left")
    ax.grid(color=PALE)
    return ax
