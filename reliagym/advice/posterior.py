"""What a log leaves behind, as the independent priors that a problem can hold.

A log hardly tells many defects that are hard to find from few that are easy. It does fix their product, the
intensity ν: the finds expected of the next test, on which reliability depends, as E (1 − θ)ʳ = E exp(−ν).
Separate priors for count and rate would lose that link. So the rate is written as a number, and the count's
prior carries all the doubt. The two give the posterior's mean intensity now and some tests ahead, and its
relative spread there.

The posterior takes N as Poisson, with a prior ∝ ν^(−1/2) on the first intensity and a uniform one on θ.
Given a = −log(1 − θ), the intensity is then gamma distributed with shape k + 1/2.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from reliagym.advice.likelihood import REACH, Finds
from reliagym.model import limits
from reliagym.support.arrays import Floats, log_sum_exp

_NODES = 49
_VALUES = 2_000_000  # in all the priors; a tenth of the limit, so that the problem stays quick to load
_MOST_VALUES = 2_000  # in one
_SCORES = np.linspace(-5, 5, 21)  # the normal scores at which a wider prior is tabulated


def equivalent(finds: Finds, tests: float) -> tuple[Floats, Floats, Floats]:
    """By module: the rate, the mean count, and the squared relative spread of that mean.

    `tests` is about how many each module will get. The match looks no further than half of its log ahead.
    """
    ahead = np.clip(finds.n / 2, 1, max(tests, 1))
    n, shape = finds.n[:, None], finds.k[:, None] + 0.5
    a, log_weights = _posterior(n, shape, finds.escapes[:, None])
    log_intensity = np.log(shape * np.expm1(-a) / np.expm1(-n * a)) - n * a

    def log_moment(later: Any, power: int = 1) -> Floats:
        return log_sum_exp(log_weights + power * (log_intensity - np.reshape(later, (-1, 1)) * a), axis=1)

    intensity = np.exp(log_moment(0))
    rate = -np.expm1((log_moment(ahead) - log_moment(0)) / ahead)
    rate = np.clip(4 * intensity / limits.DEFECTS, rate, 1)
    spread = np.exp(np.minimum(log_moment(ahead, 2) - 2 * log_moment(ahead), 10))
    return rate, intensity / rate, spread * (1 + 1 / shape[:, 0]) - 1


def _posterior(n: Floats, shape: Floats, escapes: Floats) -> tuple[Floats, Floats]:
    """(modules, nodes): values of a and their log weights, on a grid that closes in on the mass."""
    low, high = np.log(1 / (REACH * n)), np.full(n.shape, math.log(12))
    for _ in range(4):
        nodes = low + (high - low) * np.linspace(0, 1, _NODES)
        a = np.exp(nodes)
        logs = shape * np.log(np.expm1(-a) / np.expm1(-n * a)) - (escapes + 1) * a + nodes
        inside, step = logs > logs.max(axis=1, keepdims=True) - 25, (high - low) / (_NODES - 1)
        low = np.maximum(low, np.where(inside, nodes, np.inf).min(axis=1, keepdims=True) - step)
        high = np.minimum(high, np.where(inside, nodes, -np.inf).max(axis=1, keepdims=True) + step)
    return a, logs - log_sum_exp(logs, axis=1)[:, None]


def count_prior(mean: float, spread: float, modules: int) -> dict[str, Any]:
    """A negative binomial, as a problem file gives it; by a few of its quantiles where it has many values."""
    mean = rounded(max(mean, 1e-4))
    variance = mean + spread * mean**2
    sd = math.sqrt(variance)
    width = 13 * sd + 20 * variance / mean
    if width <= min(_MOST_VALUES, max(_VALUES / modules, 100)) and mean + width < limits.DEFECTS:
        return {"mean": mean, "sd": rounded(sd * 1.0005)}  # rounded up, to stay wider than a Poisson
    quantiles = special.gammaincinv(mean**2 / variance, special.ndtr(_SCORES)) * variance / mean
    values, which = np.unique(np.minimum(np.rint(quantiles), limits.DEFECTS), return_inverse=True)
    weights = np.bincount(which, np.exp(-(_SCORES**2) / 2))
    return {"values": values.astype(int).tolist(), "weights": (weights / weights.sum()).tolist()}


def rounded(number: float) -> float:
    return float(f"{number:.4g}")
