"""The oracle beside an environment."""

from typing import Any

import gymnasium as gym

from reliagym.oracle.optimum import solve
from reliagym.oracle.solution import Solution
from reliagym.support.errors import ProblemError


class RegretInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds to each step's `info`, for the state in which the action was taken:

    - `optimal_action`;
    - `regret`: the expected utility that the action gave up. Over an episode, its expected sum is the
      optimal value less the policy's;
    - `certainty_equivalent_regret`: the same as a sure reliability, which a small γ does not round to 0.

    `next_optimal_action`, also in the `info` of a reset, is for the state just observed. Pass a `solution`
    to share one between environments.
    """

    def __init__(self, env: gym.Env, solution: Solution | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, solution=solution, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        problem = getattr(env.unwrapped, "problem", None)
        if problem is None or (solution is not None and solution.problem != problem):
            raise ProblemError("RegretInfo needs a reliagym environment, and a solution of that very problem")
        self.solution = solution or solve(problem)
        self._state = env.unwrapped._episode.state  # type: ignore[attr-defined]

    def _best(self) -> int:
        return int(self.solution._rule.table(self._state.stage())[tuple(self._state.left[0])])

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"next_optimal_action": self._best()}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        stage, cell = self._state.stage(), tuple(self._state.left[0])
        observation, reward, terminated, truncated, info = self.env.step(action)
        induction = self.solution._rule.main
        best, scaled_values = int(induction.best_actions(stage)[cell]), induction.q_at(stage, cell)
        scale, taken = induction.grid.scale, min(scaled_values[int(action)], scaled_values[best])
        sure = scale.certainty_equivalent(scaled_values[best]) - scale.certainty_equivalent(taken)
        regret = abs(float(scale.shortfall(taken, scaled_values[best])))
        info = info | {"optimal_action": best, "regret": regret, "certainty_equivalent_regret": float(sure)}
        if not terminated:
            info["next_optimal_action"] = self._best()
        return observation, reward, terminated, truncated, info
