"""The best split of the tests that is fixed in advance, as in classical test-resource allocation."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from reliagym.agents.plan.knapsack import best_split
from reliagym.model.belief import beliefs
from reliagym.model.binomial import log_factorials
from reliagym.model.policy import Rule
from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability
from reliagym.model.state import Stage, State
from reliagym.model.utilities import Exponential, Linear
from reliagym.oracle.bounds import closed_forms
from reliagym.oracle.bounds.prices import Frontier, Market
from reliagym.oracle.bounds.stopping import expect_in_logs, price_grid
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
    caps = closed_forms.most_tests(problem)
    tests = _best_of_all(problem, caps) if _listable(problem, caps) else _best_on_average(problem, caps)
    return frozen(tests if problem.delay_cost else _use_up(problem, tests), np.int64)


def _listable(problem: Problem, caps: Ints) -> bool:
    """Whether scoring every split is both needed and cheap."""
    if len(caps) > 16 or (problem.profile.known and isinstance(problem.utility, Linear)):
        return False
    sides = np.maximum(caps, problem.defects) + 1.0
    work = sides.prod() * sides.sum() * (20 if _aversion(problem) >= 600 else 1)
    return sides.prod() <= _LISTED and work <= 10**9 and _law_cells(problem, caps + 1) <= _LISTED


def _law_cells(problem: Problem, lengths: Any) -> float:
    """The work of `_log_laws` for all modules, with this many lengths of run for each."""
    counts = np.array([len(belief.counts) for belief in beliefs(problem)], float)
    return np.inf if problem.hidden_rates else float((lengths * counts * (problem.defects + 1)).sum())


def _aversion(problem: Problem) -> float:
    return 1 / problem.utility.gamma if isinstance(problem.utility, Exponential) else 0.0


def _reliabilities(problem: Problem, i: int) -> Floats:
    return module_reliability(np.arange(problem.defects[i] + 1), problem.detection[i])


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
    scaled_values = problem.profile.on_grid(np.ix_(*(_reliabilities(problem, i) for i in range(len(caps)))))
    if not (aversion := _aversion(problem)):
        scaled_values = problem.utility(scaled_values)
    for i, cap in enumerate(caps):
        laws = _log_laws(problem, i, np.arange(cap + 1))
        scaled_values = expect_in_logs(laws, scaled_values.reshape(laws.shape[1], -1), aversion).T
    scaled_values, splits = scaled_values.reshape(caps + 1), np.indices(tuple(caps + 1), sparse=True)
    periods, spend = sum(splits), sum(n * cost for n, cost in zip(splits, _costs(problem), strict=True))
    if problem.delay_cost:
        scaled_values = (problem.utility(scaled_values) if aversion else scaled_values) - problem.delay_cost * periods
    scaled_values = np.where((periods <= problem.horizon) & (spend <= (problem.budget or 0)), scaled_values, -np.inf)
    return np.array(np.unravel_index(first_best(scaled_values.ravel()), scaled_values.shape))


def _means(problem: Problem, lengths: Ints) -> Floats:
    """Each module's expected reliability after runs of these lengths. Axes: (module, run)."""
    if not problem.hidden:
        columns = problem.defects[:, None], problem.detection[:, None], problem.fixes[:, None]
        return closed_forms.mean_reliability(*columns, lengths)
    means = np.zeros(lengths.shape)
    for row, tests, belief in zip(means, lengths, beliefs(problem), strict=True):
        step = max(1, _LISTED // len(belief.counts))
        for (rate, weight), k in itertools.product(
            zip(belief.rates, belief.rate_weights, strict=True), range(0, len(tests), step)
        ):
            each = closed_forms.mean_reliability(belief.counts[:, None], rate, 1.0, tests[k : k + step])
            row[k : k + step] += weight * (belief.count_weights @ each)
    return means


def _curves(problem: Problem, caps: Ints) -> tuple[Ints, Floats]:
    """Lengths of run, and the reliability that each is worth. Axes: (module, run)."""
    each, aversions = beliefs(problem), _aversion(problem) * problem.profile.nominal
    slowest = np.array([belief.rates[belief.rates > 0].min(initial=1) for belief in each])
    enough = closed_forms.enough_tests(problem.defects, slowest, problem.fixes, 1e-16) + 1
    if aversions.any() and problem.profile.known and not problem.delay_cost:
        # The certainty equivalents of independent modules add up. Bad luck takes more tests to rule out.
        longest = np.minimum(caps, enough + aversions / np.maximum(slowest * problem.fixes, 1e-9)).astype(int)
        if _law_cells(problem, longest.max() + 1) <= 5 * _LISTED:
            lengths = closed_forms.run_lengths(longest, longest.max() + 1)
            equivalents = [
                expect_in_logs(_log_laws(problem, i, tests), _reliabilities(problem, i)[:, None], aversion)[:, 0]
                for i, (tests, aversion) in enumerate(zip(lengths, aversions, strict=True))
            ]
            return lengths, np.array(equivalents)
    longest = np.minimum(caps, enough).astype(int)
    cells = sum(len(belief.counts) * len(belief.rates) for belief in each)
    room = min(_CHOICES // len(caps), 10 * _CHOICES // cells)
    lengths = closed_forms.run_lengths(longest, min(longest.max() + 1, max(room, 64)))
    return lengths, _means(problem, lengths)


def _frontier(lengths: Ints, means: Floats) -> Frontier:
    top = ((means - means[:, :1]) / np.maximum(lengths, 1)).max(axis=1)
    grid = price_grid(top * (1 + 1e-9), 96)
    values, width = np.empty(grid.shape), lengths.shape[1]
    for k in reversed(range(grid.shape[1])):  # as the price rises, the best run gets no longer
        net = means[:, :width] - grid[:, k, None] * lengths[:, :width]
        best = net.argmax(axis=1)
        values[:, k], width = net[np.arange(len(net)), best], int(best.max()) + 1
    return Frontier(grid, values)


def _best_on_average(problem: Problem, caps: Ints) -> Ints:
    """A knapsack on what each run is worth, repeated with the shares moved towards the worst profile."""
    m, profile, budget = len(caps), problem.profile, problem.budget or 0
    lengths, means = _curves(problem, caps)
    market = Market(problem, _frontier(lengths, means))
    point, tried = market.search(), []
    for k in range(1 if profile.known else min(max(3000 // m, 2), 16)):
        money = point.scarcity * point.blend * problem.horizon / max(budget, 1)
        gains = point.profile[:, None] * means - point.delay * lengths
        prices = point.scarcity * (1 - point.blend), money
        tests = best_split(lengths, gains, _costs(problem), problem.horizon, budget, prices)
        r = means[np.arange(m), (lengths < tests[:, None]).sum(axis=1)]
        delivered = float(profile.reliability(r))
        tried.append((problem.utility(delivered) - problem.delay_cost * tests.sum(), delivered, tests))
        point = market.settle(point.profile + (profile.worst(r) - point.profile) / (k + 4), 10)
    return max(tried, key=lambda entry: entry[:2])[2]


def _use_up(problem: Problem, tests: Ints) -> Ints:
    """One more test never hurts, so spend what is left of the horizon and the budget."""
    tests, costs = tests.copy(), _costs(problem)
    for i in np.argsort(-tests, kind="stable"):
        periods, money = problem.horizon - tests.sum(), (problem.budget or 0) - tests @ costs
        if not periods or money < costs.min():
            break
        tests[i] += min(periods, money // costs[i]) if costs[i] else periods
    return tests
