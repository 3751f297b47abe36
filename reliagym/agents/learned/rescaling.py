"""A family's shaped rewards on one scale for all its problems. Importing this module loads torch."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from reliagym.inputs.family import FEATURES, Family
from reliagym.model.reliability import module_reliability
from reliagym.support.arrays import Floats


class CommonScale(VecEnvWrapper):
    """Multiplies an episode's shaped rewards by the utility that was left to gain at its start.

    The environment divides them by that, but later observations do not show the start. A value network then guesses
    it from the state: a slow module that works well suggests a good start, and so large rewards. An agent that trusts
    those values learns to test slow modules too much.
    """

    def __init__(self, env: VecEnv, family: Family) -> None:
        super().__init__(env)
        self._family, self._spans = family, np.ones(env.num_envs, np.float32)

    def _span(self, observations: Floats) -> Floats:
        """Under the middle of each usage range, which is near enough to the worst profile."""
        family, modules = self._family, observations[:, :-1].reshape(len(observations), self._family.slots, FEATURES)
        left, rate, lower, upper = modules.transpose(2, 0, 1)
        start = (module_reliability(left * family.defects[1], rate) * (lower + upper) / 2).sum(axis=1)
        return 1 - family.utility.gain(start, 0.0)

    def reset(self) -> VecEnvObs:
        observations = np.asarray(self.venv.reset())
        self._spans[:] = self._span(observations)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        rewards = rewards * self._spans
        self._spans[ended] = self._span(np.asarray(observations)[ended])
        return observations, rewards, ended, infos
