"""The pictures that only the paper's studies need."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from reliagym.model.problem import Problem
from reliagym.plots import outcomes
from reliagym.plots.canvas import COLOURS, INK, PALE, axes
from reliagym.plots.labels import legend
from reliagym.plots.maps import policy_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def switch(problem: Problem, period: int, states: Sequence[tuple[int, int]], ax: "Axes | None" = None) -> "Axes":
    """The optimal policy, with a dot on each of the states between which it is said to switch."""
    ax = policy_map(problem, period=period, ax=ax)
    ax.plot(*np.transpose(states), "o", color="white", markeredgecolor=INK)
    ax.annotate(" and ".join(map(str, states)), states[-1], xytext=(8, 0), textcoords="offset points", va="center")
    shares = tuple(problem.profile.nominal.tolist())
    ax.set_title(f"The best test at period {period} of {problem.horizon} if p = {shares}", loc="left")
    return ax


def histogram(
    laws: Mapping[float, outcomes.Law], gamma: float, printed_mean: float, ax: "Axes | None" = None
) -> "Axes":
    """The law at one γ, on a range of reliability that fits those at every γ."""
    ax, between = axes(ax), outcomes.span(list(laws.values()))
    ax.stairs(*outcomes.histogram(laws[gamma], between), fill=True, color=COLOURS[4])
    mean = np.dot(*laws[gamma])
    lines = [ax.axvline(mean, color=INK), ax.axvline(printed_mean, color=COLOURS[5], linestyle="--")]
    legend(ax, lines, [f"exact mean, {mean:.4f}", f"printed mean, {printed_mean:.4f}"])
    ax.set(xlabel="delivered reliability", ylabel="probability")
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
