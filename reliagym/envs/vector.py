"""The native vector environments."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from reliagym.envs import interface, rendering
from reliagym.envs.episodes import Episodes
from reliagym.envs.rewards import make_reward
from reliagym.inputs.loading import ProblemLike
from reliagym.model import checks
from reliagym.support.arrays import Bools, Floats, Ints
from reliagym.support.errors import show


class SoftwareTestingVectorEnv(VectorEnv):
    """Many `SoftwareTestingEnv`s in one set of arrays, drawing from one random stream."""

    metadata = interface.METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _hidden = False

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemLike | None = None,
        *,
        reward: str = "terminal",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **overrides: Any,
    ) -> None:
        self.num_envs = checks.whole("num_envs", num_envs, 1)
        self.problem = interface.env_problem(problem, self._hidden, overrides)
        self.render_mode = interface.check_render_mode(render_mode)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        self.autoreset_mode = autoreset_mode
        self.metadata = self.metadata | {"autoreset_mode": autoreset_mode}
        self.single_observation_space, self.single_action_space = interface.spaces(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._reward = make_reward(reward, self.problem)
        self._episodes = Episodes(self.problem, self.num_envs)
        self._potential: Floats = np.zeros(self.num_envs)
        self._all = np.ones(self.num_envs, bool)
        self._started = False
        self._any_done = False

    def reset(self, *, seed: Any = None, options: dict | None = None) -> tuple[Floats, dict[str, Any]]:
        if checks.is_list(seed):  # one seed each, as Gymnasium's own vector environments take
            seeds = [int(each) for each in seed if each is not None]
            seed = int(np.random.SeedSequence(seeds).generate_state(1)[0]) if seeds else None
        super().reset(seed=seed)
        which = np.asarray((options or {}).get("reset_mask", self._all))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must hold {self.num_envs} booleans, not {show(which)}")
        self._restart(which if self._started else self._all)
        self._started = True
        return self._episodes.observe(), self._info(which)

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, dict[str, Any]]:
        episodes = self._episodes
        if not self._started or (self._any_done and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("an environment has no episode running: call reset() before step()")
        actions = self._checked(actions)
        waiting = episodes.done.copy() if self._any_done else None
        ended = episodes.advance(actions, self.np_random.random(episodes.draws))
        rewards = np.zeros(self.num_envs)
        if self._reward.delay:
            rewards[actions < len(self.problem.modules)] = -self._reward.delay
        if waiting is not None:
            self._restart(waiting)
        if self._reward.dense:
            before, self._potential = self._potential, self._reward.midway(episodes)
            rewards += self._potential - before
        if waiting is not None:
            rewards[waiting] = 0.0

        terminated, observations, info = episodes.done.copy(), episodes.observe(), self._info(self._all)
        if ended:
            self._any_done = True
            self._finish(terminated, rewards, info)
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._restart_at_once(terminated, observations, info)
        return observations, rewards, terminated, np.zeros(self.num_envs, bool), info

    def _checked(self, actions: Any) -> Ints:
        array = np.asarray(actions)
        if array.shape == (self.num_envs,) and array.dtype.kind in "iu":
            array = np.ascontiguousarray(array, np.int64)
            if array.view(np.uint64).max() < self.problem.n_actions:  # a negative action reads as a huge one
                return array
        last = self.problem.n_actions - 1
        raise ValueError(f"actions must be {self.num_envs} integers from 0 to {last}, not {show(array)}")

    def _info(self, which: Bools) -> dict[str, Any]:
        info = {"found": self._episodes.found.copy(), "_found": which.copy()}
        if not self._hidden:
            info.update(defects=self._episodes.left.copy(), _defects=which.copy())
        return info

    def _finish(self, ended: Bools, rewards: Floats, info: dict[str, Any]) -> None:
        """Add the last reward and the last entries of `info` for the episodes that have ended."""
        rows = slice(None) if ended.all() else np.flatnonzero(ended)
        reliability, worst = self._episodes.deliver(rows)
        rewards[rows] += self._reward.final(reliability) - self._potential[rows]
        final = {"reliability": reliability, "worst_profile": worst}
        for key, values in (final | ({"defects": self._episodes.left[rows]} if self._hidden else {})).items():
            info[key], info[f"_{key}"] = np.zeros((len(ended), *values.shape[1:]), values.dtype), ended.copy()
            info[key][rows] = values

    def _restart(self, which: Bools) -> None:
        self._episodes.restart(self.np_random, which)
        self._potential[which] = 0.0
        self._any_done = bool(self._episodes.done.any())

    def _restart_at_once(self, ended: Bools, last: Floats, info: dict) -> tuple[Floats, dict[str, Any]]:
        final_obs = np.fromiter(last, object, self.num_envs)
        final_obs[~ended] = None
        final_info = {key: ended.copy() if key.startswith("_") else value for key, value in info.items()}
        self._restart(ended)
        info = self._info(self._all)
        info.update(final_obs=final_obs, _final_obs=ended.copy(), final_info=final_info, _final_info=ended.copy())
        return self._episodes.observe(), info

    def action_masks(self) -> Bools:
        """(environments, actions): those that would not just waste the period."""
        return self.problem.allowed(self._episodes.state.budget)

    def render(self) -> Any:
        if self.render_mode is None:
            return rendering.render(None, self.problem, self._episodes.state)
        states = (self._episodes.state[e : e + 1] for e in range(self.num_envs))
        return tuple(rendering.render(self.render_mode, self.problem, state) for state in states)


class SoftwareTestingHiddenVectorEnv(SoftwareTestingVectorEnv):
    """Many `SoftwareTestingHiddenEnv`s."""

    _hidden = True
