"""A module's break-even price: the highest price for a test at which one would go on testing it.

It depends on the tests that remain, which are rounded down to a *rung* of a ladder. Where the stopping
problem is too large, the tester must name the length of the run in advance, and the price has a closed form.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from reliagym.model.belief import beliefs
from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability
from reliagym.model.state import State
from reliagym.oracle.bounds import closed_forms, stopping
from reliagym.oracle.bounds.relaxation import affordable
from reliagym.oracle.bounds.stopping import Payoff
from reliagym.support.arrays import Floats, Ints, log

_MOST_DEFECTS = 1_000
_LIMITED_WORK = 6 * 10**7  # kernel entries, as in the relaxation
_LOGARITHMIC_WORK = 3 * 10**6
_SHELF = 2**26  # numbers kept about posteriors, before starting afresh
_LEARNING_WORK = 3 * 10**7


def break_even(problem: Problem, payoff: Payoff) -> "BreakEven":
    kind = UnknownRates if problem.hidden_rates else UnknownCounts if problem.hidden else Known
    return kind(problem, payoff)


class BreakEven(ABC):
    most_rungs = 256

    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        self.problem, self.payoff = problem, payoff
        enough = closed_forms.enough_tests(problem.defects, problem.detection, problem.fixes, 0.01)
        longest = int(min(max(2 * enough.max(), 64), problem.horizon))
        rungs = min(max(6000 // len(enough), 16), self.most_rungs)
        self.ladder = np.unique(closed_forms.run_lengths(longest, rungs))[1:]

    @abstractmethod
    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        """The price for each row of the batch, module and rung."""

    def temper(self, work: float) -> None:
        """Hold the aversion where its exponentials fit a float, if working in logarithms would be slow."""
        if work > _LOGARITHMIC_WORK:
            aversion = min(self.payoff.aversion, 590 / self.payoff.steep.max())
            self.payoff = replace(self.payoff, aversion=aversion)

    def committed(self, modules: Ints, means: Floats) -> Floats:
        """The best gain a test for each rung, from the expected reliability now and after each rung's run."""
        paid = self.payoff(modules, means)
        return np.maximum.accumulate(np.maximum(paid[:, 1:] - paid[:, :1], 0) / self.ladder, axis=1)

    def means(self, left: Any, rate: Floats, fix: Floats | float = 1.0) -> Floats:
        return closed_forms.mean_reliability(left[..., None], rate[..., None], fix, np.append(0, self.ladder))


class Known(BreakEven):
    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        super().__init__(problem, payoff)
        sizes = problem.defects + 1
        cells = np.where(sizes <= _MOST_DEFECTS, sizes.astype(float) ** 2, np.inf)
        tabled = np.flatnonzero(affordable(cells, max(10**8, 10**4 * len(sizes))))
        depth = min(_LIMITED_WORK / max((cells + 40 * sizes)[tabled].sum(), 1), 2000)
        self._limited = int((self.ladder <= depth).sum())  # the rungs above share the endless problem's price
        self._starts = np.full(len(sizes), -1)
        self._starts[tabled] = np.cumsum(sizes[tabled]) - sizes[tabled]
        self._table = np.zeros((self._limited + 1, sizes[tabled].sum() + 1))
        self.temper(cells[tabled].sum() * min(depth + 1, self.ladder[-1]))
        grid = 128 if cells[tabled].sum() * self.ladder[-1] < 10**6 else 64
        for group in stopping.batches(sizes[tabled], grid):
            self._tabulate(tabled[group], grid)

    def _tabulate(self, modules: Ints, grid: int) -> None:
        problem, aversion = self.problem, self.payoff.aversion
        left = np.arange(problem.defects[modules].max() + 1)
        removal = (problem.detection * problem.fixes)[modules]
        kernel = stopping.survival_matrices(len(left), removal)
        stop = self.payoff(modules, module_reliability(left, problem.detection[modules, None]))
        # No run pays more a test than the best single test does.
        top = (stopping.expect(kernel, stop[..., None], aversion)[..., 0] - stop).max(axis=1)
        prices = stopping.price_grid(1.001 * np.maximum(top, 0), grid)
        used = (left > 0) & (left <= problem.defects[modules, None]) & (removal[:, None] > 0)
        cells = (self._starts[modules, None] + left)[used]

        rungs = {tests: rung for rung, tests in enumerate(self.ladder[: self._limited].tolist())}
        edges = stopping.limited(kernel, stop, prices, aversion)
        for tests, edge in zip(range(1, max(rungs, default=0) + 1), edges, strict=False):
            if tests in rungs:
                self._table[rungs[tests], cells] = crossing(prices[:, None], edge)[used]
        if self._limited < len(self.ladder):
            edge = stopping.endless(kernel, stop, prices, aversion)[1]
            self._table[-1, cells] = crossing(prices[:, None], edge)[used]

    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        starts, left = self._starts[modules], state.left[rows, modules]
        prices = self._table[np.minimum(rungs, self._limited), np.where(starts < 0, -1, starts + left)]
        if len(huge := np.flatnonzero(starts < 0)):
            owners = modules[huge]
            _, first, back = np.unique(owners << 32 | left[huge], return_index=True, return_inverse=True)
            owners, problem = owners[first], self.problem
            means = self.means(left[huge][first], problem.detection[owners], problem.fixes[owners, None])
            prices[huge] = self.committed(owners, means)[back, rungs[huge]]
        return prices


class _Shelf:
    """Blocks of rows that are computed when first asked for, kept in one array for fast gathering."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.rows, self._used = np.zeros((256, *shape), np.float32), 0
        self._starts: dict[int, int] = {}
        self._kept = (0, 0)

    def put(self, key: int, block: Floats) -> int:
        start, self._used = self._used, self._used + len(block)
        if self._used > len(self.rows):
            self.rows = np.concatenate(
                [self.rows, np.zeros((self._used // 2 + len(block), *block.shape[1:]), np.float32)]
            )
        self.rows[start : self._used], self._starts[key] = block, start
        return start

    def keep(self) -> None:
        """Never discard what is there now."""
        self._kept = len(self._starts), self._used

    def starts(self, keys: Ints, compute: Callable[[int], Floats]) -> Ints:
        if self._used * self.rows[0].size > _SHELF:
            self._starts, self._used = dict(islice(self._starts.items(), self._kept[0])), self._kept[1]
        unique, back = np.unique(keys, return_inverse=True)
        known = self._starts
        return np.array([known[k] if k in known else self.put(k, compute(k)) for k in unique.tolist()], int)[back]


class UnknownRates(BreakEven):
    """Given the rate, the count's posterior needs only the tests and the finds. Their order weighs the rates."""

    most_rungs = 12

    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        super().__init__(problem, payoff)
        self._beliefs = beliefs(problem)
        self._log_misses = np.zeros((len(self._beliefs), max(len(each.rates) for each in self._beliefs)))
        for row, belief in zip(self._log_misses, self._beliefs, strict=True):
            row[: len(belief.rates)] = np.maximum(log(1 - belief.rates), -1e3)
        self._histories = _Shelf((self._log_misses.shape[1], len(self.ladder) + 2))

    def _by_rate(self, key: int) -> Floats:
        """For each rate: its log weight had all finds come first, then the means after each run."""
        i, tests, found = key >> 40, key >> 20 & 2**20 - 1, key & 2**20 - 1
        belief, block = self._beliefs[i], np.zeros((1, *self._histories.rows.shape[1:]))
        logs = np.maximum(belief.log_likelihood(*np.array([[found], [tests], [tests * found]]))[0], -1e20)
        weights = np.exp(logs - (top := logs.max(axis=0)))
        likely = np.flatnonzero(weights.max(axis=1) > 1e-5)
        # Among hundreds of counts, neighbours differ too little to be worth a term each.
        firsts = np.arange(0, len(likely), 1 + len(likely) // 256)
        weights = weights[likely]
        left = np.maximum(belief.counts[likely] - found, 0)[:, None]
        masses = np.add.reduceat(weights, firsts)
        left = np.add.reduceat(weights * left, firsts) / np.maximum(masses, 1e-300)
        totals, rates = masses.sum(axis=0), len(belief.rates)
        block[0, :, 0] = -1e30
        block[0, :rates, 0] = top + np.log(totals) - top.max()
        block[0, :rates, 1:] = ((masses / totals)[..., None] * self.means(left, belief.rates)).sum(axis=0)
        return block

    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        prices, step = np.empty(len(rows)), max(1, 2**20 // self._histories.rows[0].size)
        for part in (slice(first, first + step) for first in range(0, len(rows), step)):
            cells = _, owners = rows[part], modules[part]
            tests, found = state.tests[cells], self.problem.defects[owners] - state.left[cells]
            starts = self._histories.starts(owners << 40 | tests << 20 | found, self._by_rate)
            blocks = self._histories.rows[starts]
            logs = blocks[..., 0] + (tests * found - state.exposure[cells])[:, None] * self._log_misses[owners]
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))[:, None]
            means = (weights @ blocks[..., 1:])[:, 0] / weights.sum(axis=2)
            prices[part] = self.committed(owners, means)[np.arange(len(owners)), rungs[part]]
        return prices


class UnknownCounts(UnknownRates):
    """With the rate known, one table over the finds serves each number of tests run."""

    most_rungs = 64

    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        super().__init__(problem, payoff)
        self._modules = [stopping.Learning(belief) for belief in self._beliefs]
        self._layers = _Shelf((len(self.ladder),))
        sizes, caps = problem.defects + 1.0, closed_forms.most_tests(problem)
        self._tabled = sizes <= _MOST_DEFECTS // 2
        work = np.where(self._tabled, caps**2 * sizes * (sizes + 40) / 2, np.inf)
        if len(self.ladder) == problem.horizon and work.sum() <= _LEARNING_WORK:
            self.temper(work.sum())
            for i, cap in enumerate(caps.tolist()):
                self._learn(i, cap)
            self._layers.keep()

    def _learn(self, i: int, cap: int) -> None:
        """Solve the stopping problem. Values have the axes (found, tests that remain, price)."""
        module, aversion = self._modules[i], self.payoff.aversion
        paid = self.payoff(i, module.reliability)[:, None]
        top = self.payoff.steep[i] * closed_forms.steepest(module.found[-1], self.problem.detection[i], 1.0)
        prices = stopping.price_grid(np.array([top]), 64)[0]
        values = np.repeat(stopping.expect(module.left(cap), paid, aversion)[:, None], len(prices), axis=2)
        for tests in reversed(range(cap)):
            left = module.left(tests)
            stop = stopping.expect(left, paid, aversion)[:, None]
            onward = stopping.expect(module.kernel(left), values.reshape(len(left), -1), aversion)
            edges = onward.reshape(values.shape) - prices - stop
            values = stop + np.pad(np.maximum(edges, 0), [(0, 0), (1, 0), (0, 0)])
            rungs = np.minimum(np.arange(len(self.ladder)), cap - tests - 1)
            self._layers.put(i << 20 | tests, crossing(prices, edges)[:, rungs])

    def _layer(self, key: int) -> Floats:
        i, tests = divmod(key, 2**20)
        module = self._modules[i]
        return self.committed(np.array([i]), module.left(tests) @ self.means(module.found, module.belief.rates))

    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        prices, small = np.empty(len(rows)), self._tabled[modules]
        if not small.all():
            prices[~small] = super().__call__(state, rows[~small], modules[~small], rungs[~small])
            rows, modules, rungs = rows[small], modules[small], rungs[small]
        starts = self._layers.starts(modules << 20 | state.tests[rows, modules], self._layer)
        found = self.problem.defects[modules] - state.left[rows, modules]
        prices[small] = self._layers.rows[starts + found, rungs]
        return prices


def crossing(prices: Floats, edges: Floats) -> Floats:
    """The price at which a test's edge over stopping is 0. Along the last axis, the prices fall to 0."""
    low = np.maximum((edges > 0).argmax(axis=-1), 1)[..., None]
    prices = np.broadcast_to(prices, edges.shape)
    gain, loss, cheap, dear = (
        np.take_along_axis(x, k, axis=-1)[..., 0] for x in (edges, prices) for k in (low, low - 1)
    )
    return np.where(gain > 0, cheap + (dear - cheap) * gain / np.maximum(gain - np.minimum(loss, 0), 1e-300), 0)
