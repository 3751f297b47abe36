"""A proven upper bound on what any policy can reach. docs/large-systems.md gives the argument."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model.problem import Problem
from reliagym.model.profiles import Interval
from reliagym.model.utilities import Exponential, Utility
from reliagym.oracle.bounds.levels import level_bound
from reliagym.oracle.bounds.prices import best_release, concave_cover
from reliagym.oracle.bounds.relaxation import relax
from reliagym.oracle.bounds.stopping import Payoff

_ROUNDING = 1e-12  # added, so that a bound that is tight does not round to below the optimum


@dataclass(frozen=True)
class Bound:
    """No policy has a higher expected return, or a higher certainty equivalent."""

    value: float
    certainty_equivalent: float


def bound(problem: ProblemLike) -> Bound:
    """An upper bound on the optimum of a problem of any size, by Lagrangian relaxation."""
    return _bound(load_problem(problem))


@lru_cache(maxsize=64)
def _bound(problem: Problem) -> Bound:
    utility, (relaxation, prices) = problem.utility, relax(problem)
    cover, sure, hurried = concave_cover(utility), prices.ceiling, prices.value
    uncertain = isinstance(problem.profile, Interval) and not problem.profile.known
    tabled = not problem.hidden and relaxation.told.all()
    if uncertain and tabled and (base := level_bound(problem)) < 1:
        sure = min(sure, base + prices.delay * problem.horizon)
        hurried = min(hurried, best_release(problem, cover, base, prices.delay))
    if isinstance(utility, Exponential):
        sure = min(sure, _averse_ceiling(problem, 1 / utility.gamma))
    sure = min(sure * (1 + _ROUNDING), 1.0)
    value, hurried = float(cover(sure)), hurried + _ROUNDING * abs(hurried)
    if problem.delay_cost and hurried < value:
        return Bound(hurried, _equivalent(utility, hurried))
    return Bound(value, sure if utility.concave else _equivalent(utility, value))


def _equivalent(utility: Utility, value: float) -> float:
    return 1.0 if value >= utility(1.0) else float(utility.inverse(value))


def _averse_ceiling(problem: Problem, aversion: float) -> float:
    """The certainty equivalents of independent modules add up, so the split needs no Jensen's inequality."""
    relaxation, prices = relax(problem)
    payoff = Payoff(prices.profile, prices.profile, aversion=aversion)
    # This value is not convex in the price, so the search is on ever finer grids.
    scale = prices.delay + prices.scarcity or 1 / problem.horizon
    grid, best = scale * np.append(0, np.geomspace(1e-5, 3, 15)), np.inf
    for _ in range(4):
        values = relaxation(payoff, prices.load[:, None] * grid).sum(axis=0) + grid * prices.room
        k = int(values.argmin())
        best = min(best, float(values[k]))
        grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 12)
    return best + _ROUNDING / max(aversion, 1.0)
