"""The Gymnasium environments."""

import operator
from typing import Any

import gymnasium as gym
import numpy as np

from reliagym.envs import interface, rendering
from reliagym.envs.episodes import Episodes
from reliagym.envs.process import advance
from reliagym.envs.rewards import make_reward
from reliagym.inputs.loading import ProblemLike
from reliagym.support.arrays import Bools, Floats
from reliagym.support.errors import show

_REMEMBERED = 2**17  # shares of worst profiles, over all the states whose value is remembered


class SoftwareTestingEnv(gym.Env):
    """Spread a fixed number of tests over a program's modules, for the most reliable release.

    Action: the module to test, or m to release now if the problem allows that. A test finds each of the
    module's defects with its detection rate.

    Observation: each module's share of its defects left, then the share of periods left, then that of
    the budget if there is one.

    Reward: the utility of the worst-case delivered reliability on the last step, and the delay cost on
    each. With `reward="shaped"`, a positive affine image of that return, spread over the steps.

    The episode terminates at the horizon, on release, or when no test is affordable.
    """

    metadata = interface.METADATA
    _hidden = False

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        reward: str = "terminal",
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.problem = interface.env_problem(problem, self._hidden, overrides)
        self.render_mode = interface.check_render_mode(render_mode)
        self.observation_space, self.action_space = interface.spaces(self.problem)
        self._reward = make_reward(reward, self.problem)
        self._episode = Episodes(self.problem, 1)
        self._n_actions, self._n_modules = self.problem.n_actions, len(self.problem.modules)
        self._running, self._potential = False, 0.0
        self._endings: dict[bytes, tuple[float, float, Floats]] = {}

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._episode.restart(self.np_random)
        self._running, self._potential = True, 0.0
        info = {"found": 0} if self._hidden else {"defects": self._episode.left[0].copy(), "found": 0}
        return self._episode.observe()[0], info

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("no episode is running: call reset() before step()")
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        if not 0 <= index < self._n_actions:
            raise ValueError(f"action must be an integer from 0 to {self._n_actions - 1}, not {show(action)}")

        info: dict[str, Any]
        episode, random = self._episode, self.np_random.random
        if self._hidden:
            ended = episode.advance(np.array([index]), random(episode.draws))
            observation, info = episode.observe()[0], {"found": episode.found.item()}
        else:  # the same, without the arrays that a batch needs
            luck = (random(),) if episode.draws == 1 else (random(), random())
            ended = advance((index,), luck, *episode.arguments)
            observation = episode.observation[0].copy()
            info = {"defects": episode.left[0].copy(), "found": episode.found.item()}

        before = self._potential
        if ended:
            self._running = False
            self._potential, reliability, worst = self._ending()
            info.update(defects=episode.left[0].copy(), reliability=reliability, worst_profile=worst.copy())
        elif self._reward.dense:
            self._potential = float(self._reward.midway(episode)[0]) if self._hidden else self._ending()[0]
        delay = self._reward.delay if index < self._n_modules else 0.0
        return observation, self._potential - before - delay, ended > 0, False, info

    def _ending(self) -> tuple[float, float, Floats]:
        """The potential, reliability and worst profile if the episode ends here."""
        key = self._episode.left.tobytes() + (self._episode.rate.tobytes() if self._hidden else b"")
        if key not in self._endings:
            if len(self._endings) * self._n_modules > _REMEMBERED:
                self._endings.clear()
            reliability, worst = self._episode.deliver()
            self._endings[key] = float(self._reward.final(reliability[0])), float(reliability[0]), worst[0]
        return self._endings[key]

    def action_masks(self) -> Bools:
        """The actions that would not just waste the period, as MaskablePPO wants them."""
        return self.problem.allowed(self._episode.state.budget[0])

    def render(self) -> Any:
        return rendering.render(self.render_mode, self.problem, self._episode.state)


class SoftwareTestingHiddenEnv(SoftwareTestingEnv):
    """The same process, with counts and rates drawn from the problem's priors at reset, and hidden.

    Observation: for each module the defects found, then for each the tests run, then, if rates are unknown,
    how early the finds came; then the periods and the budget left. `info["defects"]` comes only at the end.
    """

    _hidden = True
