"""A batch of episodes: the arrays that the process runs on."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from reliagym.envs import process
from reliagym.model.belief import beliefs
from reliagym.model.problem import Problem
from reliagym.model.reliability import module_reliability
from reliagym.model.state import State, observe
from reliagym.support.arrays import Bools, Floats, Ints

_INTERPRETED = 16  # batches up to this size are not worth the compiler's time
_GUIDE_ROWS = 4096  # 2 MB; modules past that go without a guide


@lru_cache(maxsize=16)
def _rules(problem: Problem) -> tuple[Any, ...]:
    """The arguments of `process.advance` that never change."""
    starts, used = np.full(len(problem.modules), -1), 1
    rows: list[Ints] = [np.zeros((1, process.BUCKETS), np.uint8)]
    for i, (most, rate) in enumerate(zip(problem.defects, problem.detection, strict=True)):
        if not problem.hidden_rates and most < process.UNSURE and used + most < _GUIDE_ROWS:
            starts[i] = used * process.BUCKETS
            rows.append(process.guide_rows(most, rate))
            used += most + 1
    costs = problem.costs * (problem.budget is not None)
    first_budget = 0 if problem.budget is None else max(problem.budget, 1)
    arrays = np.maximum(problem.defects, 1), problem.fixes.copy(), costs, starts, np.concatenate(rows).ravel()
    return *arrays, problem.horizon, first_budget, int(costs.min())


class Episodes:
    """n episodes of one problem. `state` is what the tester knows; `left` and `rate` are the truth."""

    def __init__(self, problem: Problem, n: int, start: State | None = None) -> None:
        self.problem = problem
        self.start = State.initial(problem) if start is None else start
        self.state = self.start[np.zeros(n, int)]
        self.left = self.state.left.copy() if problem.hidden else self.state.left
        self.rate = np.tile(problem.detection, (n, 1))
        self.found, self.done = np.zeros(n, np.int64), np.zeros(n, bool)
        self.draws = n if problem.fixes.min() == 1 else 2 * n  # uniform numbers that a step takes
        self._first = observe(problem, self.start)[0]
        self.observation = np.tile(self._first, (n, 1))  # kept current only where there are no priors
        self._bind()

    def _bind(self) -> None:
        arrays = self.left, self.rate, self.state.period, self.state.budget, self.found, self.done
        self.arguments: Any = (
            *(array.reshape(-1) for array in (*arrays, self.observation)),
            *_rules(self.problem),
        )
        if len(self.done) <= _INTERPRETED:  # Python indexes a memoryview much faster than an array
            self.arguments = tuple(x.data if isinstance(x, np.ndarray) else x for x in self.arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "arguments"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def restart(self, rng: np.random.Generator, which: Bools | None = None) -> None:
        """Begin the chosen episodes again, or all of them. Under priors each draws its own truth."""
        rows = slice(None) if which is None or which.all() else which
        state, start = self.state, self.start
        _fill(state.left, rows, start.left[0])
        _fill(self.observation, rows, self._first)
        state.period[rows], state.budget[rows] = start.period[0], start.budget[0]
        self.found[rows], self.done[rows] = 0, False
        if self.problem.hidden:
            state.tests[rows], state.exposure[rows] = start.tests, start.exposure
            histories = zip(self.problem.defects - start.left[0], start.tests[0], start.exposure[0], strict=True)
            count = len(self.done[rows])
            for i, (belief, history) in enumerate(zip(beliefs(self.problem), histories, strict=True)):
                self.left[rows, i], self.rate[rows, i] = belief.sample(rng.random(count), *history)

    def advance(self, actions: Ints, luck: Floats) -> int:
        """One period of every episode that is not done. Returns how many end with it.

        The int64 actions must be in range, and `luck` must hold `draws` uniform numbers.
        """
        rows = self.testing(actions) if self.problem.hidden else None
        if len(actions) <= _INTERPRETED:
            ended = process.advance(actions.tolist(), luck.tolist(), *self.arguments)
        else:
            ended = process.compiled_advance()(actions, luck, *self.arguments)
        if rows is not None:
            cells = rows, actions[rows]
            self.state.left[cells] -= self.found[rows]
            self.state.tests[cells] += 1
            self.state.exposure[cells] += self.problem.defects[cells[1]] - self.state.left[cells]
        return ended

    def testing(self, actions: Ints) -> Ints:
        """The episodes in which these actions would run a test."""
        rows = np.flatnonzero(~self.done & (actions < len(self.problem.modules)))
        if self.problem.budget is None:
            return rows
        return rows[self.problem.costs[actions[rows]] <= self.state.budget[rows]]

    def observe(self) -> Floats:
        return observe(self.problem, self.state) if self.problem.hidden else self.observation.copy()

    def reliabilities(self, rows: Any = slice(None)) -> Floats:
        """(episodes, modules): each module's true reliability."""
        if self.problem.hidden_rates:
            return module_reliability(self.left[rows], self.rate[rows])
        left = self.left[rows]
        logs = left * self._log_misses[: len(left)]
        return np.exp(logs, out=logs)

    @cached_property
    def _log_misses(self) -> Floats:
        """log(1 − θ), kept finite, in a row for each episode: a short last axis broadcasts slowly."""
        with np.errstate(divide="ignore"):
            return np.tile(np.maximum(np.log1p(-self.problem.detection), -1e3), (len(self.done), 1))

    def deliver(self, rows: Any = slice(None)) -> tuple[Floats, Floats]:
        """The delivered reliability of these episodes, and the worst profile that gives it."""
        r = self.reliabilities(rows)
        worst = self.problem.profile.worst(r)
        return np.einsum("ni,ni->n", worst, r), worst


def _fill(array: Any, rows: Any, row: Any) -> None:
    """array[rows] = row, for all rows or a mask, without broadcasting along a short last axis."""
    if isinstance(rows, slice):
        array[:] = row[None].repeat(len(array), axis=0)
    else:
        item = f"V{row.nbytes}"
        array.view(item)[rows] = row.view(item)
