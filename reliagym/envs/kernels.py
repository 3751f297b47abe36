"""The fast path: the process of process.py for a whole batch, in loops that Numba compiles.

They are plain Python, so a small batch runs them as they stand and never loads the compiler.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from reliagym.model.binomial import binomial_quantile, survival_matrix
from reliagym.support.arrays import Bools, Floats, Ints

SMALL_BATCH = 16  # up to this size, a batch is not worth the compiler's time

# A guide table (Chen and Asau, 1974) cuts the luck into buckets, and lists the finds in each.
BUCKETS = 512  # few enough to stay in the cache, and yet only about 2% hold a step of the distribution
UNSURE = 255  # the entry of such a bucket: the largest byte
_EDGE = 1e-12  # a step this near a bucket may be inside it, by rounding

F = TypeVar("F", bound=Callable[..., object])


class Batch(NamedTuple):
    """What `advance` changes. Each array is flat, and runs by episode first."""

    left: Ints  # by episode and module: the defects really there
    rate: Floats  # likewise: the true detection rate
    known: Ints  # under priors, `State.left`, `.tests` and `.exposure`; otherwise the last two are empty
    tests: Ints
    exposure: Ints
    observation: Floats  # by episode and entry
    horizon: Ints  # by episode, like the rest
    period: Ints
    budget: Ints
    found: Ints  # by the last test
    removed: Ints
    done: Bools


class Rules(NamedTuple):
    """What all the episodes share."""

    defects: Ints  # by module, like the next three: the most that it can hold
    fix: Floats
    charge: Ints
    guide_start: Ints  # where the module's rows begin in `guide`, or −1
    guide: Ints
    least_charge: int
    first_budget: int
    longest: int  # the horizon, or a family's longest
    spacing: int  # in an observation, from one module's count to the next
    clock: int  # in an observation, the place of the periods left


def advance(batch: Batch, rules: Rules, actions: Ints, luck: Floats) -> int:
    """Play one period of every episode that is not done, in place. Returns how many end with it.

    `luck` holds a number for each episode's finds and then, where fixes can fail, one for each episode's fixes.
    If it is empty, `batch.found` and `batch.removed` already say what each test does.
    """
    left, rate, known, tests, exposure, observation, horizon, period, budget, found, removed, done = batch
    defects, fix, charge, guide_start, guide, least_charge, first_budget, longest, spacing, clock = rules
    n, m, ended = len(actions), len(charge), 0
    width = len(observation) // n
    for e in range(n):
        i, row = actions[e], e * width
        if done[e] or not 0 <= i < m:  # the latter is a release; as a range, it spares the compiler checks
            ended += not done[e]
            found[e], removed[e], done[e] = 0, 0, True
            continue
        if charge[i] <= budget[e]:
            cell, most = e * m + i, max(defects[i], 1)
            x = left[cell]
            if len(luck):
                hits = UNSURE if guide_start[i] < 0 else guide[guide_start[i] + x * BUCKETS + int(luck[e] * BUCKETS)]
                if hits == UNSURE:
                    hits = binomial_quantile(x, rate[cell], luck[e])
                found[e] = hits
                removed[e] = hits if fix[i] == 1.0 else binomial_quantile(hits, fix[i], luck[n + e])
            left[cell] = x = x - removed[e]
            budget[e] -= charge[i]
            if len(tests):
                known[cell] -= found[e]
                tests[cell] += 1
                exposure[cell] += defects[i] - known[cell]
                observation[row + i] = (defects[i] - known[cell]) / most
                observation[row + m + i] = tests[cell] / longest
                if clock == 3 * m:
                    observation[row + 2 * m + i] = exposure[cell] / (most * longest)
            else:
                observation[row + i * spacing] = x / most
            if first_budget:
                observation[row + clock + 1] = budget[e] / first_budget
        else:
            found[e] = removed[e] = 0
        t = period[e] = period[e] + 1
        observation[row + clock] = (horizon[e] - t) / longest
        if t == horizon[e] or budget[e] < least_charge:
            done[e] = True
            ended += 1
    return ended


def guide_rows(most: int, rate: float) -> Ints:
    """G[x, b]: `binomial_quantile(x, rate, u)` for every u in bucket b, or UNSURE where it varies."""
    edges = np.linspace(0, 1, BUCKETS + 1)
    rows = np.empty((most + 1, BUCKETS), np.uint8)
    for x, survivors in enumerate(survival_matrix(most, rate)):
        steps = np.cumsum(survivors[x:0:-1])
        low, high = np.searchsorted(steps, edges[:-1] - _EDGE), np.searchsorted(steps, edges[1:] + _EDGE)
        rows[x] = np.where(low == high, low, UNSURE)
    return rows


def worst_in_boxes(r: Floats, order: Ints, lower: Floats, upper: Floats, result: Floats) -> None:
    """`Interval.reliability` for each row of r, with one box for all the rows or a box each.

    `order` lists each row's modules, least reliable first, and is kept from call to call: a step moves only one
    module, so an insertion sort mends it in a single pass.
    """
    n, m = r.shape
    for e in range(n):
        box = min(e, len(lower) - 1)
        spare, total = 1.0, 0.0
        for k in range(m):
            spare -= lower[box, k]
            total += lower[box, k] * r[e, k]
            i = order[e, k]
            while k > 0 and r[e, order[e, k - 1]] > r[e, i]:
                order[e, k] = order[e, k - 1]
                k -= 1
            order[e, k] = i
        for k in range(m):
            i = order[e, k]
            extra = min(upper[box, i] - lower[box, i], max(spare, 0.0))
            spare -= extra
            total += extra * r[e, i]
        result[e] = total


@cache
def compiled(kernel: F) -> F:
    from reliagym.support.compiler import jit

    _share_the_sampler()
    return jit(kernel)  # type: ignore[return-value]


@cache
def _share_the_sampler() -> None:
    from numba.extending import register_jitable

    register_jitable(error_model="numpy")(binomial_quantile)
