"""Taking a user's environment apart into its layers, and telling what each can do to an agent."""

import enum
import gc
import io
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium as gym

from reliagym.agents.external.reach import is_from, unchanged
from reliagym.envs.single import SoftwareTestingEnv
from reliagym.envs.vector import NativeVectorEnv

Layer = Any  # an environment or a wrapper, single or vector, of Gymnasium or of stable-baselines3


class Effect(enum.Flag):
    """What a layer may change, rewards and `info` aside."""

    NOTHING = 0
    OBSERVATIONS = enum.auto()  # by one method that takes the observation
    ACTIONS = enum.auto()  # by one method that takes the action
    ANYTHING = enum.auto()


# By the library's class that defines a layer's `step` or `reset`.
_EFFECTS = {
    **dict.fromkeys(("ObservationWrapper", "VectorObservationWrapper", "VecNormalize"), Effect.OBSERVATIONS),
    **dict.fromkeys(("ActionWrapper", "VectorActionWrapper"), Effect.ACTIONS),
    **dict.fromkeys(("Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper"), Effect.NOTHING),
    **dict.fromkeys(("DummyVecEnv", "SubprocVecEnv", "SyncVectorEnv", "AsyncVectorEnv"), Effect.NOTHING),
    **dict.fromkeys(("RewardWrapper", "VectorRewardWrapper", "NormalizeReward"), Effect.NOTHING),
    **dict.fromkeys(("Monitor", "VecMonitor", "RecordEpisodeStatistics", "VecCheckNan"), Effect.NOTHING),
    **dict.fromkeys(("OrderEnforcing", "PassiveEnvChecker", "TimeLimit"), Effect.NOTHING),
}
_RECORDERS = ("RecordVideo", "HumanRendering", "RenderCollection", "VecVideoRecorder", "DataCollector")
_STEPPING = ("reset", "step", "step_async", "step_wait")


def is_environment(thing: object) -> bool:
    return isinstance(thing, gym.Env | gym.vector.VectorEnv) or is_from(thing, "stable_baselines3", "VecEnv")


def is_ours(layer: Layer) -> bool:
    return isinstance(layer, SoftwareTestingEnv | NativeVectorEnv)


def inner(layer: Layer) -> list[Layer]:
    """The environments right inside this one, in this process."""
    if not is_ours(layer):
        for name in ("env", "venv", "batch", "envs"):
            found = vars(layer).get(name)
            if (found := found if isinstance(found, list) else [found]) and all(map(is_environment, found)):
                return found
    return []


def layers_of(env: Layer) -> Iterator[Layer]:
    """Outermost first, and the rows of a vector environment one after another."""
    yield env
    for each in inner(env):
        yield from layers_of(each)


def effect(layer: Layer) -> Effect:
    found = Effect.NOTHING
    if type(layer).__name__ in _RECORDERS or (
        is_from(layer, "stable_baselines3", "VecNormalize") and not layer.norm_obs
    ):
        return found
    for name in _STEPPING:
        if name in vars(layer):
            return Effect.ANYTHING
        if owner := next((kind for kind in type(layer).__mro__ if name in vars(kind)), None):
            library = owner.__module__.partition(".")[0]
            known = _EFFECTS if library in ("gymnasium", "stable_baselines3") else {}
            found |= Effect.NOTHING if library == "reliagym" else known.get(owner.__name__, Effect.ANYTHING)
    return found


def has_own_masks(layer: Layer) -> bool:
    method = vars(layer).get("action_masks") or getattr(type(layer), "action_masks", None)
    return method is not None and not (getattr(method, "__module__", None) or "").startswith("reliagym.")


def how_to_freeze(layer: Layer) -> str | None:
    """For a library's wrapper whose statistics of the observations are still moving, what stops them."""
    if is_from(layer, "stable_baselines3", "VecNormalize"):
        return "training = False" if layer.training and layer.norm_obs else None
    moving = is_from(layer, "gymnasium", "NormalizeObservation") and layer.update_running_mean
    return "update_running_mean = False" if moving else None


def silence(layer: Layer) -> None:
    """Keep a layer from writing our episodes into the user's logs. The caller puts its attributes back."""
    attributes = layer.__dict__
    if type(layer).__name__ in _RECORDERS:
        bypass(layer)
    if "results_writer" in attributes:  # Monitor's and VecMonitor's
        attributes.update(results_writer=None, allow_early_resets=True)
    for name, value in attributes.items():
        if isinstance(value, io.IOBase) and not value.closed and value.writable():
            attributes[name] = io.StringIO() if isinstance(value, io.TextIOBase) else io.BytesIO()


def bypass(layer: Layer) -> None:
    def passing(name: str) -> Any:
        return lambda *arguments, **keywords: getattr(inner(layer)[0], name)(*arguments, **keywords)

    layer.__dict__.update({name: passing(name) for name in _STEPPING})


def is_closed(thing: object) -> bool:
    """Whether it is one of our own objects, which scoring does not change. Our wrappers are as any other."""
    return type(thing).__module__.startswith("reliagym.") and not is_environment(thing)


def local_copy(layer: Layer) -> Layer | None:
    """For a vector environment whose rows run in other processes, an equal one in this process, if they are ours."""
    if layer.closed:
        return None
    sb3 = is_from(layer, "stable_baselines3")
    call = layer.env_method if sb3 else layer.call
    if not all(call("has_wrapper_attr", "_apply")) or not all(copies := call("_apply", _with_wrappers)):
        return None
    makers = [lambda copy=copy: cloudpickle.loads(copy) for copy in copies]
    if not sb3:
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=layer.autoreset_mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))


def is_remote(layer: Layer) -> bool:
    return is_from(layer, "stable_baselines3", "SubprocVecEnv") or isinstance(layer, gym.vector.AsyncVectorEnv)


def _with_wrappers(env: gym.Env) -> bytes | None:
    """Runs in a worker, where nothing leads from our environment to its wrappers, and an error would end the worker."""
    with suppress(Exception):
        wrappers = [x for x in gc.get_objects() if issubclass(type(x), gym.Wrapper) and x.unwrapped is env]
        layers = max((list(layers_of(x)) for x in (env, *wrappers)), key=len)
        with unchanged(layers, is_closed):
            for layer in layers:
                silence(layer)
            return cloudpickle.dumps(layers[0])
    return None
