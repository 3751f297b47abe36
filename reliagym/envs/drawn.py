"""A batch in which every episode plays a problem of its own, drawn from a family.

A module that a problem lacks is one with no defects and no usage, so the kernels need not know of families.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reliagym.envs import kernels, rewards
from reliagym.envs.episodes import ALL, Arrays, Rows
from reliagym.inputs import family as families
from reliagym.inputs.family import Draws, Family
from reliagym.model.problem import Problem
from reliagym.model.reliability import log_miss
from reliagym.model.state import State
from reliagym.model.utilities import Exponential
from reliagym.support.arrays import Bools, Floats, Ints


class Prepared(NamedTuple):
    """Problems with all that an episode needs to begin, a row each. `Draws` explains the first six."""

    modules: Ints
    horizon: Ints
    defects: Ints
    detection: Floats
    lower: Floats
    upper: Floats
    log_misses: Floats
    least: Floats  # the reliability at the beginning
    anchor: Floats  # of the shaped reward
    left: Ints
    period: Ints
    observation: Floats

    def rows(self, rows: Rows) -> "Prepared":
        return self._make([array[rows] for array in self])


class DrawnEpisodes(Arrays):
    """n episodes of a family's problems, with their `reward`."""

    def __init__(self, family: Family, n: int, reward: rewards.RewardName) -> None:
        self.family, self.draws, self._shaped = family, n, rewards.is_shaped(reward)
        self._now = now = self._draw(np.random.default_rng(0), n)  # until the first restart
        state = State(now.left, now.period, np.zeros(n, np.int64), *np.zeros((2, n, 0), np.int64))
        super().__init__(state, now.left, now.detection, now.observation, now.horizon)
        self.log_misses, self.box = now.log_misses, (now.lower, now.upper)
        self.usage = None if family.uncertainty else now.lower
        utility = family.utility
        self.reward = (
            rewards.ShapedEach(utility, 0.0, now.least, now.anchor) if self._shaped else rewards.Reward(utility, 0.0)
        )
        self._stock, self._taken, self._source = now.rows(slice(0)), 0, np.random.default_rng(0)

    def _draw(self, rng: np.random.Generator, n: int) -> Prepared:
        draws = families.draw(self.family, rng, n)
        return self._prepare(draws, draws.defects.copy(), np.zeros(n, np.int64))

    def _prepare(self, draws: Draws, left: Ints, period: Ints) -> Prepared:
        family, log_misses = self.family, log_miss(draws.detection)

        def worst(r: Floats) -> Floats:
            return _worst_in_boxes(r, draws.lower, draws.upper) if family.uncertainty else draws.lower

        r = np.exp(draws.defects * log_misses)
        least, anchor = np.einsum("ni,ni->n", worst(r), r), np.full(len(r), np.nan)
        if self._shaped and isinstance(family.utility, Exponential):
            gamma, tests = family.utility.gamma, (draws.horizon / draws.modules)[:, None]
            likely = rewards.even_split(gamma, draws.defects, draws.detection, draws.detection, tests, worst)
            anchor = rewards.anchors(gamma, least, likely)
        return Prepared(*draws, log_misses, least, anchor, left, period, families.observe(family, draws, left, period))

    def choose(self, problems: Sequence[Problem], states: Sequence[State]) -> Prepared:
        """These problems, each in its one state."""
        slots = self.family.slots
        draws = Draws._make(map(np.concatenate, zip(*(Draws.of(problem, slots) for problem in problems), strict=True)))
        left = np.concatenate([np.pad(state.left, ((0, 0), (0, slots - state.left.size))) for state in states])
        return self._prepare(draws, left, np.concatenate([state.period for state in states]))

    def restart(self, rng: np.random.Generator, rows: Rows = ALL, start: Prepared | None = None) -> None:
        """Begin these episodes again, with new problems or with their rows of `start`."""
        fresh = self._take(rng, len(self.done[rows])) if start is None else start.rows(rows)
        for array, values in zip(self._now, fresh, strict=True):
            array[rows] = values
        self.found[rows], self.done[rows] = 0, False

    def _take(self, rng: np.random.Generator, count: int) -> Prepared:
        if rng is not self._source:
            return self._draw(rng, count)
        if self._taken + count > len(self._stock.least):
            self._stock, self._taken = self._draw(rng, self.draws), 0
        self._taken += count
        return self._stock.rows(slice(self._taken - count, self._taken))

    def stock_from(self, rng: np.random.Generator) -> None:
        """Draw ahead from this generator, a batch at a time: a few episodes end at nearly every step."""
        if rng is not self._source:
            self._source, self._taken = rng, len(self._stock.least)

    def problem(self, row: int) -> Problem:
        return Draws(*self._now[: len(Draws._fields)]).problem(row, self.family.utility)

    def present(self) -> Bools:
        """(episodes, slots): the modules that each problem has."""
        return np.arange(self.family.slots) < self._now.modules[:, None]

    def rules(self) -> kernels.Rules:
        family, m = self.family, self.family.slots
        return kernels.Rules(
            defects=np.full(m, family.defects[1]),
            fix=np.ones(m),
            charge=np.zeros(m, np.int64),
            guide_start=np.full(m, -1),
            guide=np.zeros(1, np.uint8),
            least_charge=0,
            first_budget=0,
            longest=family.longest,
            spacing=families.FEATURES,
            clock=families.FEATURES * m,
        )

    def worst(self, r: Floats, rows: Rows = ALL) -> Floats:
        lower = self._now.lower[rows]
        return _worst_in_boxes(r, lower, self._now.upper[rows]) if self.family.uncertainty else lower

    def reliabilities(self, rows: Rows = ALL) -> Floats:
        return np.exp(self.left[rows] * self.log_misses[rows])


def _worst_in_boxes(r: Floats, lower: Floats, upper: Floats) -> Floats:
    """`Interval.worst`, with a box for each row."""
    cells = np.argsort(r, axis=1, kind="stable") + np.arange(0, r.size, r.shape[1])[:, None]
    rooms, spare = (upper - lower).take(cells), 1 - lower.sum(axis=1, keepdims=True)
    worst = lower.copy()
    worst.reshape(-1)[cells] += np.minimum(np.maximum(spare - (rooms.cumsum(axis=1) - rooms), 0.0), rooms)
    return worst
