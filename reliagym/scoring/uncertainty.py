"""How far a simulated score can be trusted."""

import math

import numpy as np

from reliagym.model.profiles import Profile
from reliagym.model.utilities import Exponential
from reliagym.scoring.simulation import Sample
from reliagym.support.arrays import Floats, log

RARE_OUTCOMES = (
    "At this risk aversion the certainty equivalent is decided by outcomes too rare for the sample, "
    "so its estimate is unreliable, and probably too high. The mean and variance are not affected."
)


def _losses(sample: Sample, delivered: Floats, gamma: float) -> Floats:
    """1 − return for each episode, relative to the largest."""
    logs = np.logaddexp(-delivered / gamma, log(sample.delays))
    return np.exp(logs - logs.max())


def standard_errors(sample: Sample, profile: Profile) -> tuple[float, float]:
    """Of the value and, by the delta method, of the certainty equivalent."""
    utility, returns = sample.problem.utility, sample.returns(profile)
    root = math.sqrt(len(returns))
    error = float(returns.std(ddof=1)) / root
    if isinstance(utility, Exponential):
        losses = _losses(sample, profile.reliability(sample.reliabilities), utility.gamma)
        return error, utility.gamma * float(losses.std(ddof=1) / losses.mean()) / root
    equivalent = max(float(utility.inverse(returns.mean())), 0.0)
    return error, error / max(float(utility.slope(equivalent)), 1e-300)


def trustworthy(sample: Sample, profile: Profile) -> bool:
    """False where a few episodes carry the expected loss, or worse ones that were not drawn could."""
    problem = sample.problem
    if not isinstance(problem.utility, Exponential):
        return True
    gamma, delivered = problem.utility.gamma, profile.reliability(sample.reliabilities)
    losses, n = _losses(sample, delivered, gamma), len(delivered)
    if losses.sum() ** 2 / (losses**2).sum() < max(min(100, n / 2), n / 50):  # the effective sample size
        return False
    # The worst outcome drawn may be common, and yet there be a rare one far below it.
    worst_possible = problem.least_reliability(profile)
    lowest = delivered <= delivered.min() + gamma / 100
    room_below = delivered.min() - worst_possible > gamma * math.log(n) and not sample.delays.any()
    return not (room_below and losses[lowest].sum() > losses.sum() / 10)
