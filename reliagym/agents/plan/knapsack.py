"""The multiple-choice knapsack behind `plan`: one length of run for each module, within two limits.

A module's gain is S-shaped in its tests, so a greedy choice is not the best. Prices for the limits give each
choice a reduced cost, and a plan's shortfall from the Lagrangian bound is at least the sum of these. Dynamic
programming over the few choices whose reduced costs are small therefore finds the optimum.
"""

import numpy as np

from reliagym.support.arrays import Floats, Ints

_MOST_CHOICES = 512  # for one module
_MOST_PAIRS = 5 * 10**7  # of a partial plan and a choice, in one pass; past it, the worst are dropped
_KEPT = (16, 20_000)  # partial plans after each module
_FIRST_ALLOWANCE = 1e-3  # of the empty plan's shortfall, over modules²: small, so that the first passes are quick
_GROWTH = 6  # of the allowance, from one pass to the next
_ROUNDING = 1e-9  # relative, in a sum of reduced costs


def best_split(
    lengths: Ints, gains: Floats, costs: Ints, horizon: int, budget: int, prices: tuple[float, float]
) -> Ints:
    """The tests for each module. `lengths` and `gains` have the axes (module, choice), and start at no tests.

    `prices` are for a period and for a unit of the budget. Any will do; good ones make it fast.
    """
    usable = (np.diff(lengths, prepend=-1) > 0) & (lengths * costs[:, None] <= budget) & (lengths <= horizon)
    net = np.where(usable, gains - lengths * (prices[0] + prices[1] * costs[:, None]), -np.inf)
    reduced = net.max(axis=1, keepdims=True) - net
    best, least = np.zeros(len(costs), int), reduced[:, 0].sum() + prices[0] * horizon + prices[1] * budget
    allowance = least * _FIRST_ALLOWANCE / len(costs) ** 2
    lowest = reduced.min(axis=0)
    while True:
        width = np.flatnonzero(lowest <= 2 * allowance)[-1] + 1
        plan, shortfall = _search(lengths[:, :width], reduced[:, :width], allowance, costs, (horizon, budget), prices)
        if shortfall < least:
            best, least = plan, shortfall
        if least <= allowance:
            return best
        allowance = min(_GROWTH * allowance, least) or least


def _search(
    lengths: Ints,
    reduced: Floats,
    allowance: float,
    costs: Ints,
    limits: tuple[int, int],
    prices: tuple[float, float],
) -> tuple[Ints, float]:
    """The best plan whose reduced costs sum to at most the allowance, and its shortfall."""
    allowance *= 1 + _ROUNDING
    near = reduced <= allowance
    fewest = np.where(near, lengths, limits[0]).min(axis=1)
    periods, money = np.array([limits[0] - fewest.sum()]), np.array([limits[1] - fewest @ costs])  # unused
    if periods[0] < 0 or money[0] < 0:
        return fewest, np.inf
    free = np.flatnonzero(near.sum(axis=1) > 1)
    reach = (np.where(near, lengths, 0).max(axis=1) - fewest)[free]
    more_periods, more_money = (x.sum() - x.cumsum() for x in (reach, reach * costs[free]))
    loss, steps = np.zeros(1), []
    room = int(np.clip(_MOST_PAIRS // (near[free].sum() + 1), *_KEPT))
    for i, later, dearer in zip(free, more_periods, more_money, strict=True):
        choices = np.argsort(reduced[i], kind="stable")[: min(near[i].sum(), _MOST_CHOICES)]
        choices = np.union1d(choices, near[i].argmax())
        extra = lengths[i, choices] - fewest[i]
        periods, money = (periods[:, None] - extra).ravel(), (money[:, None] - extra * costs[i]).ravel()
        loss = (loss[:, None] + reduced[i, choices]).ravel()
        kept = np.flatnonzero((periods >= 0) & (money >= 0) & (loss <= allowance))
        if not len(kept):
            return fewest, np.inf
        # What the later modules cannot use is lost already, and plans that differ only in that are alike.
        loss += prices[0] * np.maximum(periods - later, 0) + prices[1] * np.maximum(money - dearer, 0)
        periods, money = np.minimum(periods, later), np.minimum(money, dearer)
        kept = kept[np.lexsort((loss[kept], money[kept], periods[kept]))]
        kept = kept[np.append(True, (np.diff(periods[kept]) != 0) | (np.diff(money[kept]) != 0))]
        if len(kept) > room:
            kept = kept[np.argsort(loss[kept], kind="stable")[:room]]
        periods, money, loss = periods[kept], money[kept], loss[kept]
        steps.append((i, kept, extra))
    shortfall = loss[0] + prices[0] * periods[0] + prices[1] * money[0]
    row = 0
    for i, kept, extra in reversed(steps):
        row, choice = divmod(kept[row], len(extra))
        fewest[i] += extra[choice]
    return fewest, float(shortfall)
