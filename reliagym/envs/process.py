"""The testing process, stated once.

`advance` is plain Python on flat arrays. The single environment runs it as it stands, and batches run it
compiled. It takes its randomness as uniform numbers, so that policies can be given the same luck.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from reliagym.model.binomial import survival_matrix
from reliagym.support.arrays import Ints

BUCKETS = 512
UNSURE = 255


def advance(
    actions: Any,  # by episode
    luck: Any,  # by episode: a uniform number for the finds; then, with imperfect fixes, one for the fixes
    left: Any,  # by episode and module: the defects really there
    rate: Any,  # by episode and module: the true detection rate
    period: Any,  # by episode, like the next three
    budget: Any,
    found: Any,
    done: Any,
    observation: Any,  # by episode and entry; laid out as for a problem without priors
    most: Any,  # by module, like the next three: the defects at the start, at least 1
    fix: Any,
    cost: Any,  # all 0 where there is no budget
    guide_start: Any,  # where the module's rows begin in `guide`, or −1
    guide: Any,
    horizon: int,
    first_budget: int,  # at least 1; 0 where there is none
    cheapest: int,
) -> int:
    """Play one period of every episode that is not done, in place. Returns how many end with it."""
    n, m, ended = len(actions), len(cost), 0
    width = m + 2 if first_budget else m + 1
    for e in range(n):
        found[e] = 0
        if done[e]:
            continue
        i = actions[e]
        if not 0 <= i < m:  # release now, which uses no period; as a range, it spares the compiler checks
            done[e] = True
            ended += 1
            continue
        if cost[i] <= budget[e]:  # a dearer test only wastes the period
            cell = e * m + i
            x, u, row = left[cell], luck[e], guide_start[i]
            hits = UNSURE if row < 0 else guide[row + x * BUCKETS + int(u * BUCKETS)]
            if hits == UNSURE:
                hits = binomial_quantile(x, rate[cell], u)
            found[e] = hits
            x -= hits if fix[i] == 1.0 else binomial_quantile(hits, fix[i], luck[n + e])
            left[cell] = x
            observation[e * width + i] = x / most[i]
            if first_budget:
                budget[e] -= cost[i]
                observation[e * width + m + 1] = budget[e] / first_budget
        t = period[e] = period[e] + 1
        observation[e * width + m] = (horizon - t) / horizon
        if t == horizon or budget[e] < cheapest:
            done[e] = True
            ended += 1
    return ended


def binomial_quantile(n: int, p: float, u: float) -> int:
    """The least k with P(Binomial(n, p) ≤ k) > u."""
    mirrored = p > 0.5
    if mirrored:
        p, u = 1 - p, 1 - 2.0**-53 - u  # still below 1
    k, mean = 0, n * p
    if mean < 200:
        mass = math.exp(n * math.log1p(-p))
    else:  # under 1e-21 of the law lies below this start
        k = int(mean - 10 * math.sqrt(mean))
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        mass = math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))
    odds = p / (1 - p)
    while u >= mass and k < n and (k < mean or mass > 1e-18):
        u -= mass
        mass *= odds * (n - k) / (k + 1)
        k += 1
    return n - k if mirrored else k


def guide_rows(most: int, rate: float) -> Ints:
    """G[x, b]: `binomial_quantile(x, rate, u)` for every u in bucket b, or UNSURE where it varies."""
    edges = np.linspace(0, 1, BUCKETS + 1)
    rows = np.empty((most + 1, BUCKETS), np.uint8)
    for x, survivors in enumerate(survival_matrix(most, rate)):
        steps = np.cumsum(survivors[x:0:-1])
        low, high = np.searchsorted(steps, edges[:-1] - 1e-12), np.searchsorted(steps, edges[1:] + 1e-12)
        rows[x] = np.where(low == high, low, UNSURE)
    return rows


@cache
def compiled_advance() -> Any:
    from numba.extending import register_jitable

    from reliagym.support.compiler import jit

    register_jitable(error_model="numpy")(binomial_quantile)
    return jit(advance)
