"""The native vector environment, in stable-baselines3's conventions. Importing this module loads torch."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from reliagym.envs.vector import SoftwareTestingHiddenVectorEnv, SoftwareTestingVectorEnv
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.support.arrays import Bools, Floats
from reliagym.support.errors import require, show

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv
else:
    VecEnv = require("stable_baselines3.common.vec_env", "rl", "a stable-baselines3 environment").VecEnv


def make_sb3_env(
    problem: ProblemLike | None = None,
    num_envs: int = 1,
    seed: int | None = None,
    *,
    reward: str = "terminal",
    render_mode: str | None = None,
    **overrides: Any,
) -> VecEnv:
    """A stable-baselines3 `VecEnv` that steps all its episodes in one set of arrays.

    The keywords are those of `gym.make`. A problem with priors runs in the hidden environment.
    """
    problem = load_problem(problem, **overrides)
    kind = SoftwareTestingHiddenVectorEnv if problem.hidden else SoftwareTestingVectorEnv
    env = SoftwareTestingVecEnv(
        kind(num_envs, problem, reward=reward, render_mode=render_mode, autoreset_mode=AutoresetMode.DISABLED)
    )
    if seed is not None:
        env.seed(checks.whole("seed", seed))
    return env


class SoftwareTestingVecEnv(VecEnv):
    """An episode that ends starts again in the same step, and its `info` holds `terminal_observation`."""

    def __init__(self, batch: SoftwareTestingVectorEnv) -> None:
        self.batch, self.problem = batch, batch.problem
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space
        self.render_mode, self.spec = batch.render_mode, None
        self._actions: Any = None
        super().__init__(batch.num_envs, self.observation_space, self.action_space)
        self.metadata = {**batch.metadata, **self.metadata}

    def reset(self) -> Floats:
        observations, info = self.batch.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._split(info)
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, Bools, list[dict[str, Any]]]:
        observations, rewards, ended, _, info = self.batch.step(self._actions)
        infos = self._split(info)
        if ended.any():
            rows = np.flatnonzero(ended).tolist()
            columns = (
                info["defects"][ended],
                info["reliability"][ended].tolist(),
                info["worst_profile"][ended],
            )
            for e, last, defects, reliability, worst in zip(rows, observations[ended], *columns, strict=True):
                infos[e].update(
                    terminal_observation=last, defects=defects, reliability=reliability, worst_profile=worst
                )
            observations, _ = self.batch.reset(options={"reset_mask": ended})
        return observations, rewards.astype(np.float32), ended, infos

    def _split(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        """One dict for each environment, with the entries that every step has."""
        if self.problem.hidden:
            return [{"found": k, "TimeLimit.truncated": False} for k in info["found"].tolist()]
        pairs = zip(info["defects"], info["found"].tolist(), strict=True)
        return [{"defects": x, "found": k, "TimeLimit.truncated": False} for x, k in pairs]

    def action_masks(self) -> Bools:
        """(environments, actions): those that would not just waste the period."""
        return self.batch.action_masks()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if attr_name == "problem":
            raise AttributeError("the problem is fixed: make a new environment for another one")
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError(f"the environments share {show(attr_name)}, so it cannot be set for only some")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        if method_name == "get_wrapper_attr":
            return self.get_attr(arguments[0], indices)
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"env_method can call action_masks or render, not {show(method_name)}")
        results = getattr(self.batch, method_name)(*arguments, **keywords)
        return [None if results is None else results[e] for e in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> list[Any]:
        return self.env_method("render") if self.render_mode == "rgb_array" else [None] * self.num_envs

    def close(self) -> None:
        self.batch.close()
