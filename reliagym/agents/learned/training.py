"""Training stable-baselines3 agents from the environment alone."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from reliagym.agents.learned import saved
from reliagym.agents.learned.settings import ALGORITHMS, Algorithm, default_steps, network, tuned
from reliagym.inputs.family import Family
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.model.utilities import Exponential
from reliagym.support import caller
from reliagym.support.errors import InputNote, ProblemError, require, show
from reliagym.support.output import make_folder
from reliagym.support.progress import progress
from reliagym.support.seeding import seeded_globals

if TYPE_CHECKING:
    from stable_baselines3 import A2C, DQN, PPO
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.callbacks import BaseCallback


Task: TypeAlias = ProblemLike | Family | None
Callback: TypeAlias = "BaseCallback | Callable[[dict[str, Any], dict[str, Any]], bool]"
Callbacks: TypeAlias = "Callback | Sequence[Callback] | None"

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


@overload
def train(
    problem: Task,
    algorithm: Literal["ppo"] = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    callback: Callbacks = None,
    **settings: Any,
) -> "PPO": ...
@overload
def train(
    problem: Task,
    algorithm: Literal["dqn"],
    *,
    seed: int = 0,
    steps: int | None = None,
    callback: Callbacks = None,
    **settings: Any,
) -> "DQN": ...
@overload
def train(
    problem: Task,
    algorithm: Literal["a2c"],
    *,
    seed: int = 0,
    steps: int | None = None,
    callback: Callbacks = None,
    **settings: Any,
) -> "A2C": ...
def train(
    problem: Task,
    algorithm: Algorithm = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    callback: Callbacks = None,
    **settings: Any,
) -> "PPO | DQN | A2C":
    """Train a stable-baselines3 agent, from the environment alone. It needs the extra `rl`.

    Args:
        problem: A problem, a preset's name, a file or a dict. Or a `Family`: the agent then meets a new problem in
            each episode, and afterwards is a policy for any problem with known counts, of any size.
        algorithm: `"ppo"`, `"dqn"` or `"a2c"`.
        seed: The same seed, machine and library versions give the same weights.
        steps: Environment steps, rounded up to whole rollouts; by default, set by the size.
        callback: A stable-baselines3 callback, such as `RegretCallback`, or a list of them.
        **settings: Arguments of the algorithm's class, or `num_envs`, `reward`, `initial_learning_rate` and
            `initial_ent_coef`. The rest take tuned values. Here `gamma` is the discount, not the risk tolerance.

    Returns:
        The model as it stands after the last step. Its `reliagym` records the problem, settings and versions.

    Raises:
        ProblemError: If a setting is wrong, or training diverges.

    Examples:
        >>> model = rg.train("default", "ppo", steps=200)  # leave out `steps` for the full budget
        >>> rg.evaluate("default", model).exact
        True
    """
    task = problem if isinstance(problem, Family) else load_problem(problem)
    name = checks.choice("algorithm", algorithm.lower() if isinstance(algorithm, str) else algorithm, ALGORITHMS)
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    steps = default_steps(task, name) if steps is None else checks.whole("steps", steps, 1)
    kind = algorithm_class(name, "training")
    settings = tuned(task, name, steps, check_settings(kind, settings))
    with _one_thread(), seeded_globals(seed), progress(f"Training {kind.__name__}", steps) as advance:
        model = _build(kind, task, seed, settings)
        model.reliagym = _record(task, name, seed=seed, steps=steps, settings=settings)

        def tick(*_: object) -> bool:
            advance(model.n_envs)
            if "initial_ent_coef" in settings:  # stable-baselines3 takes no schedule for this
                model.ent_coef = settings["initial_ent_coef"] * max(1 - model.num_timesteps / steps, 0.0)
            return True

        # DQN counts its interval in episodes, and a whole batch of them ends at once.
        interval = 4 * model.n_envs if name == "dqn" else 1
        callbacks = _callbacks(tick, callback)
        with _telling_divergence(model):
            return model.learn(steps, callbacks, log_interval=interval)


def _record(task: Problem | Family, algorithm: str, **details: Any) -> dict[str, Any]:
    if isinstance(task, Problem):
        return saved.record(task, algorithm, **details)
    family = network(task)["ranges"]
    with suppress(ProblemError):  # a utility written in Python cannot be stored
        family = task.to_dict()
    return saved.record(None, algorithm, family=family, **details)


@contextmanager
def _telling_divergence(model: "BaseAlgorithm") -> Iterator[None]:
    """A network that overflows makes PPO and A2C fail deep inside torch, and lets DQN go on with no word."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if _has_diverged(model) or "Categorical(logits" in str(error):
            raise _divergence(model) from error
        raise
    if _has_diverged(model):
        raise _divergence(model)


def _has_diverged(model: "BaseAlgorithm") -> bool:
    """Whether a weight or the last loss is no longer a finite number."""
    losses = (value for key, value in model.logger.name_to_value.items() if key.endswith("loss"))
    return not (all(each.isfinite().all() for each in model.policy.parameters()) and all(map(math.isfinite, losses)))


def _divergence(model: "BaseAlgorithm") -> ProblemError:
    return ProblemError(
        f"training diverged within {model.num_timesteps:,} steps: the network's numbers are no longer finite. "
        f"The usual cause is too high a learning rate, and this one starts at {model.lr_schedule(1):g}"
    )


def algorithm_class(algorithm: str, purpose: str) -> type:
    return getattr(require("stable_baselines3", "rl", purpose), algorithm.upper())


def check_settings(kind: type, settings: dict[str, Any]) -> dict[str, Any]:
    """The user's settings in the types that the algorithm's class takes."""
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
    if settings.get("gamma", 1) != 1:
        risk = "--gamma" if caller.command() else "load_problem(..., gamma=...)"
        message = f"the setting gamma={settings['gamma']} is the discount, while scores are undiscounted"
        warnings.warn(f"{message}; for the utility's risk tolerance use {risk}", InputNote, stacklevel=3)
    if settings.get("tensorboard_log") is not None:
        require("tensorboard", "dev", "tensorboard_log")
        settings["tensorboard_log"] = str(make_folder(str(settings["tensorboard_log"])))
    return settings


def _build(kind: type, task: Problem | Family, seed: int, settings: dict[str, Any]) -> Any:
    from stable_baselines3.common.vec_env import VecEnv, VecMonitor

    from reliagym.agents import networks
    from reliagym.agents.learned import deep_sets
    from reliagym.agents.learned.rescaling import CommonScale
    from reliagym.envs.sb3 import make_sb3_env

    arguments = dict(settings)
    env: VecEnv = VecMonitor(make_sb3_env(task, arguments.pop("num_envs"), reward=arguments.pop("reward")))
    # Under an exponential utility the problems' scales differ by orders of magnitude, and are better left divided.
    if isinstance(task, Family) and settings["reward"] == "shaped" and not isinstance(task.utility, Exponential):
        env = CommonScale(env, task)
    if "initial_learning_rate" in arguments:
        arguments["learning_rate"] = networks.Falling(arguments.pop("initial_learning_rate"))
    if "initial_ent_coef" in arguments:
        arguments["ent_coef"] = arguments.pop("initial_ent_coef")
    try:
        if "policy" not in arguments:
            by_values, by_chances = (
                (deep_sets.DeepSetQ, deep_sets.DeepSetActorCritic)
                if isinstance(task, Family)
                else (networks.ModularQ, networks.ModularActorCritic)
            )
            arguments["policy"] = by_values if kind.__name__ == "DQN" else by_chances
            arguments["policy_kwargs"] = network(task) | dict(arguments.get("policy_kwargs") or {})
        return kind(env=env, seed=seed, **arguments)
    except (AssertionError, TypeError, ValueError, RuntimeError) as error:
        raise ProblemError(f"{kind.__name__} refuses these settings: {error}") from error


def _callbacks(tick: Callable[..., bool], callback: Any) -> "list[BaseCallback]":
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
