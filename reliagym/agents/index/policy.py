"""The index policy: test the module whose break-even price is highest.

The relaxation behind the bound says what a module's reliability is worth and how scarce the budget is. That
is all but optimal for many modules. With few, it matters which runs of tests fit into the horizon together,
so a short search tries variations.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from reliagym.agents.index.break_even import BreakEven, break_even
from reliagym.agents.index.rehearsal import Rehearsal
from reliagym.agents.priority import PriorityRule
from reliagym.model.belief import expected_reliability
from reliagym.model.problem import Problem
from reliagym.model.profiles import Interval
from reliagym.model.state import State
from reliagym.model.utilities import Linear
from reliagym.oracle.bounds.levels import survey
from reliagym.oracle.bounds.relaxation import relax
from reliagym.oracle.bounds.stopping import Payoff
from reliagym.oracle.exact.forward import propagate
from reliagym.oracle.exact.grid import Grid, fits
from reliagym.support.arrays import Bools, Floats, Ints

_FEW = 12  # modules, up to which variations are tried
_EXACT_WORK = 3e7  # of scoring one variation exactly
_REHEARSED_CELLS = 500_000  # episodes × periods × modules, of scoring one by sampling


@dataclass(frozen=True)
class Terms:
    """A module's priority is `favour` · (break-even price − delay) / load."""

    prices: BreakEven
    delay: float  # the delay cost, in reliability
    blend: float  # how far the load of a test is its cost rather than its period
    favour: Floats
    opens: Ints  # before this period, the module is tested only if no other is worth testing
    haste: float = 1.0  # scales the delay cost


Variation = Callable[[Terms], Terms]


class Ranking(PriorityRule):
    def __init__(self, problem: Problem, terms: Terms) -> None:
        super().__init__(problem)
        self.terms, ladder = terms, terms.prices.ladder
        self._steps = np.unique(np.append(problem.horizon + 1 - ladder, terms.opens))
        self._rung = np.maximum(np.searchsorted(ladder, np.arange(ladder[-1] + 1), side="right") - 1, 0)
        self._sums = np.unique(np.outer(np.unique(problem.costs), ladder))
        self._costs = problem.costs * (problem.horizon / max(problem.budget or 1, 1))
        odds = terms.blend / (1 - terms.blend) * np.exp(0.2 * np.arange(-10, 11))
        self._blends = odds / (1 + odds) if 0.001 < terms.blend < 0.999 else np.array([terms.blend])
        if not problem.delay_cost:
            self.release_floor = -1.0
        elif isinstance(problem.utility, Linear) or len(problem.modules) > _FEW:
            self.release_floor = 0.0

    def phase(self, period: Ints, budget: Ints) -> Ints:
        phase = np.searchsorted(self._steps, period, side="right")
        if self.problem.budget is None:
            return phase
        phase = phase + np.searchsorted(self._sums, budget, side="right") * (len(self._steps) + 1)
        return phase * len(self._blends) + self._pace(period, budget)

    def _pace(self, period: Ints, budget: Ints) -> Ints:
        """Which of `_blends` applies: the budget counts for more when it is running out before the periods."""
        problem, middle = self.problem, len(self._blends) // 2
        ratio = (1 - period / (problem.horizon + 1)) * ((problem.budget or 0) + 1) / (budget + 1)
        return middle + np.clip(np.rint(np.log(ratio) / 0.05), -middle, middle).astype(int)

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
        surplus *= terms.favour[modules]
        if self.problem.budget is not None:
            blend = self._blends[self._pace(state.period, state.budget)][rows]
            surplus /= 1 - blend + blend * self._costs[modules]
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
        payoff = _kinked(problem, payoff, survey(problem)[0, 0], blur=0.3 / math.sqrt(m))
    terms = Terms(break_even(problem, payoff), relaxed.delay, relaxed.blend, np.ones(m), np.zeros(m, int))
    score = _evaluator(problem, payoff.aversion) if m <= _FEW else None
    if score is None:
        return terms
    best = score(Ranking(problem, terms))
    for again in (False, True):
        before = terms
        for vary in _variations(problem, payoff, weights, again):
            trial = vary(terms)
            gains = (scores := score(Ranking(problem, trial))) - best
            if gains.mean() > gains.std() / np.sqrt(len(gains)) + 1e-6 * abs(best.mean()):
                terms, best = trial, scores
        if terms is before and problem.profile.known:
            break
    return terms


def _kinked(problem: Problem, payoff: Payoff, level: float, blur: float = 0.0) -> Payoff:
    """The worst profile gives modules below some reliability their upper share, and the rest their lower."""
    lower, upper = problem.profile.box
    return replace(payoff, steep=upper, gentle=np.maximum(lower, 0.01 * upper), level=level, blur=blur)


def _evaluator(problem: Problem, aversion: float) -> Callable[[Ranking], Floats] | None:
    """Scores for a rule: one exact certainty equivalent, or sampled returns. None if neither is cheap."""
    m, horizon = len(problem.modules), problem.horizon
    if horizon > 300:
        return None
    if np.log(problem.defects + 1.0).sum() < np.log(_EXACT_WORK) and not problem.hidden_rates:
        # Stages are counted from above here, since listing them can take longer than the whole search.
        stages = math.comb(horizon + m, m) if problem.hidden or problem.budget is not None else horizon
        stages = stages if problem.hidden else min(stages, horizon * ((problem.budget or 0) + 1))
        if stages <= 600 and fits(problem) and Grid(problem).work <= _EXACT_WORK:
            return lambda rule: np.array(propagate(problem, rule).scaled_value()[1:])
    if aversion > 20 * np.sqrt(m) or problem.hidden_rates or problem.defects.max() > 500:
        return None  # samples would miss the outcomes that count, or each would be dear
    return Rehearsal(problem, _REHEARSED_CELLS // (horizon * m)).returns


def _variations(problem: Problem, first: Payoff, weights: Floats, again: bool) -> Iterator[Variation]:
    """Changes to try in turn, each on the best terms so far. The second time round they are finer."""
    m, horizon = len(problem.modules), problem.horizon

    def change(**fields: Any) -> Variation:
        return lambda terms: replace(terms, **fields)

    def repay(payoff: Callable[[Payoff], Payoff]) -> Variation:
        return lambda terms: replace(terms, prices=break_even(problem, payoff(terms.prices.payoff)))

    def shift(payoff: Payoff, step: float) -> Payoff:
        return replace(payoff, level=min(max(payoff.level + step, 0.02), 1.0))

    def favour(terms: Terms, module: Bools, factor: float) -> Terms:
        return replace(terms, favour=terms.favour * factor**module)

    def postpone(terms: Terms, module: Bools, period: int) -> Terms:
        return replace(terms, opens=np.where(module, period, terms.opens))

    if not problem.profile.known:
        yield repay(partial(replace, steep=weights, gentle=weights))
    if not problem.profile.known and not again:
        for level in (0.15, 0.35, 0.55, 0.75, 0.9):
            yield repay(partial(_kinked, problem, level=level, blur=0.15))
    if not problem.profile.known and again:
        for step in (-0.08, 0.08):
            yield repay(partial(shift, step=step))
        for blur in (0.05, 0.35):
            yield repay(partial(replace, blur=blur))
    if first.aversion or not problem.profile.known:  # a worst case is concave too
        usual = first.aversion
        for aversion in (0.75 * usual, usual + 8) if again else (usual / 2, 1.5 * usual + 2):
            yield repay(partial(replace, aversion=aversion))
    if problem.budget is not None and not again:
        for blend in (0.0, 0.3, 0.7, 0.9999):
            yield change(blend=blend)
    if problem.delay_cost:
        for haste in (0.9, 1.1) if again else (0.6, 0.8, 1.25):
            yield change(haste=haste)
    modules = list(np.eye(m, dtype=bool)) if m > 1 else []
    if not again:
        for module, period in itertools.product(modules, (3, horizon // 2)):
            yield change(opens=np.where(module, 0, period))
    if not again and m <= 5:  # one module goes first, and makes way early for another
        for leader, heir in itertools.permutations(modules, 2):
            yield change(opens=np.where(leader, 0, 3), favour=1.3**heir)
    for module in modules:
        yield partial(postpone, module=module, period=0 if again else horizon // 2)
    for module, sign in itertools.product(modules, (-1, 1)):
        yield partial(favour, module=module, factor=(1.08 if again else 1.2) ** sign)
