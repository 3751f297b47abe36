"""What a model tells of the environment that it was trained in, once that environment is gone."""

import gc
from fractions import Fraction
from typing import Any

import gymnasium as gym
import numpy as np

from reliagym.agents.external.batches import Bare
from reliagym.agents.external.reach import is_from
from reliagym.model.state import decode, observe
from reliagym.support.errors import ProblemError

WAY_OUT = "Score it in the environment that it was trained in, with all its wrappers: rg.evaluate(env, agent)"

_DENOMINATOR = 2000  # of the shares that count as raw. Few other float32 numbers are such fractions


def owner(model: Any) -> Any:
    """For a stable-baselines3 policy, the model that it is part of, if that still exists. Else the argument."""
    if not is_from(model, "stable_baselines3", "BasePolicy"):
        return model
    from stable_baselines3.common.base_class import BaseAlgorithm

    models = (x for x in gc.get_objects() if BaseAlgorithm in type(x).__mro__)  # a policy does not refer to its model
    return next((x for x in models if getattr(x, "policy", None) is model), model)


def check_shapes(model: Any, spaces: tuple[gym.Space, gym.Space], wrapped: bool) -> None:
    def words(observations: Any, actions: Any) -> str:
        count = actions.n if hasattr(actions, "n") else f"{getattr(actions, 'shape', 'compound')} continuous"
        return f"observations of shape {getattr(observations, 'shape', None)} and {count} actions"

    theirs = words(getattr(model, "observation_space", None) or spaces[0], getattr(model, "action_space", spaces[1]))
    if theirs != words(*spaces):
        here = "the environment" if wrapped else "this problem"
        raise ProblemError(
            f"the policy was made for a problem of another shape: it has {theirs}, but {here} has {words(*spaces)}"
            + ("" if wrapped else f". Was it trained under wrappers? {WAY_OUT}")
        )


def saw_raw(model: Any, bare: Bare | None = None) -> bool | None:
    """Whether the last observations that the model learned from can be our own; None if it has kept none.

    Ours are shares of counts, and transformed ones are no such fractions.
    """
    seen = getattr(model, "_last_obs", None)
    if not isinstance(seen, np.ndarray):
        return None
    if not ((seen >= 0) & (seen <= 1)).all():
        return False
    if bare is not None and (bare.layout or np.array_equal(observe(bare.problem, decode(bare.problem, seen)), seen)):
        return True
    return all(np.float32(Fraction(x).limit_denominator(_DENOMINATOR)) == x for x in seen[0].ravel().tolist())


def lost_its_statistics(model: Any) -> bool:
    """Loading a model into an environment clears its last observations, but not this sign of VecNormalize."""
    if not is_from(model, "stable_baselines3", "OnPolicyAlgorithm") or model.get_vec_normalize_env() is not None:
        return False
    return model._last_obs is None and model._last_original_obs is not None


def is_outside_its_space(model: Any) -> bool:
    return not all(map(model.observation_space.contains, model._last_obs.astype(np.float32)))


def doubts(model: Any, bare: Bare, normalized: bool) -> tuple[str, ...]:
    """Refuse a model that was plainly not trained on our bare environment, and say what remains a guess.

    `normalized` says that it will be shown its observations through VecNormalize statistics.
    """
    space, actions = getattr(model, "observation_space", None), getattr(model, "action_space", None)
    if isinstance(space, gym.spaces.Box) and not ((space.low == 0).all() and (space.high == 1).all()):
        raise ProblemError(
            f"the agent was trained on observations from {space.low.min():g} to {space.high.max():g}, but the "
            f"problem's lie from 0 to 1, so a wrapper changed them. {WAY_OUT}"
        )
    if getattr(actions, "start", 0):
        raise ProblemError(f"the agent's actions do not start at 0, so a wrapper changed them. {WAY_OUT}")
    if wrappers := getattr(model, "reliagym", {}).get("wrappers"):
        raise ProblemError(f"the agent was saved under wrappers that it needs ({', '.join(wrappers)}). {WAY_OUT}")
    if normalized or not is_from(model, "stable_baselines3") or (raw := saw_raw(model, bare)):
        return ()
    if raw is None:
        if hasattr(model, "reliagym") or getattr(model, "num_timesteps", 1) == 0:
            return ()
        return (f"The agent keeps no sign of what it observed, so it was shown raw observations. {_if_not()}",)
    if is_outside_its_space(model):
        raise ProblemError(
            "the agent was trained on observations that are not the problem's own, as under VecNormalize, but its "
            f"statistics are missing. Open it with rg.load_agent(path, statistics=...). Or: {WAY_OUT}"
        )
    return (f"The agent's last observations do not look raw, yet it was shown raw ones. {_if_not()}",)


def _if_not() -> str:
    return "If it was trained under wrappers, such as VecNormalize, give its environment in place of the problem."
