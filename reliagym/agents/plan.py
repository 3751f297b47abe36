"""The best split of the tests that is fixed in advance, as in classical test-resource allocation."""

import itertools
import math
from functools import lru_cache

import numpy as np

from reliagym.agents.knapsack import best_split
from reliagym.model.belief import beliefs
from reliagym.model.binomial import log_factorials
from reliagym.model.policy import Rule
from reliagym.model.problem import Problem, module_reliability
from reliagym.model.state import Stage, State
from reliagym.model.utilities import Exponential, Linear
from reliagym.oracle import runs
from reliagym.oracle.prices import Frontier, Market
from reliagym.oracle.stopping import expect, price_grid
from reliagym.support.arrays import Floats, Ints, first_best, frozen, log, log_sum_exp

_CHOICES = 10**7  # modules × lengths of run
_LISTED = 4 * 10**6  # entries of a table over all splits, or over all counts of defects


class Plan(Rule):
    """Runs `tests[i]` tests of module i, one module after another, whatever they find. Then it releases."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.tests = _split(problem)
        self._ends = np.cumsum(self.tests)

    def act(self, state: State) -> Ints:
        return self._action(state.period)

    def _action(self, period: Ints) -> Ints:
        return np.minimum(np.searchsorted(self._ends, period, side="right"), self.problem.n_actions - 1)

    def table(self, stage: Stage) -> Ints:
        action = self._action(np.array(stage.period))
        return np.broadcast_to(np.uint8(action), tuple(self.problem.defects + 1))


@lru_cache(maxsize=16)
def _split(problem: Problem) -> Ints:
    caps = runs.most_tests(problem)
    sides = np.maximum(caps, problem.defects) + 1.0
    separable = problem.profile.known and isinstance(problem.utility, Linear)
    listable = np.log(sides).sum() <= math.log(_LISTED) and (sides**3).sum() <= 30 * _LISTED
    listable = listable and len(caps) <= 16 and not (separable or problem.hidden_rates)
    tests = _best_of_all(problem, caps) if listable else _best_on_average(problem, caps)
    return frozen(tests if problem.delay_cost else _use_up(problem, tests), np.int64)


def _costs(problem: Problem) -> Ints:
    return problem.costs * (problem.budget is not None)


def _log_laws(problem: Problem, i: int, lengths: Ints) -> Floats:
    """[length, defects left]: the log chance after a run of each length."""
    belief, lasting = (
        beliefs(problem)[i],
        module_reliability(lengths, problem.detection[i] * problem.fixes[i]),
    )
    left, counts = np.arange(problem.defects[i] + 1), belief.counts[:, None]
    factorials = log_factorials(problem.defects[i])
    gone = np.maximum(counts - left, 0)
    ways = factorials[counts] - factorials[left] - factorials[gone] + log(belief.count_weights)[:, None]
    stays, goes = (np.maximum(log(x), -1e6)[:, None, None] for x in (lasting, 1 - lasting))
    return log_sum_exp(np.where(left <= counts, ways, -np.inf) + stays * left + goes * gone, axis=1)


def _best_of_all(problem: Problem, caps: Ints) -> Ints:
    """The modules end independently, so one contraction for each gives the value of every split."""
    axes = [
        module_reliability(np.arange(x + 1), rate)
        for x, rate in zip(problem.defects, problem.detection, strict=True)
    ]
    worths, aversion = problem.profile.on_grid(np.ix_(*axes)), 0.0
    if isinstance(problem.utility, Exponential):
        aversion = 1 / problem.utility.gamma
    else:
        worths = problem.utility(worths)
    for i, cap in enumerate(caps):
        laws = np.exp(_log_laws(problem, i, np.arange(cap + 1)))
        worths = expect(laws, worths.reshape(laws.shape[1], -1), aversion).T
    worths, splits = worths.reshape(caps + 1), np.indices(tuple(caps + 1), sparse=True)
    periods, spend = sum(splits), sum(n * cost for n, cost in zip(splits, _costs(problem), strict=True))
    if problem.delay_cost:
        worths = (problem.utility(worths) if aversion else worths) - problem.delay_cost * periods
    worths = np.where((periods <= problem.horizon) & (spend <= (problem.budget or 0)), worths, -np.inf)
    return np.array(np.unravel_index(first_best(worths.ravel()), worths.shape))


def _means(problem: Problem, lengths: Ints) -> Floats:
    """Each module's expected reliability after runs of these lengths. Axes: (module, run)."""
    if not problem.hidden:
        columns = problem.defects[:, None], problem.detection[:, None], problem.fixes[:, None]
        return runs.mean_reliability(*columns, lengths)
    means = np.zeros(lengths.shape)
    for row, tests, belief in zip(means, lengths, beliefs(problem), strict=True):
        step = max(1, _LISTED // len(belief.counts))
        for (rate, weight), k in itertools.product(
            zip(belief.rates, belief.rate_weights, strict=True), range(0, len(tests), step)
        ):
            each = runs.mean_reliability(belief.counts[:, None], rate, 1.0, tests[k : k + step])
            row[k : k + step] += weight * (belief.count_weights @ each)
    return means


def _best_on_average(problem: Problem, caps: Ints) -> Ints:
    """The split that is best if every module ends at its expected reliability."""
    m, costs, profile = len(caps), _costs(problem), problem.profile
    slowest = np.array([belief.rates[belief.rates > 0].min(initial=1) for belief in beliefs(problem)])
    longest = np.minimum(caps, runs.enough_tests(problem.defects, slowest, problem.fixes, 1e-16) + 1)
    cells = sum(len(belief.counts) * len(belief.rates) for belief in beliefs(problem))
    lengths = runs.run_lengths(
        longest, int(min(longest.max() + 1, max(_CHOICES * (1 + 9 * problem.hidden) // cells, 64)))
    )
    means = _means(problem, lengths)

    top = ((means - means[:, :1]) / np.maximum(lengths, 1)).max(axis=1)
    grid = price_grid(top * (1 + 1e-9), 96)
    values = np.stack([(means - price[:, None] * lengths).max(axis=1) for price in grid.T], axis=1)
    market = Market(problem, Frontier(grid, values))
    point = market.search(200)
    weights, best = point.profile, (-np.inf, -np.inf, np.zeros(m, int))
    for k in range(12):
        money = point.scarcity * point.blend * problem.horizon / max(problem.budget or 1, 1)
        gains = weights[:, None] * means - point.delay * lengths
        prices = point.scarcity * (1 - point.blend), money
        tests = best_split(lengths, gains, costs, problem.horizon, problem.budget or 0, prices)
        r = means[np.arange(m), (lengths < tests[:, None]).sum(axis=1)]
        delivered = profile.reliability(r)
        value = problem.utility(delivered) - problem.delay_cost * tests.sum()
        best = max(best, (value, delivered, tests), key=lambda entry: entry[:2])
        if profile.known:
            break
        weights = weights + (profile.worst(r) - weights) / (k + 4)
        point = market.settle(weights, 10)
    return best[2]


def _use_up(problem: Problem, tests: Ints) -> Ints:
    """One more test never hurts, so spend what is left of the horizon and the budget."""
    tests, costs = tests.copy(), _costs(problem)
    for i in np.argsort(-tests, kind="stable"):
        periods, money = problem.horizon - tests.sum(), (problem.budget or 0) - tests @ costs
        if not periods or money < costs.min():
            break
        tests[i] += min(periods, money // costs[i]) if costs[i] else periods
    return tests
