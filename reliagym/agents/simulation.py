"""Seeded simulation, for what cannot be scored exactly.

The luck of a module's k-th test in an episode depends on nothing else, so all policies meet the same
defects and the same finds: common random numbers.
"""

from dataclasses import dataclass

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model.policy import Policy
from reliagym.model.problem import Problem
from reliagym.model.profiles import Profile
from reliagym.model.state import State
from reliagym.oracle.outcome import ListedOutcome
from reliagym.support.arrays import Floats, Ints
from reliagym.support.progress import progress
from reliagym.support.seeding import seeded_globals

_CELLS = 2**20  # episodes × modules in one batch


@dataclass
class Sample(ListedOutcome):
    delays: Floats  # the delay cost of each episode

    def returns(self, profile: Profile | None = None) -> Floats:
        return (
            self.problem.utility((profile or self.problem.profile).reliability(self.reliabilities))
            - self.delays
        )


def default_episodes(problem: Problem, policy: Policy) -> int:
    """As many as take some seconds."""
    steps = 4e4 if policy.alone else 2e5 if policy.slow else 3e6
    return int(min(max(steps // problem.horizon, 100), 10_000))


def simulate(
    problem: Problem, policy: Policy, episodes: int, seed: int = 0, start: State | None = None
) -> Sample:
    """Play this many episodes, from the beginning or from one given state."""
    m = len(problem.modules)
    truth, choices, luck = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    key = luck.integers(2**63, dtype=np.uint64)
    size = max(1, _CELLS // m)
    reliabilities, periods, tests = np.empty((episodes, m)), np.empty(episodes), np.zeros(m)
    with seeded_globals(seed), progress("Simulating", episodes * problem.horizon) as advance:
        for first in range(0, episodes, size):
            drawn = Episodes(problem, min(size, episodes - first), start)
            drawn.restart(truth)
            for offset in range(len(drawn.done)) if policy.alone else [0]:
                batch = _one_of(drawn, offset) if policy.alone else drawn
                n = len(batch.done)
                rows = slice(first + offset, first + offset + n)
                runs, memory = np.zeros(n * m, np.int64), None
                while not batch.done.all():
                    actions, memory = policy.step(batch.state, memory, choices)
                    actions = np.ascontiguousarray(actions, np.int64)
                    cells = np.arange(0, n * m, m) + np.minimum(actions, m - 1)
                    names = 2 * ((rows.start * m + cells) * problem.horizon + runs[cells])
                    runs[cells[batch.testing(actions)]] += 1
                    batch.advance(
                        actions, _uniform(key, names if batch.draws == n else np.append(names, names + 1))
                    )
                    advance(n)
                reliabilities[rows], periods[rows] = (
                    batch.reliabilities(),
                    batch.state.period - batch.start.period,
                )
                tests += runs.reshape(n, m).sum(axis=0)
    return Sample(
        problem, tests / episodes, float(periods.mean()), reliabilities, problem.delay_cost * periods
    )


def _one_of(batch: Episodes, row: int) -> Episodes:
    episode = Episodes(batch.problem, 1, batch.start)
    episode.left[0], episode.rate[0] = batch.left[row], batch.rate[row]
    return episode


def _uniform(key: np.uint64, names: Ints) -> Floats:
    """The numbers at these places of a SplitMix64 stream (Steele, Lea and Flood, 2014)."""
    z = names.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
