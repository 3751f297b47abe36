"""What the single and the vector environment share towards Gymnasium: ids, arguments and spaces."""

import difflib
from typing import Any

import gymnasium as gym
import numpy as np

from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.model.state import observation_size
from reliagym.support.errors import ProblemError, unknown

VISIBLE_ID, HIDDEN_ID = "SoftwareTesting-v0", "SoftwareTestingHidden-v0"
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}
_ARGUMENTS = ("problem", "reward", "render_mode", "autoreset_mode")


def env_id(problem: Problem) -> str:
    return HIDDEN_ID if problem.hidden else VISIBLE_ID


def env_problem(source: ProblemLike | None, hidden: bool, overrides: dict[str, Any]) -> Problem:
    for key in overrides:
        if key == "autoreset_mode":
            raise ProblemError(
                "autoreset_mode is an argument of the native vector environment; "
                "Gymnasium's sync and async ones take it in vector_kwargs"
            )
        if difflib.get_close_matches(key, _ARGUMENTS, cutoff=0.8):
            raise unknown("argument", key, _ARGUMENTS)
    if source is None and hidden and not ({"modules", "defects"} & overrides.keys()):
        source = "hidden"
    problem = load_problem(source, **overrides)
    if problem.hidden != hidden:
        has = "has priors" if problem.hidden else "has no priors"
        raise ProblemError(f"this problem {has}, so it runs in {env_id(problem)}")
    return problem


def check_render_mode(mode: str | None) -> str | None:
    return mode if mode is None else checks.choice("render_mode", mode, METADATA["render_modes"])


def spaces(problem: Problem) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
    observations = gym.spaces.Box(0.0, 1.0, (observation_size(problem),), np.float32)
    return observations, gym.spaces.Discrete(problem.n_actions)
