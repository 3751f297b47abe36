"""A user's environment with all its wrappers, borrowed to score an agent in.

The wrappers are used in place, because users' closures refer to those very objects. While they are borrowed our
environment inside them is a stand-in, and afterwards everything is put back as it was.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from reliagym.agents.external import layers
from reliagym.agents.external.agents import Agent, Answers, as_actions
from reliagym.agents.external.batches import Bare, Observations, Seen, each_array, joined_states
from reliagym.agents.external.layers import Effect, Layer
from reliagym.agents.external.reach import is_from, unchanged
from reliagym.agents.external.stand_in import Recorded, Recording, Script, padded, stand_in
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Bools
from reliagym.support.errors import ProblemError

_PATIENCE = 100  # steps of an agent for each period, past which its wrappers plainly never let an episode end


class Step(NamedTuple):
    """One step of the episodes that were still running."""

    rows: Any
    state: State
    seen: Seen
    answers: Answers


class Stack:
    """`held` says that the environment is a model's own. Its VecNormalize is then frozen, and a time limit lifted."""

    def __init__(self, env: Layer, held: bool = False) -> None:
        self.env, self.held, self.single = env, held, isinstance(env, gym.Env)
        self.width: int = 1 if self.single else env.num_envs
        self.layers = list(layers.layers_of(env))
        self._swaps: list[tuple[Layer, type, dict[str, Any]]] = []
        if layers.is_remote(remote := self.layers[-1]) and (local := layers.local_copy(remote)) is not None:
            self._swaps.append((remote, type(local), local.__dict__))
            self.layers += list(layers.layers_of(local))[1:]
        self.cores = [layer for layer in self.layers if layers.is_ours(layer)]
        self.script, self._prepared, self._lent = Script(), False, False

    @classmethod
    def around(cls, model: object, env: Layer | None) -> "Stack | None":
        """The one that a model is scored through: `env` if the user gave it, and else the model's own."""
        return cls.of(model) if env is None else cls.given(env)

    @classmethod
    def given(cls, env: Layer) -> "Stack":
        stack = cls(env)
        if not stack.is_ours:
            reach = "is closed, cannot be copied from its worker processes, or " * layers.is_remote(stack.layers[-1])
            raise ProblemError(f"the environment {type(env).__name__} {reach}is not built around one of reliagym's")
        if stack.source is None:
            raise ProblemError("the rows of the vector environment hold different problems: score on one at a time")
        return stack

    @classmethod
    def of(cls, model: object) -> "Stack | None":
        """The environment that a stable-baselines3 model still holds, if that is one of ours."""
        env = model.get_env() if is_from(model, "stable_baselines3", "BaseAlgorithm") else None  # type: ignore[attr-defined]
        return stack if env is not None and (stack := cls(env, held=True)).is_ours else None

    @property
    def is_ours(self) -> bool:
        return sum(getattr(core, "num_envs", 1) for core in self.cores) == self.width

    @property
    def source(self) -> Any:
        """The problem or the family that all rows play; None if they differ."""
        first, *others = (core.family or core.problem for core in self.cores)
        return first if all(other == first for other in others) else None

    @property
    def spaces(self) -> tuple[gym.Space, gym.Space]:
        prefix = "single_" * isinstance(self.env, gym.vector.VectorEnv)
        return getattr(self.env, f"{prefix}observation_space"), getattr(self.env, f"{prefix}action_space")

    @cached_property
    def active(self) -> list[Layer]:
        """The layers that may change what an agent sees or does."""
        return [layer for layer in self.layers if layers.effect(layer)]

    @property
    def names(self) -> list[str]:
        """Those of the layers that may change what an agent sees or does, its masks included."""
        return list(dict.fromkeys(type(x).__name__ for x in self.layers if layers.effect(x) or layers.has_own_masks(x)))

    @cached_property
    def effect(self) -> Effect:
        return reduce(or_, map(layers.effect, self.active), Effect.NOTHING)

    @cached_property
    def has_own_masks(self) -> bool:
        return any(map(layers.has_own_masks, self.layers))

    @property
    def normalizers(self) -> list[Layer]:
        return [layer for layer in self.layers if is_from(layer, "stable_baselines3", "VecNormalize")]

    @property
    def moving(self) -> list[Layer]:
        """The layers whose statistics move while an agent is scored."""
        frozen = self.normalizers if self.held else []
        return [layer for layer in self.layers if layers.how_to_freeze(layer) and layer not in frozen]

    def check_time_limit(self, problem: Problem) -> None:
        limits = [x._max_episode_steps for x in self.layers if is_from(x, "gymnasium", "TimeLimit")]
        limits += [getattr(core, "max_episode_steps", None) for core in self.cores]
        if not self.held and any(limit and limit < problem.horizon for limit in limits):
            raise _cut_short(problem)

    @contextmanager
    def lent(self, bare: Bare, seed: int = 0) -> Iterator[None]:
        """Within the block, the environment plays this problem, always the same one, and follows `script`."""
        if self._lent:
            yield
            return
        if not self._prepared:
            rows = np.cumsum([0, *(getattr(core, "num_envs", 1) for core in self.cores)]).tolist()
            self._swaps += [(x, *stand_in(x, bare, self.script, k)) for x, k in zip(self.cores, rows, strict=False)]
        with ExitStack() as undo:
            for layer, kind, attributes in self._swaps:
                undo.callback(_become, layer, type(layer), layer.__dict__)
                _become(layer, kind, attributes)
            undo.enter_context(unchanged(self.layers, self.is_closed))
            undo.callback(setattr, self, "_lent", False)
            self._prepared = self._lent = True
            for layer in self.layers:
                layers.silence(layer)
                misplaced = is_from(layer, "reliagym", "RegretInfo") and layer.solution.problem != bare.problem
                if misplaced or (self.held and is_from(layer, "gymnasium", "TimeLimit")):
                    layers.bypass(layer)
            for layer in self.normalizers if self.held else ():
                layer.training = False
            self._seed(seed)
            yield

    def is_closed(self, thing: object) -> bool:
        """Whether it is ours, and no part of the user's environment."""
        return layers.is_closed(thing) or (layers.is_ours(thing) and thing not in self.cores)

    def _seed(self, seed: int) -> None:
        streams = iter(np.random.default_rng([seed, len(self.cores)]).spawn(2 * len(self.cores)))
        for core in self.cores:
            core.np_random, core._real.np_random = next(streams), next(streams)

    # As a batch of `width` episodes, whichever library's conventions the environment follows

    def reset(self) -> Observations:
        if self.single:
            return _as_batch(self.env.reset()[0])
        return self.env.reset()[0] if isinstance(self.env, gym.vector.VectorEnv) else self.env.reset()

    def step(self, answers: Answers) -> tuple[Observations, Bools]:
        """The next observations, and which rows' episodes the agent is told have ended."""
        if self.single:
            observation, _, terminated, truncated, _ = self.env.step(answers[0])
            return _as_batch(observation), np.array([terminated or truncated])
        observations, _, ended, *rest = self.env.step(np.asarray(answers))
        if isinstance(self.env, gym.vector.VectorEnv):
            ended = ended | rest[0]
            if ended.any() and self.env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.DISABLED:
                observations = self.env.reset(options={"reset_mask": ended})[0]
        return observations, ended

    def masks(self, wanted: bool) -> Bools:
        if not wanted:
            return np.empty((self.width, 0), bool)
        if self.single:
            return np.array(self.env.get_wrapper_attr("action_masks")(), bool)[None]
        if not isinstance(self.env, gym.vector.VectorEnv):
            return np.array(self.env.env_method("action_masks"), bool)
        layer = next(x for x in self.layers if hasattr(x, "action_masks") or "envs" in vars(x))
        return np.array(layer.action_masks() if hasattr(layer, "action_masks") else layer.call("action_masks"), bool)

    def play(
        self, problem: Problem, agent: Agent, rng: np.random.Generator, steps: list[Step] | None = None
    ) -> Recorded:
        """One real episode in each row, or in the first alone if the agent takes no batches. `steps` gets each step."""
        n = self.width if agent.batched else 1
        self.script.task = recording = Recording(problem, self.width)
        observations, starts, memory = self.reset(), np.ones(self.width, bool), None
        for _ in range(_PATIENCE * problem.horizon):
            if not len(rows := np.flatnonzero(~recording.over[:n])):
                return Recorded._make(array[:n] for array in recording.played)
            seen = Seen(observations, self.masks(agent.takes_masks), starts).rows(slice(n))
            answers, memory = agent.act(seen, memory, rng)
            answers = as_actions(answers, self.spaces[1])
            if steps is not None:
                state = joined_states([core.state for core in self.cores])
                state.left = padded(state.left, problem)
                steps.append(Step(rows, state[rows], seen.rows(rows), answers[rows]))
            observations, starts = self.step(answers.repeat(self.width // n, axis=0))
            if (starts & ~recording.over)[:n].any():
                raise _cut_short(problem)
        raise ProblemError("the environment's wrappers never let an episode of the problem end")


def _as_batch(observation: Observations) -> Observations:
    return each_array(lambda x: np.array(x)[None], observation)


def _become(layer: Layer, kind: type, attributes: dict[str, Any]) -> None:
    layer.__class__, layer.__dict__ = kind, attributes


def _cut_short(problem: Problem) -> ProblemError:
    return ProblemError(
        f"the environment's wrappers end an episode before the problem's {problem.horizon} periods are over, so "
        "it has no return. Leave out max_episode_steps or that wrapper, and shorten the problem with horizon= instead"
    )
