"""Telling apart rules that differ very little, quickly and without a compiler.

Each module's luck is drawn in advance, test by test, so that two rules that test it in different periods
still find the same defects. The luck that remains is regressed out.
"""

from typing import NamedTuple

import numpy as np

from reliagym.model.belief import beliefs
from reliagym.model.policy import Rule
from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability, reliability_after
from reliagym.model.state import State
from reliagym.support.arrays import Floats


class Played(NamedTuple):
    scores: Floats
    reliabilities: Floats


def rollout(problem: Problem, rule: Rule, episodes: int, seed: int) -> Played:
    return Rehearsal(problem, episodes).returns(rule)


class Rehearsal:
    """Arrays have the axes (tests run, episode, module)."""

    def __init__(self, problem: Problem, episodes: int) -> None:
        self.problem, rng = problem, np.random.default_rng(20_200_707)
        truths = [belief.sample(rng.random(episodes)) for belief in beliefs(problem)]
        counts, rates = (np.stack(part, axis=1) for part in zip(*truths, strict=True))
        paths = [counts]
        for _ in range(problem.horizon):
            paths.append(paths[-1] - rng.binomial(paths[-1], rates * problem.fixes))
        left = np.array(paths)
        self._seen = left + (problem.defects - counts)
        self._reliabilities = module_reliability(left, triggers := problem.trigger_given(rates))
        # Sums of surprises have mean 0 wherever a rule stops, which makes them control variates.
        surprises = self._reliabilities[1:] - reliability_after(left[:-1], triggers, rates * problem.fixes, 1)
        self._luck = np.pad(surprises.cumsum(axis=0), [(1, 0), (0, 0), (0, 0)])

    def returns(self, rule: Rule) -> Played:
        """For each episode, the return less the part that luck explains."""
        problem, (_, n, m) = self.problem, self._seen.shape
        state, tests = State.initial(problem, n), np.zeros((n, m), int)
        costs, rows = problem.costs * (problem.budget is not None), np.arange(n)
        for _ in range(problem.horizon):
            actions = rule.act(state if len(rows) == n else state[rows])
            going = (actions < m) & (state.budget[rows] >= costs.min())
            cells = rows, modules = rows[going], actions[going]
            if not len(rows):
                break
            tests[cells] += 1
            state.left[cells] = self._seen[tests[cells], rows, modules]
            state.period[rows] += 1
            state.budget[rows] -= costs[modules]
            if problem.hidden:
                state.tests[cells] += 1
                state.exposure[cells] += problem.defects[modules] - state.left[cells]
        r, luck = (np.take_along_axis(x, tests[None], axis=0)[0] for x in (self._reliabilities, self._luck))
        returns = problem.utility(problem.profile.reliability(r)) - problem.delay_cost * state.period
        centred = luck - luck.mean(axis=0)
        return Played(returns - luck @ np.linalg.lstsq(centred.T @ centred, centred.T @ returns, rcond=1e-10)[0], r)
