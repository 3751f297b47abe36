"""The testing process, for one episode.

In each period the tester picks a module. A test finds each of its defects with the detection rate, and each
defect found is removed with the chance of a fix. The single environments run this file; kernels.py is the same
process for a batch, and a test holds the two equal. Chance enters only as uniform numbers, the luck, so that
policies can be given the same.
"""

from collections.abc import Sequence

import numpy as np

from reliagym.model.belief import beliefs
from reliagym.model.binomial import binomial_quantile
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Floats, Ints


class Episode:
    """An episode from the state `start`, in which `left` and `rate` are each module's true count and rate."""

    def __init__(self, problem: Problem, start: State, left: Ints, rate: Floats) -> None:
        self.problem, self.left, self.rate = problem, left, rate
        self.period: int = start.period.item()
        self.budget: int = start.budget.item()
        self.history = start[np.arange(1)] if problem.hidden else None
        self.done = False

    def step(self, action: int, luck: Sequence[float]) -> int:
        """Play one period, and return the number of defects found."""
        problem, found = self.problem, 0
        if action == len(problem.modules):  # release now, which uses no period
            self.done = True
            return found
        charge = problem.charges.item(action)
        if charge <= self.budget:  # a dearer test only wastes the period
            found, removed = self.test(action, luck)
            self.left[action] = self.left.item(action) - removed
            self.budget -= charge
            if self.history is not None:
                record(problem, self.history, action, found)
        self.pass_period()
        return found

    def test(self, module: int, luck: Sequence[float]) -> tuple[int, int]:
        """How many defects a test finds, and how many of those are removed."""
        found = binomial_quantile(self.left.item(module), self.rate.item(module), luck[0])
        fix = self.problem.modules[module].fix
        return found, found if fix == 1 else binomial_quantile(found, fix, luck[1])

    def pass_period(self) -> None:
        self.period += 1
        self.done = self.period == self.problem.horizon or self.budget < self.problem.least_charge

    @property
    def state(self) -> State:
        """What the tester knows, as a batch of one."""
        period, budget, known = np.array([self.period]), np.array([self.budget]), self.history
        if known is None:
            return State(self.left[None].copy(), period, budget, *np.zeros((2, 1, 0), np.int64))
        return State(known.left.copy(), period, budget, known.tests.copy(), known.exposure.copy())


def record(problem: Problem, history: State, module: int, found: int) -> None:
    """Under priors the tester never sees the truth, only the tests and their finds."""
    history.left[0, module] -= found
    history.tests[0, module] += 1
    history.exposure[0, module] += problem.defects[module] - history.left[0, module]


def draw_truth(problem: Problem, known: State, rng: np.random.Generator, n: int) -> tuple[Ints, Floats]:
    """(n, modules) twice: the defects left and the rates, drawn from the posterior in the one state `known`."""
    histories = zip(problem.shown(known.left[0]), known.tests[0], known.exposure[0], strict=True)
    drawn = (belief.sample(rng.random(n), *each) for belief, each in zip(beliefs(problem), histories, strict=True))
    left, rate = zip(*drawn, strict=True)
    return np.stack(left, axis=1), np.stack(rate, axis=1)


def luck_needed(problem: Problem) -> int:
    """The uniform numbers that a period takes: one for the finds, and one more where fixes can fail."""
    return 1 if problem.fixes.min() == 1 else 2
