"""Seeded simulation, for what cannot be scored exactly.

The luck of a module's k-th test in an episode depends on nothing else, so all policies meet the same
defects and the same finds: common random numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model.policy import Policy
from reliagym.model.problem import Problem
from reliagym.model.profiles import Profile
from reliagym.model.state import State
from reliagym.oracle.exact.outcome import ListedOutcome
from reliagym.support.arrays import Floats, Ints
from reliagym.support.progress import progress
from reliagym.support.seeding import seeded_globals

_CELLS = 2**20  # episodes × modules in one batch


@dataclass
class Sample(ListedOutcome):
    delays: Floats  # the delay cost of each episode

    def returns(self, profile: Profile | None = None) -> Floats:
        return self.problem.utility((profile or self.problem.profile).reliability(self.reliabilities)) - self.delays


def default_episodes(problem: Problem, policy: Policy) -> int:
    """As many as take some seconds."""
    steps = 4e4 if policy.alone else 2e5 if policy.slow else 3e6
    return int(min(max(steps // problem.horizon, 100), 10_000))


@dataclass
class Truth(State):
    """A state, with what the priors hide."""

    defects: Ints
    rate: Floats


def simulate(
    problem: Problem,
    policy: Policy,
    episodes: int,
    seed: int = 0,
    start: State | None = None,
    informed: bool = False,
) -> Sample:
    """Play this many episodes, from the beginning or from one given state. `informed` shows the policy `Truth`."""
    truth, choices, luck = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(3))
    key, first = luck.integers(2**63, dtype=np.uint64), 0
    reliabilities, periods, tests = [], [], np.zeros(len(problem.modules))
    with seeded_globals(seed), progress("Simulating", episodes * problem.horizon) as advance:
        for batch in _batches(problem, episodes, start, truth, policy.alone):
            n, m = batch.left.shape
            state = Truth(**vars(batch.state), defects=batch.left, rate=batch.rate) if informed else batch.state
            runs, memory = np.zeros(n * m, np.int64), None
            while not batch.done.all():
                actions, memory = policy.step(state, memory, choices)
                actions = np.ascontiguousarray(actions, np.int64)
                cells = np.arange(0, n * m, m) + np.minimum(actions, m - 1)
                names = 2 * ((first * m + cells) * problem.horizon + runs[cells])
                runs[cells[batch.testing(actions)]] += 1
                batch.advance(actions, _uniform(key, names if batch.draws == n else np.append(names, names + 1)))
                advance(n)
            reliabilities.append(batch.reliabilities())
            periods.append(batch.state.period - batch.start.period)
            tests += runs.reshape(n, m).sum(axis=0)
            first += n
    used = np.concatenate(periods)
    return Sample(
        problem,
        tests / episodes,
        float(used.mean()),
        np.concatenate(reliabilities),
        problem.delay_cost * used,
    )


def _batches(
    problem: Problem, episodes: int, start: State | None, rng: np.random.Generator, singly: bool
) -> Iterator[Episodes]:
    """The truths are drawn in the same way whether the episodes are then played together or singly."""
    size = max(1, _CELLS // len(problem.modules))
    for first in range(0, episodes, size):
        batch = Episodes(problem, min(size, episodes - first), start)
        batch.restart(rng)
        yield from (_one_of(batch, row) for row in range(len(batch.done))) if singly else [batch]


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
