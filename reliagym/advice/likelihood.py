"""Maximum likelihood in the binomial removal model, for all modules at once.

A module holds N defects and each test finds each of them with chance θ. If n tests found k, and r = N − k
remain, a defect escaped a test M = n r + A times, where A counts the escapes of those that were found. The
likelihood is proportional to N! / r! · θᵏ (1 − θ)ᴹ, which for a given r is highest at θ = k / (M + k).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from reliagym.support.arrays import Bools, Floats, Ints

LEVEL = 0.95
REACH = 100  # no count is considered that leaves more than this many defects for each one found
FEWEST_FINDS = 5
_PER_BIN = 5  # the finds expected in a bin of Pearson's test
_BINS = (6, 1_000)  # few bins see a wrong trend, many see bursts


@dataclass(frozen=True)
class Finds:
    """The rows of a log. Every module has at least one."""

    module: Ints  # by row, like the next two
    position: Ints  # among the module's rows, from 0
    found: Ints

    def by_module(self, values: Ints) -> Floats:
        return np.bincount(self.module, values).astype(float)

    @cached_property
    def n(self) -> Floats:
        return np.bincount(self.module).astype(float)

    @cached_property
    def k(self) -> Floats:
        return self.by_module(self.found)

    @cached_property
    def escapes(self) -> Floats:
        """A."""
        return self.by_module(self.position * self.found)


@dataclass(frozen=True)
class Estimates:
    """One entry per module. Where the count is not `identified`, the figures are only the search's ends."""

    remaining: Ints
    detection: Floats
    low: Ints
    high: Ints
    identified: Bools


def estimate(finds: Finds) -> Estimates:
    """The likeliest whole r, and every r that a likelihood-ratio test at `LEVEL` does not reject.

    The upper end is rounded outwards, to the first r rejected: the test alone is too bold where few remain.
    """
    n, k, escapes = finds.n, np.maximum(finds.k, 1), finds.escapes

    def log_likelihood(r: Floats) -> Floats:
        misses = n * r + escapes
        rate = k / (misses + k)
        ways = special.gammaln(k + r + 1) - special.gammaln(r + 1)
        return ways + k * np.log(rate) + special.xlog1py(misses, -rate)

    def falls(r: Floats) -> Bools:
        # From r to r + 1, term by term: near a flat top the two values agree to more digits than they have.
        misses = n * r + escapes
        ways = np.log1p(k / (r + 1)) - k * np.log1p(n / (misses + k)) - n * np.log1p(k / (misses + n))
        return ways <= special.xlog1py(misses, -n * k / ((misses + n) * (misses + k)))

    none, most = np.zeros(len(k)), REACH * k
    best = _first(falls, none, most)
    floor = log_likelihood(best) - special.chdtri(1, 1 - LEVEL) / 2
    low = _first(lambda r: log_likelihood(r) >= floor, none, best)
    high = _first(lambda r: log_likelihood(r) < floor, best, most)
    identified = (high < most) & (n > 1) & (k >= FEWEST_FINDS)
    rate = k / (n * best + escapes + k)
    return Estimates(best.astype(np.int64), rate, low.astype(np.int64), high.astype(np.int64), identified)


def _first(holds: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """By bisection, the least whole number from `low` on for which `holds`, or else `high`."""
    while (low < high).any():
        middle = (low + high) // 2
        yes = holds(middle)
        low, high = np.where(yes, low, np.minimum(middle + 1, high)), np.where(yes, middle, high)
    return low


def goodness(finds: Finds, detection: Floats) -> tuple[Floats, Floats]:
    """Pearson's test by module: the p-value, NaN if there is too little to test, and χ² per degree.

    Given their total, the finds are multinomial over the rows, with chances ∝ (1 − θ)^position.
    """
    module, m = finds.module, len(detection)
    chances = np.exp(special.xlog1py(finds.position, -detection[module]))
    chances /= np.bincount(module, chances)[module]
    decay = np.log1p(-np.minimum(detection, 1 - 1e-12))[module]
    middles = np.expm1(finds.position * decay) / np.expm1(finds.n[module] * decay) + chances / 2
    p_values, dispersions = [], []
    for most in _BINS:
        bins = np.clip(finds.k // _PER_BIN, 1, most).astype(np.int64)
        own = np.minimum(middles * bins[module], bins[module] - 1).astype(np.int64)
        _, row, cell = np.unique(module * most + own, return_index=True, return_inverse=True)
        expected = np.maximum(np.bincount(cell, chances * finds.k[module]), 1e-300)
        terms = (np.bincount(cell, finds.found) - expected) ** 2 / expected
        statistic, degrees = np.bincount(module[row], terms, m), np.bincount(module[row], minlength=m) - 2.0
        degrees[degrees < 1] = np.nan
        p_values.append(special.chdtrc(degrees, statistic))
        dispersions.append(statistic / degrees)
    return np.minimum(len(_BINS) * np.fmin.reduce(p_values), 1), np.fmax.reduce(dispersions)
