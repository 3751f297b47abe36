"""What an agent sees and does in any given state, where its wrappers are a fixed function of the state.

There are several ways to work that out. The quickest one that reproduces real episodes to the last bit is used.
"""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import gymnasium as gym
import numpy as np

from reliagym.agents.external import layers
from reliagym.agents.external.agents import Agent, Answers, as_actions
from reliagym.agents.external.batches import Bare, Seen, joined_states, same
from reliagym.agents.external.layers import Effect
from reliagym.agents.external.reach import is_from, watch_draws
from reliagym.agents.external.stack import Stack, Step
from reliagym.agents.external.stand_in import Showing
from reliagym.model.policy import Memory
from reliagym.model.state import State
from reliagym.support.arrays import Floats, Ints
from reliagym.support.seeding import seeded_globals

_EPISODES, _STEPS = 20, 1000  # a replay ends after either; that is under a second with a small network
_ROUNDS = 8  # times as long, for the last check of users' own wrappers, whose memory may seldom show
_SAMPLE, _FEW = 256, 2  # states of a batch that are visited, under any wrapper and under mere transforms
_KEPT = 2**24  # counts of defects, over all the states of one replay


class View:
    """Our own environment, with nothing between it and the agent."""

    slow = False  # it costs Python time for each state

    def __init__(self, bare: Bare) -> None:
        self.bare, self.spaces = bare, bare.spaces

    def lent(self) -> AbstractContextManager[None]:
        """The other methods work within this block."""
        return nullcontext()

    def ask(self, state: State, agent: Agent, memory: Memory) -> tuple[Answers, Memory]:
        """The agent's answers in these states, and its memory."""
        return agent.answer(self.seen(state), memory)

    def seen(self, state: State) -> Seen:
        return self.bare.seen(state)

    def actions(self, state: State, answers: Answers) -> Ints:
        """The actions that reach our environment."""
        return as_actions(answers, self.spaces[1])

    def probabilities(self, state: State, chances: Any) -> Floats:
        """The same for the probabilities of the agent's actions."""
        return chances

    def rechecked(self, agent: Agent) -> "View | None":
        """Itself if it still agrees with real episodes; else a slower view that does, if there is one."""
        return self


class _Wrapped(View):
    def __init__(self, bare: Bare, stack: Stack) -> None:
        super().__init__(bare)
        self.stack, self.spaces, self.failed = stack, stack.spaces, False

    def lent(self) -> AbstractContextManager[None]:
        return self.stack.lent(self.bare)

    def probabilities(self, state: State, chances: Any) -> Floats:
        if self.stack.effect in Effect.OBSERVATIONS:
            return chances
        result, first = np.zeros((len(state), self.bare.problem.n_actions)), getattr(self.spaces[1], "start", 0)
        for k, column in enumerate(chances.T):
            if len(rows := np.flatnonzero(column)):
                result[rows, self.actions(state[rows], np.full(len(rows), first + k))] += column[rows]
        return result

    def rechecked(self, agent: Agent) -> View | None:
        libraries = "gymnasium.", "stable_baselines3."
        rounds = 1 if all(type(x).__module__.startswith(libraries) for x in self.stack.active) else _ROUNDS
        replay = _Replay(self.stack, self.bare, agent, seed=1, rounds=rounds)
        return next(filter(replay.bears_out, self.and_slower()), None)

    def and_slower(self) -> "list[_Wrapped]":
        return [self]


class _Transformed(_Wrapped):
    """Each wrapper's own method for observations or actions, called on a whole batch."""

    def __init__(self, bare: Bare, stack: Stack) -> None:
        super().__init__(bare, stack)
        first_row = stack.layers[: stack.layers.index(stack.cores[0]) + 1]
        self._observing = [x for x in reversed(first_row) if Effect.OBSERVATIONS in layers.effect(x)]
        self._acting = [x for x in first_row if Effect.ACTIONS in layers.effect(x)]

    def seen(self, state: State) -> Seen:
        seen = self.bare.seen(state)
        self._hide_state()
        for layer in self._observing:
            name = "observation" if isinstance(layer, gym.Env) else "observations"
            method = layer.normalize_obs if layer in self.stack.normalizers else getattr(layer, name)
            seen = seen._replace(observations=method(seen.observations))
        return seen

    def actions(self, state: State, answers: Answers) -> Ints:
        actions = as_actions(answers, self.spaces[1])
        if not self._acting:
            return actions
        self._hide_state()
        distinct, back = np.unique(actions, axis=0, return_inverse=True)
        mapped = list(distinct)
        for layer in self._acting:
            mapped = [layer.action(action) for action in mapped]
        return as_actions(mapped, self.bare.spaces[1])[back.ravel()]

    def _hide_state(self) -> None:
        """A method that asks our environment for its state must fail, for a batch has no one state."""
        nothing = State.initial(self.bare.problem, 0)
        self.stack.script.task = Showing(nothing, self.bare.seen(nothing), np.zeros(0, int))


class _Normalized(_Transformed):
    """The libraries' wrappers that change nothing, and frozen VecNormalize statistics. These need no check."""

    def lent(self) -> AbstractContextManager[None]:
        return nullcontext()

    def rechecked(self, agent: Agent) -> View:
        return self

    def _hide_state(self) -> None:
        pass


class _Visited(_Wrapped):
    """The whole stack, brought into each state in turn: by a reset, or with a `first_answer` by a step from the start.

    The second way serves wrappers whose `reset` takes the start for granted.
    """

    slow = True

    def __init__(self, bare: Bare, stack: Stack, masked: bool, first_answer: Any = None) -> None:
        super().__init__(bare, stack)
        self._masked = masked
        self._opening = None if first_answer is None else np.array([first_answer] * stack.width)
        start = State.initial(bare.problem)
        self._start = Showing(start, bare.seen(start), np.zeros(stack.width, int))

    def ask(self, state: State, agent: Agent, memory: Memory) -> tuple[Answers, Memory]:
        if agent.batched:
            return super().ask(state, agent, memory)
        answers: list[Any] = [None] * len(state)
        for rows, seen in self._visits(state):  # while the environment is in that state, for the agent to look at
            part, memory = agent.answer(seen, memory)
            for row, answer in zip(rows.tolist(), part, strict=True):
                answers[row] = answer
        return answers, memory

    def _visits(self, state: State) -> Iterator[tuple[Ints, Seen]]:
        stack, showing = self.stack, Showing(state, self.bare.seen(state), np.zeros(0, int))
        for first in (True, False):
            group, starts = np.flatnonzero(showing.seen.starts == first), np.full(stack.width, first)
            orders = np.resize(group, (-(-len(group) // stack.width), stack.width))  # the last is filled up
            for k, showing.order in enumerate(orders):
                stepping = self._opening is not None and not first
                stack.script.task = self._start if stepping else showing
                observations = stack.reset()
                if stepping:
                    stack.script.task = showing
                    observations, ended = stack.step(self._opening)  # type: ignore[arg-type]
                    self.failed |= bool(ended.any())
                seen, n = Seen(observations, stack.masks(self._masked), starts), len(group) - k * stack.width
                showing.heard.clear()
                yield (showing.order, seen) if n >= stack.width else (showing.order[:n], seen.rows(slice(n)))

    def seen(self, state: State) -> Seen:
        rows, parts = zip(*self._visits(state), strict=True)
        return Seen.joined(parts).rows(np.argsort(np.concatenate(rows)))

    def actions(self, state: State, answers: Answers) -> Ints:
        given, stack = as_actions(answers, self.spaces[1]), self.stack
        if stack.effect in Effect.OBSERVATIONS:
            return given
        actions, arrived = np.zeros(len(state), np.int64), np.zeros(stack.width, object)
        for rows, _ in self._visits(state):
            showing: Showing = stack.script.task  # type: ignore[assignment]
            ended = stack.step(given[showing.order])[1]
            self.failed |= bool(ended.any()) or len(showing.heard) != len(stack.cores)
            for where, action in showing.heard:
                arrived[where] = action
            actions[rows] = as_actions(list(arrived[: len(rows)]), self.bare.spaces[1])
        return actions


class _Sampled(_Transformed):
    """Transforms of whole batches, for as long as visits to a sample of each batch agree with them.

    Real episodes seldom reach a rare state. Yet a wrapper may act only there, or treat a whole batch by it.
    """

    def __init__(self, visited: _Visited) -> None:
        super().__init__(visited.bare, visited.stack)
        self._visited, self.slow = visited, Effect.ANYTHING in self.stack.effect

    def and_slower(self) -> list[_Wrapped]:
        return [self, self._visited]

    def seen(self, state: State) -> Seen:
        if not self.failed:
            seen, rows = super().seen(state), self._sample(state)
            self.failed = not same(seen.rows(rows).observations, self._visited.seen(state[rows]).observations)
        self.failed |= self._visited.failed
        return self._visited.seen(state) if self.failed else seen

    def actions(self, state: State, answers: Answers) -> Ints:
        if not self.failed:
            actions, rows = super().actions(state, answers), self._sample(state)
            self.failed = not same(actions[rows], self._visited.actions(state[rows], np.asarray(answers)[rows]))
        self.failed |= self._visited.failed
        return self._visited.actions(state, answers) if self.failed else actions

    def _sample(self, state: State) -> Ints:
        size = min(_SAMPLE if self.slow else _FEW, n := len(state))
        return np.random.default_rng(n).choice(n, size, replace=False)


class _Replay:
    """Real episodes of the agent in its environment. `fixed` is false if they already show that no view can do."""

    def __init__(self, stack: Stack, bare: Bare, agent: Agent, seed: int, rounds: int = 1) -> None:
        self.stack, self.agent, self.fixed = stack, agent, False
        rng, problem, steps, actions = np.random.default_rng(seed), bare.problem, list[Step](), list[Ints]()
        most = min(rounds * _EPISODES * problem.horizon, rounds * _STEPS, _KEPT // len(problem.modules))
        with seeded_globals(seed), stack.lent(bare, seed):
            drawn = watch_draws(stack.active, stack.is_closed)
            for turn in itertools.count():
                latest: list[Step] = []
                played = stack.play(problem, agent, rng, latest)
                if sum(len(x.rows) for x in latest) != (played.actions >= 0).sum() or len(latest) > problem.horizon:
                    return  # a step of the agent's is not one period
                steps += latest
                actions += [played.actions[step.rows, t] for t, step in enumerate(latest)]
                if turn and sum(map(len, actions)) >= most:  # at least twice, for what a reset does not clear
                    break
            self.fixed = not drawn()
        # In another order, so that neither a wrapper's memory nor the row of a vector environment can help.
        order = rng.permutation(sum(map(len, actions)))[: 2 * rounds * _STEPS]
        self.state = joined_states([step.state for step in steps])[order]
        self.seen = Seen.joined([step.seen for step in steps]).rows(order)
        self.answers = np.concatenate([step.answers for step in steps])[order]
        self.actions, self.first_answer = np.concatenate(actions)[order], steps[0].answers[0]

    def bears_out(self, view: _Wrapped) -> bool:
        """Whether the view gives the same observations, masks and actions."""
        try:
            with seeded_globals(0), view.lent(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return self.fixed and self._matches(view) and not view.failed
        except Exception:  # a wrapper that is called in a way that it does not expect can fail in any way
            return False

    def _matches(self, view: _Wrapped) -> bool:
        seen, agent = view.seen(self.state), self.agent
        return (
            same(seen.observations, self.seen.observations)
            and (not agent.takes_masks or same(seen.masks, self.seen.masks))
            and same(view.actions(self.state, self.answers), self.actions)
            # Code that is asked one observation at a time may read anything in the environment.
            and (agent.batched or same(as_actions(view.ask(self.state, agent, None)[0], view.spaces[1]), self.answers))
        )


def find_view(bare: Bare, stack: Stack, agent: Agent) -> View | None:
    """None if the wrappers remember, or are random."""
    if stack.moving:
        return None
    # Code that is asked one observation at a time may look at the environment itself, so that must be in the state.
    batchable = (agent.batched or stack.held) and not (agent.takes_masks and stack.has_own_masks)
    frozen = all(type(x).__name__ == "VecNormalize" and is_from(x, "stable_baselines3") for x in stack.active)
    if batchable and frozen and Effect.ANYTHING not in stack.effect:
        return _Normalized(bare, stack)
    replay = _Replay(stack, bare, agent, seed=0)
    if not replay.fixed:
        return None
    # A wrapper with a `step` of its own may do there what its `reset` does not, so a visit by a step is the truer.
    openings = (replay.first_answer, None) if Effect.ANYTHING in stack.effect else (None, replay.first_answer)
    visited = (_Visited(bare, stack, agent.takes_masks, first) for first in openings)
    views = (view for each in visited for view in (_Sampled(each) if batchable else each).and_slower())
    return next(filter(replay.bears_out, views), None)


def changes_anything(bare: Bare, stack: Stack, agent: Agent) -> bool:
    """Whether the agent would see or do anything else without its wrappers, VecNormalize aside."""
    if all(layer in stack.normalizers for layer in stack.active) and not (agent.takes_masks and stack.has_own_masks):
        return False
    view = _Transformed(bare, stack)
    view._observing, view._acting = list(reversed(stack.normalizers)), []
    return not _Replay(stack, bare, agent, seed=0).bears_out(view)
