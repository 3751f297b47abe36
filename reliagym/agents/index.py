"""The index policy: test the module whose break-even price is highest.

The relaxation behind the bound says what a module's reliability is worth and how scarce the budget is. That
is all but optimal for many modules. With few, it matters which runs of tests fit into the horizon together,
so a short search tries variations.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from reliagym.agents.break_even import BreakEven, break_even
from reliagym.agents.priority import PriorityRule
from reliagym.agents.rehearsal import Rehearsal
from reliagym.model.belief import expected_reliability
from reliagym.model.problem import Problem
from reliagym.model.profiles import Interval
from reliagym.model.state import State
from reliagym.model.utilities import Linear
from reliagym.oracle.forward import push
from reliagym.oracle.grid import Grid
from reliagym.oracle.relaxation import relax
from reliagym.oracle.stopping import Payoff
from reliagym.support.arrays import Bools, Floats, Ints

_FEW = 12  # modules, up to which variations are tried
_EXACT_WORK = 3e7  # of scoring one variation exactly
_REHEARSED_CELLS = 500_000  # episodes × periods × modules, of scoring one by sampling


@dataclass(frozen=True)
class Terms:
    """A module's priority is `favour` · (break-even price − delay) / load."""

    prices: BreakEven
    delay: float  # the delay cost, in reliability
    load: Floats  # what a test takes from the horizon and the budget
    favour: Floats
    opens: Ints  # before this period, the module is tested only if no other is worth testing
    haste: float = 1.0  # scales the delay cost


class Ranking(PriorityRule):
    def __init__(self, problem: Problem, terms: Terms) -> None:
        super().__init__(problem)
        self.terms, ladder = terms, terms.prices.ladder
        self._steps = np.unique(np.append(problem.horizon + 1 - ladder, terms.opens))
        self._rung = np.maximum(np.searchsorted(ladder, np.arange(ladder[-1] + 1), side="right") - 1, 0)
        self._sums = np.unique(np.outer(np.unique(problem.costs), ladder))
        if not problem.delay_cost:
            self.release_floor = -1.0
        elif isinstance(problem.utility, Linear) or len(problem.modules) > _FEW:
            self.release_floor = 0.0

    def phase(self, period: Ints, budget: Ints) -> Ints:
        phase = np.searchsorted(self._steps, period, side="right")
        if self.problem.budget is None:
            return phase
        return phase + np.searchsorted(self._sums, budget, side="right") * (len(self._steps) + 1)

    def break_even(self, state: State, rows: Ints, modules: Ints) -> Floats:
        problem = self.problem
        tests = np.minimum(problem.horizon - state.period, len(self._rung) - 1)[rows]
        if problem.budget is not None:
            costs = problem.costs[modules]
            tests = np.where(costs, np.minimum(tests, state.budget[rows] // np.maximum(costs, 1)), tests)
        return self.terms.prices(state, rows, modules, self._rung[tests])

    def priority(self, state: State, rows: Ints, modules: Ints) -> Floats:
        terms = self.terms
        surplus = self.break_even(state, rows, modules) - terms.haste * terms.delay
        surplus *= (terms.favour / terms.load)[modules]
        if terms.opens.any():
            surplus[state.period[rows] < terms.opens[modules]] *= 1e-6
        return surplus

    def releases(self, state: State, best: Floats) -> Bools:
        if self.release_floor is not None:
            return best <= self.release_floor
        problem, utility = self.problem, self.problem.utility
        # With few modules, the utility's slope at the end differs much from one episode to the next.
        rows, modules = np.indices(state.left.shape).reshape(2, -1)
        prices = self.break_even(state, rows, modules).reshape(state.left.shape)
        price = (prices * problem.allowed(state.budget)[:, :-1]).max(axis=1)
        now = problem.profile.reliability(expected_reliability(problem, state))
        return utility(now + price) - utility(now) <= self.terms.haste * problem.delay_cost


class Index(Ranking):
    """Tests the module with the highest break-even price for going on testing it."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, _terms(problem))


@lru_cache(maxsize=8)
def _terms(problem: Problem) -> Terms:
    relaxed, m = relax(problem)[1], len(problem.modules)
    aversion = max(problem.utility.aversion(float(relaxed.profile @ relaxed.reliabilities)), 0.0)
    weights = 0.999 * relaxed.profile + 0.001 * problem.profile.nominal  # so that no module in use is ignored
    payoff = Payoff(weights, weights, aversion=aversion if aversion > 1e-6 else 0.0)
    if isinstance(problem.profile, Interval) and not problem.profile.known:
        payoff = _kinked(problem, payoff, _best_level(problem, payoff))
    terms = Terms(break_even(problem, payoff), relaxed.delay, relaxed.load, np.ones(m), np.zeros(m, int))
    score = _judge(problem, payoff.aversion) if m <= _FEW else None
    if score is None:
        return terms
    best = score(Ranking(problem, terms))
    for vary in _variations(problem, payoff, weights):
        trial = vary(terms)
        gains = (scores := score(Ranking(problem, trial))) - best
        if gains.mean() > gains.std() / np.sqrt(len(gains)) + 1e-12 * abs(best.mean()):
            terms, best = trial, scores
    return terms


def _kinked(problem: Problem, payoff: Payoff, level: float, reach: float = 1.0) -> Payoff:
    """The worst profile gives modules below some reliability their upper share, and the rest their lower."""
    lower, upper = (reach * end + (1 - reach) * problem.profile.nominal for end in problem.profile.box)
    return replace(payoff, steep=upper, gentle=np.maximum(lower, 0.01 * upper), level=level)


def _best_level(problem: Problem, payoff: Payoff) -> float:
    """The level ν that maximises the relaxed value of ν + Σ min(lower · (r − ν), upper · (r − ν))."""
    relaxation, relaxed = relax(problem)
    grid = (relaxed.scarcity or 0.1 / problem.horizon) * np.geomspace(0.6, 1.6, 9)
    prices = relaxed.delay + relaxed.load[:, None] * grid

    @cache
    def value(level: float) -> float:
        kinked = replace(_kinked(problem, payoff, level), aversion=0.0)
        worths = relaxation(kinked, prices).sum(axis=0) + grid * problem.horizon
        return float(worths.min()) + level * (1 - kinked.steep.sum())

    best = 0.5
    for step in (0.25, 0.125, 0.06, 0.03)[: 4 if relaxation.work < 10**8 else 1]:
        best = max((best, best - step, best + step), key=value)
    return best


def _judge(problem: Problem, aversion: float) -> Callable[[Ranking], Floats] | None:
    """Scores for a rule: one exact certainty equivalent, or sampled returns. None if neither is cheap."""
    m, horizon = len(problem.modules), problem.horizon
    if horizon > 300:
        return None
    if np.log(problem.defects + 1.0).sum() < np.log(_EXACT_WORK) and not problem.hidden_rates:
        # Stages are counted from above here, since listing them can take longer than the whole search.
        stages = math.comb(horizon + m, m) if problem.hidden or problem.budget is not None else horizon
        stages = stages if problem.hidden else min(stages, horizon * ((problem.budget or 0) + 1))
        if stages <= 600 and Grid(problem).work <= _EXACT_WORK:
            return lambda rule: np.array(push(problem, rule).worth()[1:])
    if aversion > 20 * np.sqrt(m) or problem.hidden_rates or problem.defects.max() > 500:
        return None  # samples would miss the outcomes that count, or each would be dear
    return Rehearsal(problem, _REHEARSED_CELLS // (horizon * m)).returns


def _variations(problem: Problem, first: Payoff, weights: Floats) -> Iterator[Callable[[Terms], Terms]]:
    """Changes to try in turn, each on the best terms so far."""
    m, horizon = len(problem.modules), problem.horizon

    def change(**fields: Any) -> Callable[[Terms], Terms]:
        return lambda terms: replace(terms, **fields)

    def repay(payoff: Callable[[Payoff], Payoff]) -> Callable[[Terms], Terms]:
        return lambda terms: replace(terms, prices=break_even(problem, payoff(terms.prices.payoff)))

    def edit(field: str, where: Any, value: float) -> Callable[[Terms], Terms]:
        return lambda terms: replace(terms, **{field: np.where(where, value, getattr(terms, field))})

    if not problem.profile.known:
        yield repay(partial(replace, steep=weights, gentle=weights))
        for level in (0.1, 0.25, 0.4, 0.55, 0.7, 0.85):
            yield repay(partial(_kinked, problem, level=level))
        yield repay(lambda payoff: _kinked(problem, payoff, min(payoff.level, 0.85), reach=0.5))
    if first.aversion or not problem.profile.known:  # a worst case is concave too
        for aversion in (first.aversion / 2, 2 * first.aversion + 1.5):
            yield repay(partial(replace, aversion=aversion))
    if problem.budget is not None:
        for blend in (0.0, 0.3, 0.7, 0.99):
            yield change(load=1 - blend + blend * problem.costs * horizon / max(problem.budget, 1))
    if problem.delay_cost:
        for haste in (0.6, 0.8, 1.25):
            yield change(haste=haste)
    modules = np.eye(m, dtype=bool) if m > 1 else []
    for module in modules:
        yield change(opens=np.where(module, 0, 3))
    for module in modules:
        yield edit("opens", module, horizon // 2)
    for module in modules:
        for favour in (0.85, 1.18):
            yield edit("favour", module, favour)
