"""A proven upper bound on what any policy can reach. docs/large-systems.md gives the argument."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reliagym.model.loading import ProblemLike, load_problem
from reliagym.model.problem import Problem
from reliagym.model.utilities import Exponential
from reliagym.oracle.prices import Envelope
from reliagym.oracle.relaxation import relax
from reliagym.oracle.stopping import Payoff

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
    utility, prices = problem.utility, relax(problem)[1]
    sure = prices.ceiling
    if isinstance(utility, Exponential):
        sure = min(sure, _averse_ceiling(problem, 1 / utility.gamma))
    sure = min(sure * (1 + _ROUNDING), 1.0)
    if utility.concave:
        value = float(utility(sure))
    else:
        value = float(Envelope(utility)(sure))
        sure = 1.0 if value >= utility(1.0) else float(utility.inverse(value))
    if (hurried := prices.value + _ROUNDING * abs(prices.value)) < value and problem.delay_cost:
        value, sure = hurried, float(utility.inverse(hurried))
    return Bound(value, sure)


def _averse_ceiling(problem: Problem, aversion: float) -> float:
    """The certainty equivalents of independent modules add up, so the split needs no Jensen's inequality."""
    relaxation, prices = relax(problem)
    payoff = Payoff(prices.profile, prices.profile, aversion=aversion)
    limit = (1 - prices.blend) * problem.horizon + prices.blend * problem.horizon * bool(problem.budget)
    # This value is not convex in the price, so the search is on ever finer grids.
    scale = prices.delay + prices.scarcity or 1 / problem.horizon
    grid, best = scale * np.append(0, np.geomspace(1e-5, 3, 15)), np.inf
    for _ in range(4):
        values = relaxation(payoff, prices.load[:, None] * grid).sum(axis=0) + grid * limit
        k = int(values.argmin())
        best = min(best, float(values[k]))
        grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 12)
    return best + _ROUNDING / max(aversion, 1.0)
