"""What caution costs: the mean of delivered reliability against its spread, as the risk tolerance varies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reliagym.experiments.plots.canvas import COLOURS, PALE, axes, library
from reliagym.experiments.scoring import outcome
from reliagym.model import checks
from reliagym.model.loading import ProblemLike, load_problem
from reliagym.oracle.grid import fits
from reliagym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GAMMAS = (0.001, 0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.3, 1.0)
_LEAST_SPAN = 0.004  # of an axis, so that rounding is not blown up into a trend
_APART = 0.08  # of the picture; points that are closer share a label


def risk_tradeoff(
    problem: ProblemLike,
    gammas: Sequence[float] = GAMMAS,
    *,
    policy: str | None = None,
    ax: "Axes | None" = None,
    **settings: Any,
) -> "Axes":
    """One point for each γ, from the policy made for the exponential utility with that risk tolerance.

    `policy` is "optimal" where the problem can be solved exactly, and else "index". `settings` are the
    `method`, `episodes` and `seed` of `evaluate`.
    """
    library("figure")
    checks.table("risk_tradeoff", settings, [], ["method", "episodes", "seed"])
    problem, gammas = load_problem(problem), sorted(set(checks.numbers("gammas", gammas)))
    variants = [load_problem(problem, gamma=gamma) for gamma in gammas]
    if policy is None:
        policy = "optimal" if all(map(fits, variants)) else "index"
    checks.choice("policy", policy, ["optimal", "index", "plan", "myopic"])  # those that heed the utility
    points, exact = np.empty((len(gammas), 2)), True
    for k, variant in enumerate(variants):
        end = outcome(variant, policy, **settings)
        _, mean, variance = end.summary()
        points[k], exact = (np.sqrt(variance), mean), exact and end.exact

    ax = axes(ax)
    ax.plot(*points.T, "o-", color=COLOURS[0])
    middle, span = (
        (points.max(axis=0) + points.min(axis=0)) / 2,
        np.maximum(np.ptp(points, axis=0), _LEAST_SPAN),
    )
    low, high = middle - (0.62, 0.62) * span, middle + (0.85, 0.62) * span
    for group in _groups((points - middle) / span):
        text = "γ = " + " to ".join(f"{gammas[k]:g}" for k in sorted({group[0], group[-1]}))
        place = tuple(points[group[points[group, 0].argmax()]])
        ax.annotate(text, place, xytext=(7, -3), textcoords="offset points", va="top", fontsize="small")
    ax.set(xlabel="standard deviation of delivered reliability", ylabel="mean delivered reliability")
    ax.set(xlim=(max(low[0], -0.05 * span[0]), high[0]), ylim=(low[1], high[1]))
    ax.ticklabel_format(useOffset=False)
    ax.set_title(
        f"The {policy} policy as the risk tolerance γ varies{'' if exact else ' (simulated)'}", loc="left"
    )
    ax.grid(color=PALE)
    return ax


def _groups(places: Floats) -> list[list[int]]:
    groups = [[0]]
    for k in range(1, len(places)):
        if np.abs(places[k] - places[groups[-1][0]]).max() < _APART:
            groups[-1].append(k)
        else:
            groups.append([k])
    return groups
