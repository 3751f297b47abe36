"""How the return is paid out over the steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model import checks
from reliagym.model.belief import expected_reliability
from reliagym.model.binomial import log_factorials
from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability
from reliagym.model.utilities import Exponential
from reliagym.support.arrays import Floats, log_sum_exp

_SATURATED = 2.0  # multiples of γ between the least and a likely reliability
_MOST_MAGNIFIED = 30.0  # the same; the worst return, −exp(30), must fit in float32 even when squared
_SHARE = 0.8  # of the tests that the anchor counts: random testing does worse than an even split
_MOST_SUMMED = 2000  # defects in a module; with more, the mean stands for the distribution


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
        self.least = problem.least_reliability()
        self.weight, self.start = 1.0, 0.0
        if self.delay:
            span = float(problem.utility(1.0) - problem.utility(self.least))
            total = span + self.delay * problem.horizon
            self.weight, self.delay = span / total, self.delay / total
        self.start = float(self.midway(Episodes(problem, 1))[0])

    def midway(self, episodes: Episodes) -> Floats:
        return self.final(_reliability_now(episodes))

    def final(self, reliability: Any) -> Any:
        return self.weight * self.problem.utility.gain(reliability, self.least) - self.start


class Magnified(Terminal):
    """Shaping for a γ so small that the utility has all but reached 1 wherever an episode is likely to end.

    The return is 1 − exp(−(R − anchor)/γ), which spreads out the likely endings; a rare bad one lies far
    below −1. That would make early steps huge, so until the last the potential is plain reliability.
    """

    dense = True

    def __init__(self, problem: Problem, anchor: float) -> None:
        super().__init__(problem)
        self.anchor, self.start = anchor, float(_reliability_now(Episodes(problem, 1))[0])
        self.span = 1 - problem.least_reliability()

    def midway(self, episodes: Episodes) -> Floats:
        return 2 * (_reliability_now(episodes) - self.start) / self.span

    def final(self, reliability: Any) -> Any:
        return self.problem.utility(reliability - self.anchor)


def _shaped(problem: Problem) -> Terminal:
    # With release, an untrained agent often stops at once, and the bad endings are not rare.
    if isinstance(problem.utility, Exponential) and problem.release is None:
        gamma, least = problem.utility.gamma, problem.least_reliability()
        if (lead := (_even_split(problem, gamma) - least) / gamma) > _SATURATED:
            return Magnified(problem, least + gamma * min(lead, _MOST_MAGNIFIED))
    return Shaped(problem)


REWARDS: dict[str, Callable[[Problem], Terminal]] = {"terminal": Terminal, "shaped": _shaped}


def make_reward(name: str, problem: Problem) -> Terminal:
    return REWARDS[checks.choice("reward", name, REWARDS)](problem)


def _reliability_now(episodes: Episodes) -> Floats:
    problem = episodes.problem
    r = expected_reliability(problem, episodes.state) if problem.hidden else episodes.reliabilities()
    return problem.profile.reliability(r)


def _even_split(problem: Problem, gamma: float) -> float:
    """A low estimate of the certainty equivalent of testing every module equally often."""
    tests, rates = float(problem.horizon), problem.highest_detection
    if problem.budget is not None:
        tests = min(tests, problem.budget / max(problem.costs.mean(), 1e-9))
    stays = np.clip(module_reliability(_SHARE * tests / len(rates), rates * problem.fixes), 1e-300, 1 - 1e-16)
    means = module_reliability(problem.defects, rates * stays)
    factorials, total = log_factorials(min(int(problem.defects.max()), _MOST_SUMMED)), 0.0
    for p, n, rate, stay, mean in zip(problem.profile.worst(means), problem.defects, rates, stays, means, strict=True):
        if n > _MOST_SUMMED:
            total += p * mean
            continue
        x = np.arange(n + 1)
        chances = factorials[n] - factorials[x] - factorials[n - x] + x * np.log(stay) + (n - x) * np.log1p(-stay)
        total -= gamma * log_sum_exp(chances - p * module_reliability(x, rate) / gamma)
    return float(total)
