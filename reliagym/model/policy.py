"""The policy protocol. The four shapes below are the ones that the oracle can score exactly."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.state import Stage, State, decode
from reliagym.support.arrays import Floats, Ints, draw


class Policy(ABC):
    """A way of choosing actions for a batch of episodes of one problem."""

    slow = False  # it costs Python time for each state, so a simulation takes fewer episodes
    alone = False  # it keeps its own state, so it can play only one episode at a time

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._rng = np.random.default_rng()
        self._memory: Any = None

    def seed(self, seed: int | None) -> None:
        """Seed what `predict` draws."""
        # Not the stream of an environment with the same seed, or choices and finds would be correlated.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))

    @abstractmethod
    def step(self, state: State, memory: Any, rng: np.random.Generator) -> tuple[Ints, Any]:
        """The actions, and the memory to hand to the next step. The memory starts as None."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """As in stable-baselines3. A randomised policy samples whatever `deterministic` says.

        A policy with a memory also keeps it itself, for callers who do not pass `state` back.
        """
        batch = decode(self.problem, observation)
        memory = self._memory if state is None else np.asarray(state[0])
        if memory is not None:
            fresh = batch.period == 0
            memory = np.where(fresh, -1, memory) if np.shape(memory) == fresh.shape else None
        actions, self._memory = self._predict(batch, memory)
        actions = np.array(actions if np.ndim(observation) == 2 else actions[0], np.int64)
        return actions, None if self._memory is None else (self._memory.copy(),)

    def _predict(self, state: State, memory: Ints | None) -> tuple[Ints, Ints | None]:
        """`step` with a memory that callers may hold: one number an episode, −1 at its start."""
        return self.step(state, memory, self._rng)


class Rule(Policy):
    """The action is a function of the state."""

    @abstractmethod
    def act(self, state: State) -> Ints: ...

    def table(self, stage: Stage) -> Ints | None:
        """The uint8 action for every count of defects left, if that is cheaper than asking `act`."""
        return None

    def step(self, state: State, memory: Any, rng: np.random.Generator) -> tuple[Ints, Any]:
        return self.act(state), None

    def _predict(self, state: State, memory: Ints | None) -> tuple[Ints, None]:
        return self.act(state), None


class Lottery(Policy):
    """The action's distribution is a function of the state."""

    @abstractmethod
    def probabilities(self, state: State) -> Floats:
        """(n, actions)."""

    def step(self, state: State, memory: Any, rng: np.random.Generator) -> tuple[Ints, None]:
        return draw(self.probabilities(state), rng.random(len(state))), None


class Chain(Policy):
    """The module is drawn without a look at the defects, given at most the last module tested."""

    remembers = True

    @abstractmethod
    def rows(self, last: Ints) -> Floats:
        """(n, modules): the chances after each last module, −1 being the start."""

    def draw(self, last: Ints, rng: np.random.Generator) -> Ints:
        return draw(self.rows(last), rng.random(len(last)))

    def affordable_rows(self, last: Ints, budget: Any) -> Floats:
        """`rows` given that the module is affordable; uniform over those if none of them has a chance."""
        allowed = self.problem.allowed(budget)[..., : len(self.problem.modules)]
        rows = self.rows(last) * allowed
        rows = np.where(rows.any(axis=1, keepdims=True), rows, allowed | ~allowed.any(-1, keepdims=True))
        return rows / rows.sum(axis=1, keepdims=True)

    def step(self, state: State, memory: Ints | None, rng: np.random.Generator) -> tuple[Ints, Ints | None]:
        last = np.full(len(state), -1) if memory is None else memory
        actions = self.draw(last, rng)
        if self.problem.budget is not None and (dear := self.problem.costs[actions] > state.budget).any():
            actions[dear] = draw(self.affordable_rows(last[dear], state.budget[dear]), rng.random(dear.sum()))
        return actions, actions if self.remembers else None


class Mixture(Policy):
    """One of several rules, drawn once per episode."""

    def __init__(self, rules: Sequence[Rule], weights: Floats) -> None:
        super().__init__(rules[0].problem)
        self.rules, self.weights = tuple(rules), weights

    def step(self, state: State, memory: Ints | None, rng: np.random.Generator) -> tuple[Ints, Ints]:
        drawn = draw(self.weights, rng.random(len(state)))
        if memory is not None:
            drawn = np.where(memory < 0, drawn, memory)
        actions = np.empty(len(state), np.int64)
        for k in np.unique(drawn):
            actions[drawn == k] = self.rules[k].act(state[drawn == k])
        return actions, drawn
