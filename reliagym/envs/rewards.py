"""How the return is paid out over the steps."""

from typing import Any

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model import checks
from reliagym.model.belief import expected_reliability
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Floats


class Terminal:
    """The return itself: the delay cost for each period used, and the utility on the last step.

    A step's reward is the rise in a potential, less the delay. The potential starts at 0, is `midway`
    during the episode and `final` at its end.
    """

    dense = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.delay = problem, problem.delay_cost

    def midway(self, episodes: Episodes) -> Floats:
        return np.zeros(len(episodes.done))

    def final(self, reliability: Any) -> Any:
        return self.problem.utility(reliability)


class Shaped(Terminal):
    """The potential is the utility of releasing now, from 0 at the start to at most 1.

    Under priors it rests on the posterior, so that no reward before the last gives the truth away.
    """

    dense = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.start = float(self._reliability(State.initial(problem))[0])
        self.weight = 1.0
        if self.delay:
            span = float(problem.utility(1.0) - problem.utility(self.start))
            total = span + self.delay * problem.horizon
            self.weight, self.delay = span / total, self.delay / total

    def _reliability(self, state: State) -> Floats:
        return self.problem.profile.reliability(expected_reliability(self.problem, state))

    def midway(self, episodes: Episodes) -> Floats:
        return self.final(self._reliability(episodes.state))

    def final(self, reliability: Any) -> Any:
        return self.weight * self.problem.utility.gain(reliability, self.start)


REWARDS = {"terminal": Terminal, "shaped": Shaped}


def make_reward(name: str, problem: Problem) -> Terminal:
    return REWARDS[checks.choice("reward", name, REWARDS)](problem)
