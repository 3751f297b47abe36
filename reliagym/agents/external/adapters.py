"""Users' functions, models and networks as policies, in the environment that they were trained in."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reliagym.agents.external import evidence, layers, statistics
from reliagym.agents.external.agents import WRONG_SHAPE, Agent, agent_for
from reliagym.agents.external.batches import Bare
from reliagym.agents.external.layers import Layer
from reliagym.agents.external.probing import Foreign, Source
from reliagym.agents.external.reach import is_from
from reliagym.agents.external.stack import Stack
from reliagym.agents.external.stand_in import Recorded
from reliagym.agents.external.views import View, find_view
from reliagym.model.policy import Memory
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Bools, Floats, Ints
from reliagym.support.errors import ProblemError
from reliagym.support.progress import progress
from reliagym.support.seeding import seeded_globals

_CALLS, _STEPS = 1e4, 1e5  # of the agent and of the rows of a real environment; either takes some seconds
_FEWEST, _MOST = 100, 10_000  # episodes by default


def adapt(
    problem: Problem,
    model: Any,
    deterministic: bool = True,
    *,
    env: Layer | None = None,
    observe: Callable[[State], Floats] | None = None,
    masks: Bools | None = None,
    unpadded: Problem | None = None,
    notes: tuple[str, ...] = (),
) -> Foreign:
    """The shape of policy that this agent turns out to have, in `env`, or else in the one that it holds, or in ours.

    `observe`, `masks` and `unpadded` describe a family's environment, as in `Bare`.
    """
    bare, whole = Bare(problem, observe, masks, unpadded), evidence.owner(model)
    stack = Stack.around(whole, env)
    if stack is None and is_from(whole, "stable_baselines3", "BaseAlgorithm") and whole.get_env() is not None:
        notes += ("The model's environment could not be used, so the agent was scored in the problem's own.",)
    if stack is not None and not _fits(stack, bare):
        if set(stack.names) - {"VecNormalize"} or (env is not None and stack.normalizers):
            raise ProblemError(f"the agent's wrappers were made for a problem of another shape than {problem}")
        stack = None
    spaces = bare.spaces if stack is None else stack.spaces
    evidence.check_shapes(model, spaces, stack is not None)
    agent = agent_for(model, spaces, deterministic)
    agent.notes = (*notes, *_settle_statistics(agent, whole, stack), *_guesses(agent, whole, bare, stack), *agent.notes)
    if stack is None:
        return _Asked(agent, View(bare), None).verified()
    stack.check_time_limit(problem)
    return _in(bare, agent, stack, find_view(bare, stack, agent))


def _in(bare: Bare, agent: Agent, stack: Stack, view: View | None) -> Foreign:
    return InEnvironment(bare, agent, stack) if view is None else _Asked(agent, view, stack).verified()


def _fits(stack: Stack, bare: Bare) -> bool:
    """Whether our environment in the stack can play this problem, and show it in the same layout."""
    source, problem = stack.cores[0].family or stack.cores[0].problem, bare.problem
    if not isinstance(source, Problem):
        return bare.layout is not None and source.slots == problem.n_actions
    return bare.layout is None and Bare(source).spaces == bare.spaces and source.hidden == problem.hidden


def _settle_statistics(agent: Agent, model: Any, stack: Stack | None) -> Iterator[str]:
    """See that the model's VecNormalize statistics are applied once, and say how."""
    own = getattr(model, "get_vec_normalize_env", lambda: None)()
    if stack is not None:
        yield from statistics.doubts(model, stack)
    if own is None or not own.norm_obs or (stack is not None and stack.normalizers):
        return
    if stack is not None and not stack.held and own.venv is not None:
        return  # the model still holds its environment, and the user has chosen another
    if own.observation_space.shape != model.observation_space.shape:
        raise ProblemError(f"the agent's VecNormalize lay beneath another wrapper. {evidence.WAY_OUT}")
    agent.statistics = own
    if stack is not None:
        yield "The environment has no VecNormalize, so the statistics that came with the agent were applied."


def _guesses(agent: Agent, model: Any, bare: Bare, stack: Stack | None) -> Iterator[str]:
    normalized = agent.statistics is not None or (stack is not None and any(x.norm_obs for x in stack.normalizers))
    if clause := evidence.contradiction(model, bare, stack, normalized):
        if stack is None:
            raise ProblemError(f"{clause}. {evidence.WAY_OUT}")
        yield f"The environment was used as it is, though {clause}."  # the user has chosen it
    elif evidence.is_unproven(model, stack) and (guess := evidence.guess(model, None if normalized else bare)):
        yield guess
    if stack is None and agent.takes_masks:
        yield (
            "The agent was given the problem's own action masks. If it was trained with others, as from an "
            "ActionMasker, give its environment in place of the problem."
        )
    masking = stack is not None and stack.has_own_masks
    if masking and not agent.takes_masks and agent.batched and not is_from(model, "stable_baselines3"):
        yield "The agent has no argument `action_masks`, so none of its actions was masked."


class Adapted(Foreign):
    """`env` is the environment that the user gave with the agent, if any."""

    def __init__(self, problem: Problem, agent: Agent, stack: Stack | None) -> None:
        super().__init__(problem)
        self.agent, self.stack, self.env = agent, stack, None if stack is None or stack.held else stack.env
        self.model, self.description, self.notes = agent.model, agent.description, agent.notes


class _Asked(Adapted, Source):
    """An agent that is asked about states, which a view turns into what it would see."""

    def __init__(self, agent: Agent, view: View, stack: Stack | None) -> None:
        super().__init__(view.bare.problem, agent, stack)
        self.view, self.samples = view, agent.samples
        self.alone, self.slow = not agent.batched, not agent.batched or view.slow

    def lent(self) -> AbstractContextManager[None]:
        return self.view.lent()

    def answer(self, state: State, memory: Memory) -> tuple[NDArray[Any], Memory]:
        with self.lent():
            answers, memory = self.view.ask(state, self.agent, memory)
            return (self.view.probabilities if self.samples else self.view.actions)(state, answers), memory

    def try_batches(self, state: State) -> None:
        if not self.agent.batched and hasattr(self.model, "predict"):
            one_by_one = self.answer(state, None)[0]
            self.agent.batched = True
            try:
                self.agent.batched = np.array_equal(self.answer(state, None)[0], one_by_one)
            except WRONG_SHAPE:
                self.agent.batched = False
            self.slow = not self.agent.batched or self.view.slow

    def replacement(self) -> Foreign | None:
        if self.stack is None or (view := self.view.rechecked(self.agent)) is self.view:
            return None
        return _in(self.view.bare, self.agent, self.stack, view)


class InEnvironment(Adapted):
    """An agent whose wrappers remember or are random. It can only play real episodes."""

    stack: Stack

    def __init__(self, bare: Bare, agent: Agent, stack: Stack) -> None:
        super().__init__(bare.problem, agent, stack)
        self._bare = bare
        if moving := stack.moving:
            name, remedy = type(moving[0]).__name__, layers.how_to_freeze(moving[0])
            self.why_simulated = f"the statistics of {name} are still moving (setting its {remedy} freezes them)"
        else:
            wrappers = f", or one of its wrappers ({', '.join(stack.names)})," * bool(stack.names)
            self.why_simulated = f"the policy{wrappers} is random or keeps a state of its own"

    def step(self, state: State, memory: Memory, rng: np.random.Generator) -> tuple[Ints, Memory]:
        raise ProblemError("what this agent sees depends on more than the state, so it acts only in its environment")

    def play(self, episodes: int | None, seed: int) -> Recorded:
        """This many episodes; by default, as many as take some seconds."""
        stack, horizon, rng = self.stack, self.problem.horizon, np.random.default_rng(seed)
        width = stack.width if self.agent.batched else 1
        episodes = episodes or int(np.clip(min(_CALLS * width, _STEPS) // horizon, _FEWEST, _MOST))
        rounds = []
        with seeded_globals(seed), stack.lent(self._bare, seed), progress("Simulating", episodes) as advance:
            for _ in range(0, episodes, width):
                rounds.append(stack.play(self.problem, self.agent, rng))
                advance(width)
        return Recorded(*(np.concatenate(parts)[:episodes] for parts in zip(*rounds, strict=True)))
