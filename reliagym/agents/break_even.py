"""A module's break-even price: the highest price for a test at which one would go on testing it.

It depends on the tests that remain, which are rounded down to a *rung* of a ladder. Where the stopping
problem is too large, the tester must name the length of the run in advance, and the price has a closed form.
"""

from abc import ABC, abstractmethod

import numpy as np

from reliagym.model.belief import beliefs, posterior_mean
from reliagym.model.problem import Problem, module_reliability
from reliagym.model.state import State
from reliagym.oracle import runs, stopping
from reliagym.oracle.relaxation import affordable
from reliagym.oracle.stopping import Payoff
from reliagym.support.arrays import Floats, Ints

_MOST_DEFECTS = 1_000
_LIMITED_WORK = 6 * 10**7  # kernel entries, as in the relaxation
_LEARNING_WORK = 3 * 10**7


def break_even(problem: Problem, payoff: Payoff) -> "BreakEven":
    kind = UnknownRates if problem.hidden_rates else UnknownCounts if problem.hidden else Known
    return kind(problem, payoff)


class BreakEven(ABC):
    most_rungs = 256

    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        self.problem, self.payoff = problem, payoff
        enough = runs.enough_tests(problem.defects, problem.detection, problem.fixes, 0.01)
        longest = int(min(max(2 * enough.max(), 64), problem.horizon))
        rungs = np.clip(6000 // len(enough), 16, self.most_rungs)
        self.ladder = np.unique(runs.run_lengths(longest, rungs))[1:]

    @abstractmethod
    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        """The price for each row of the batch, module and rung."""

    def committed(self, modules: Ints, means: Floats) -> Floats:
        """The best gain a test for each rung, from the expected reliability now and after each rung's run."""
        paid = self.payoff(modules, means)
        return np.maximum.accumulate(np.maximum(paid[:, 1:] - paid[:, :1], 0) / self.ladder, axis=1)

    def means(self, left: Ints, rate: Floats, fix: Floats | float = 1.0) -> Floats:
        return runs.mean_reliability(left[..., None], rate[..., None], fix, np.append(0, self.ladder))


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


class UnknownRates(BreakEven):
    most_rungs = 16

    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        means = posterior_mean(self.problem, state, rows, modules, self.means)
        return self.committed(modules, means)[np.arange(len(rungs)), rungs]


class UnknownCounts(UnknownRates):
    """The price depends on the tests run and the defects found. Each number of tests is tabulated when met."""

    most_rungs = 64

    def __init__(self, problem: Problem, payoff: Payoff) -> None:
        super().__init__(problem, payoff)
        self._modules = [stopping.Learning(belief) for belief in beliefs(problem)]
        self._starts: dict[int, int] = {}
        self._table, self._used = np.zeros((1024, len(self.ladder)), np.float32), 0
        sizes, caps = problem.defects + 1.0, runs.most_tests(problem)
        self._tabled = sizes <= _MOST_DEFECTS // 2
        work = np.where(self._tabled & (caps <= len(self.ladder)), caps**2 * sizes * (sizes + 40) / 2, np.inf)
        if self.ladder[-1] == len(self.ladder):
            for i in np.flatnonzero(affordable(work, _LEARNING_WORK)).tolist():
                self._learn(i, int(caps[i]))

    def _learn(self, i: int, cap: int) -> None:
        """Solve the stopping problem. Values have the axes (found, tests that remain, price)."""
        module, aversion = self._modules[i], self.payoff.aversion
        paid = self.payoff(i, module.reliability)[:, None]
        top = self.payoff.steep[i] * runs.steepest(module.found[-1], self.problem.detection[i], 1.0)
        prices = stopping.price_grid(np.array([top]), 64)[0]
        values = np.repeat(stopping.expect(module.left(cap), paid, aversion)[:, None], len(prices), axis=2)
        for tests in reversed(range(cap)):
            left = module.left(tests)
            stop = stopping.expect(left, paid, aversion)[:, None]
            onward = stopping.expect(module.kernel(left), values.reshape(len(left), -1), aversion)
            edges = onward.reshape(values.shape) - prices - stop
            values = stop + np.pad(np.maximum(edges, 0), [(0, 0), (1, 0), (0, 0)])
            rungs = np.minimum(np.arange(len(self.ladder)), cap - tests - 1)
            self._store(i << 32 | tests, crossing(prices, edges)[:, rungs])

    def _store(self, key: int, prices: Floats) -> int:
        start, self._used = self._used, self._used + len(prices)
        if self._used > len(self._table):
            self._table = np.pad(self._table, [(0, self._used // 2 + len(prices)), (0, 0)])
        self._table[start : self._used], self._starts[key] = prices, start
        return start

    def _start(self, key: int) -> int:
        if key in self._starts:
            return self._starts[key]
        i, tests = divmod(key, 2**32)
        module = self._modules[i]
        means = module.left(tests) @ self.means(module.found, module.belief.rates)
        return self._store(key, self.committed(np.array([i]), means))

    def __call__(self, state: State, rows: Ints, modules: Ints, rungs: Ints) -> Floats:
        prices, small = np.empty(len(rows)), self._tabled[modules]
        if not small.all():
            prices[~small] = super().__call__(state, rows[~small], modules[~small], rungs[~small])
            rows, modules, rungs = rows[small], modules[small], rungs[small]
        keys, back = np.unique(modules << 32 | state.tests[rows, modules], return_inverse=True)
        starts = np.array([self._start(key) for key in keys.tolist()], int)
        found = self.problem.defects[modules] - state.left[rows, modules]
        prices[small] = self._table[starts[back] + found, rungs]
        return prices


def crossing(prices: Floats, edges: Floats) -> Floats:
    """The price at which a test's edge over stopping is 0. Along the last axis, the prices fall to 0."""
    low = np.maximum((edges > 0).argmax(axis=-1), 1)[..., None]
    prices = np.broadcast_to(prices, edges.shape)
    gain, loss, cheap, dear = (
        np.take_along_axis(x, k, axis=-1)[..., 0] for x in (edges, prices) for k in (low, low - 1)
    )
    return np.where(
        gain > 0, cheap + (dear - cheap) * gain / np.maximum(gain - np.minimum(loss, 0), 1e-300), 0
    )
