"""Rules that test the affordable module of highest priority."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from reliagym.model.policy import Rule
from reliagym.model.state import Stage, State
from reliagym.support.arrays import TIE, Bools, Floats, Ints, first_best


class PriorityRule(Rule):
    """A module's priority depends on its own defects and tests, and on the period and budget left.

    So a simulation need only refresh the module just tested, and a table over all states is a comparison
    of one short vector per module.
    """

    release_floor: float | None = None  # set it if `releases` is just `best <= release_floor`
    _last_table: tuple[Any, Ints] | None = None

    @abstractmethod
    def priority(self, state: State, rows: Ints, modules: Ints) -> Floats:
        """A finite number for each pair of a row of the batch and a module."""

    def phase(self, period: Ints, budget: Ints) -> Ints:
        """For each row, a number that changes whenever equal defects and tests may get a new priority."""
        return np.zeros(len(period), int)

    def releases(self, state: State, best: Floats) -> Bools:
        """Where to release, given the highest priority. Asked only if release is an action."""
        return best <= 0

    def act(self, state: State) -> Ints:
        priorities = self._priorities(state)
        return self._or_release(state, first_best(priorities), priorities.max(axis=1))

    def _priorities(self, state: State) -> Floats:
        rows, modules = np.indices(state.left.shape).reshape(2, -1)
        priorities = self.priority(state, rows, modules).reshape(state.left.shape)
        if self.problem.budget is None:
            return priorities
        return np.where(self.problem.costs <= state.budget[:, None], priorities, -np.inf)

    def _or_release(self, state: State, modules: Ints, best: Floats) -> Ints:
        if self.problem.release is None:
            return modules
        return np.where(self.releases(state, best), len(self.problem.modules), modules)

    def step(self, state: State, memory: Any, rng: np.random.Generator) -> tuple[Ints, Any]:
        phase, rows = self.phase(state.period, state.budget), np.arange(len(state))
        if memory is None or (moved := memory.phase != phase).all():
            memory = _Tournament.of(self._priorities(state), phase)
        else:
            memory.replace(self.priority(state, rows, memory.winners))
            if moved.any():
                memory.refill(moved, self._priorities(state[moved]))
                memory.phase = phase
        modules, best = memory.best()
        if self.problem.budget is not None:
            stale = (self.problem.costs[modules] > state.budget) & (state.budget >= self.problem.costs.min())
            if stale.any():
                memory.refill(stale, self._priorities(state[stale]))
                modules, best = memory.best()
        return self._or_release(state, modules, best), memory

    def table(self, stage: Stage) -> Ints | None:
        problem = self.problem
        if problem.release is not None and self.release_floor is None:
            return None
        allowed = problem.allowed(stage.budget)
        phase = self.phase(np.array([stage.period]), np.array([stage.budget]))
        key = phase[0], stage.tests, allowed.tobytes()
        last = self._last_table
        if last is None or last[0] != key:
            counts = np.arange(problem.defects.max() + 1)[:, None]
            priorities = self._priorities(State.at(problem, stage, np.minimum(counts, problem.defects)))
            vectors = [priorities[: most + 1, i] for i, most in enumerate(problem.defects)]
            if problem.release is not None and (floor := self.release_floor) is not None:
                vectors = [np.where(vector > floor, vector, -np.inf) for vector in vectors]
                vectors.append(np.array([floor]))
            last = self._last_table = key, _argmax_table(vectors).reshape(problem.defects + 1)
        return last[1]


def _argmax_table(vectors: list[Floats]) -> Ints:
    """For every combination of one entry from each vector, which vector has the highest, flattened."""
    # Small whole ranks, with ties to rounding made equal, compare many times faster than floats.
    values = np.unique(np.concatenate(vectors))
    with np.errstate(invalid="ignore"):
        ranks = np.append(0, np.cumsum(np.diff(values) > TIE * np.abs(values[1:])))
    kind = np.min_scalar_type(256 * ranks[-1] + 255)
    best = np.zeros(1, kind)
    for i in reversed(range(len(vectors))):
        keys = 256 * ranks[np.searchsorted(values, vectors[i])] + 255 - i
        best = np.maximum.outer(keys.astype(kind), best).ravel()
    return ~best.astype(np.uint8)


@dataclass
class _Tournament:
    """Priorities in √m groups with each group's maximum, so that an argmax costs √m and not m."""

    groups: Floats  # (episodes, groups, members)
    tops: Floats  # (episodes, groups)
    phase: Ints
    winners: Any = None

    @classmethod
    def of(cls, priorities: Floats, phase: Ints) -> "_Tournament":
        n, m = priorities.shape
        size = math.isqrt(m - 1) + 1
        tournament = cls(np.full((n, -(-m // size), size), -np.inf), np.empty((n, -(-m // size))), phase)
        tournament.refill(slice(None), priorities)
        return tournament

    def refill(self, rows: Any, priorities: Floats) -> None:
        self.groups.reshape(len(self.groups), -1)[rows, : priorities.shape[1]] = priorities
        self.tops[rows] = self.groups[rows].max(axis=2)

    def replace(self, priorities: Floats) -> None:
        """Give the last winners their new priorities."""
        rows, (group, member) = np.arange(len(self.tops)), np.divmod(self.winners, self.groups.shape[2])
        self.groups[rows, group, member] = priorities
        members = self.groups[rows, group]
        self.tops[rows, group] = members[rows, members.argmax(axis=1)]

    def best(self) -> tuple[Ints, Floats]:
        rows = np.arange(len(self.tops))
        best = self.tops[rows, self.tops.argmax(axis=1)]
        enough = (best - TIE * np.abs(best))[:, None]
        group = np.argmax(self.tops >= enough, axis=1)
        self.winners = group * self.groups.shape[2] + np.argmax(self.groups[rows, group] >= enough, axis=1)
        return self.winners, best
