"""Training stable-baselines3 agents from the environment alone."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from reliagym.agents.learned import saved
from reliagym.agents.learned.settings import ALGORITHMS, default_steps, network, tuned
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.support.errors import ProblemError, require, show
from reliagym.support.output import make_folder
from reliagym.support.progress import progress
from reliagym.support.seeding import seeded_globals

__all__ = ["ALGORITHMS", "default_steps", "train"]

_FALLING = ("learning_rate", "ent_coef")  # each has an `initial_` setting, from which it falls to 0
_COUNTS = ("num_envs", "n_steps", "batch_size", "n_epochs", "buffer_size", "target_update_interval")
_SHARES = (
    "gamma",
    "gae_lambda",
    "tau",
    "exploration_fraction",
    "exploration_initial_eps",
    "exploration_final_eps",
)
_AMOUNTS = ("ent_coef", "vf_coef", "max_grad_norm", "learning_starts", "verbose")
_SCHEDULES = ("learning_rate", "clip_range")


def train(
    problem: ProblemLike | None,
    algorithm: str = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    callback: Any = None,
    **settings: Any,
) -> Any:
    """A stable-baselines3 PPO, DQN or A2C model, as it stands after `steps` steps of the environment.

    A setting is an argument of the algorithm's class, or `num_envs`, `reward`, `initial_learning_rate` or
    `initial_ent_coef`. The rest take tuned values. `model.reliagym` records the problem, settings and versions.
    """
    problem = load_problem(problem)
    algorithm = checks.choice("algorithm", algorithm.lower() if isinstance(algorithm, str) else algorithm, ALGORITHMS)
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    steps = default_steps(problem, algorithm) if steps is None else checks.whole("steps", steps, 1)
    kind = algorithm_class(algorithm, "training")
    settings = tuned(problem, algorithm, steps, check_settings(kind, settings))
    with _one_thread(), seeded_globals(seed), progress(f"Training {kind.__name__}", steps) as advance:
        model = _build(kind, problem, seed, settings)
        model.reliagym = saved.record(problem, algorithm, seed=seed, steps=steps, settings=settings)

        def tick(*_: Any) -> bool:
            advance(model.n_envs)
            if "initial_ent_coef" in settings:  # stable-baselines3 takes no schedule for this
                model.ent_coef = settings["initial_ent_coef"] * max(1 - model.num_timesteps / steps, 0.0)
            return True

        # DQN counts its interval in episodes, and a whole batch of them ends at once.
        interval = 4 * model.n_envs if algorithm == "dqn" else 1
        return model.learn(steps, _callbacks(tick, callback), log_interval=interval)


def algorithm_class(algorithm: str, purpose: str) -> type:
    return getattr(require("stable_baselines3", "rl", purpose), algorithm.upper())


def check_settings(kind: type, settings: dict[str, Any]) -> dict[str, Any]:
    theirs = [name for name in inspect.signature(kind).parameters if name not in ("env", "seed") and name[0] != "_"]
    starts = [f"initial_{name}" for name in _FALLING if name in theirs]
    settings = checks.table(f"{kind.__name__} setting", settings, [], ["num_envs", "reward", *starts, *theirs])
    for name, value in settings.items():
        if name in _COUNTS or (name == "train_freq" and not isinstance(value, tuple)):
            settings[name] = checks.whole(name, value, 1, 10**9)
        elif name in ("gradient_steps", "stats_window_size"):
            settings[name] = checks.whole(name, value, -1 if name == "gradient_steps" else 0)
        elif name == "target_kl" and value is not None:
            checks.number(name, value, 0)
        elif name in _SHARES:
            checks.number(name, value, 0, 1)
        elif name in (*_AMOUNTS, *starts) or (name in _SCHEDULES and not callable(value)):
            checks.number(name, value, 0)
    for name in _FALLING:
        if {name, f"initial_{name}"} <= settings.keys():
            raise ProblemError(f"give {name}, which stays as it is, or initial_{name}, which falls, not both")
    if settings.get("tensorboard_log") is not None:
        require("tensorboard", "dev", "tensorboard_log")
        settings["tensorboard_log"] = str(make_folder(str(settings["tensorboard_log"])))
    return settings


def _build(kind: type, problem: Problem, seed: int, settings: dict[str, Any]) -> Any:
    from stable_baselines3.common.vec_env import VecMonitor

    from reliagym.agents import networks
    from reliagym.envs.sb3 import make_sb3_env

    arguments = dict(settings)
    env = VecMonitor(make_sb3_env(problem, arguments.pop("num_envs"), reward=arguments.pop("reward")))
    if "initial_learning_rate" in arguments:
        arguments["learning_rate"] = networks.Falling(arguments.pop("initial_learning_rate"))
    if "initial_ent_coef" in arguments:
        arguments["ent_coef"] = arguments.pop("initial_ent_coef")
    try:
        if "policy" not in arguments:
            arguments["policy"] = networks.ModularQ if kind.__name__ == "DQN" else networks.ModularActorCritic
            arguments["policy_kwargs"] = network(problem) | dict(arguments.get("policy_kwargs") or {})
        return kind(env=env, seed=seed, **arguments)
    except (AssertionError, TypeError, ValueError, RuntimeError) as error:
        raise ProblemError(f"{kind.__name__} refuses these settings: {error}") from error


def _callbacks(tick: Callable[..., bool], callback: Any) -> list[Any]:
    from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback

    given = [] if callback is None else list(callback) if checks.is_list(callback) else [callback]
    for each in given:
        if not isinstance(each, BaseCallback) and not callable(each):
            raise ProblemError(f"callback must be a stable-baselines3 callback, not {show(each)}")
    return [each if isinstance(each, BaseCallback) else ConvertCallback(each) for each in (tick, *given)]


@contextmanager
def _one_thread() -> Iterator[None]:
    """More threads gain nothing on networks this small, and would make sums depend on their number."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
