"""How the return is paid out over the steps."""

from typing import Any

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model import checks
from reliagym.model.belief import expected_reliability
from reliagym.model.priors import Prior
from reliagym.model.problem import Problem, module_reliability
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
    """The potential is the utility of releasing now, moved to start at 0 and scaled to stay within ±1.

    Under priors it rests on the posterior, so that no reward before the last gives the truth away.
    """

    dense = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # The scale runs from the least that can be delivered, which under priors lies below the start.
        rates = [x.values[-1] if isinstance(x, Prior) else x for x in (m.detection for m in problem.modules)]
        self.least = float(problem.profile.reliability(module_reliability(problem.defects, rates)))
        self.weight, self.start = 1.0, 0.0
        if self.delay:
            span = float(problem.utility(1.0) - problem.utility(self.least))
            total = span + self.delay * problem.horizon
            self.weight, self.delay = span / total, self.delay / total
        self.start = float(self.midway(Episodes(problem, 1))[0])

    def midway(self, episodes: Episodes) -> Floats:
        problem = self.problem
        r = expected_reliability(problem, episodes.state) if problem.hidden else episodes.reliabilities()
        return self.final(problem.profile.reliability(r))

    def final(self, reliability: Any) -> Any:
        return self.weight * self.problem.utility.gain(reliability, self.least) - self.start


REWARDS = {"terminal": Terminal, "shaped": Shaped}


def make_reward(name: str, problem: Problem) -> Terminal:
    return REWARDS[checks.choice("reward", name, REWARDS)](problem)
