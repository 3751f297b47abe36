"""Agents on disk: stable-baselines3 zips, with a record of how they were made. They hold pickles."""

import importlib.metadata
import io
import json
import os
import pickle
import platform
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from reliagym import __version__
from reliagym.envs.interface import spaces
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.support.errors import InputNote, ProblemError, require, show
from reliagym.support.output import StrPath, atomic
from reliagym.support.seeding import seeded_globals

FORMAT_VERSION = 1
_STATISTICS = "vecnormalize.pkl"

# A zip does not name its algorithm. The first row fits whose module holds a base class of the policy,
# and whose attribute was saved.
_ALGORITHMS = (
    ("sb3_contrib.common.maskable", "clip_range", "sb3_contrib", "MaskablePPO"),
    ("sb3_contrib.common.recurrent", "clip_range", "sb3_contrib", "RecurrentPPO"),
    ("sb3_contrib.qrdqn", "policy_class", "sb3_contrib", "QRDQN"),
    ("sb3_contrib.ars", "policy_class", "sb3_contrib", "ARS"),
    ("stable_baselines3.dqn", "policy_class", "stable_baselines3", "DQN"),
    ("stable_baselines3", "cg_max_steps", "sb3_contrib", "TRPO"),
    ("stable_baselines3", "clip_range", "stable_baselines3", "PPO"),
    ("stable_baselines3", "gae_lambda", "stable_baselines3", "A2C"),
)


def record(problem: Problem | None, algorithm: str, **details: Any) -> dict[str, Any]:
    """What `model.reliagym` holds: plain values, which stable-baselines3 saves and loads with the model."""
    stored = None
    with suppress(ProblemError):  # a utility written in Python
        stored = problem and problem.to_dict()
    libraries = ("stable-baselines3", "torch", "gymnasium", "numpy")
    versions = {"reliagym": __version__, "python": platform.python_version()}
    facts = {
        "version": FORMAT_VERSION,
        "algorithm": algorithm,
        "problem": stored,
        "shape": problem and _shape(problem),
        **details,
        "versions": versions | {name: importlib.metadata.version(name) for name in libraries},
    }
    return json.loads(json.dumps(facts, default=_plain, skipkeys=True), parse_constant=str)


def training_problem(model: Any) -> Problem | None:
    """The problem of the model's environment, if that is one of ours."""
    env = model.get_env()
    found = env.get_attr("problem", [0])[0] if env is not None and env.has_attr("problem") else None
    return found if isinstance(found, Problem) else None


def save_agent(model: Any, path: StrPath) -> None:
    """Save any stable-baselines3 model, with its problem, versions and VecNormalize statistics."""
    if not hasattr(model, "get_vec_normalize_env"):
        raise ProblemError(f"model must be a stable-baselines3 model, not {show(model)}")
    if not hasattr(model, "reliagym"):
        model.reliagym = record(training_problem(model), type(model).__name__.lower(), seed=model.seed)
    content = io.BytesIO()
    model.save(content)
    if (statistics := model.get_vec_normalize_env()) is not None:
        with zipfile.ZipFile(content, "a") as archive:
            archive.writestr(_STATISTICS, _pickled(statistics))
    with atomic(path) as file:
        file.write(content.getvalue())


def load_agent(path: StrPath, problem: ProblemLike | None = None, *, statistics: StrPath | None = None) -> Any:
    """The model in any stable-baselines3 or sb3-contrib zip, checked against the problem's shape.

    Loading runs the file's pickles, so load only files that you trust. VecNormalize statistics come from
    `statistics`, the zip or a file beside it, and become `model.get_vec_normalize_env()`.
    """
    problem = None if problem is None else load_problem(problem)
    file = Path(path)
    if not os.path.isfile(file) and os.path.isfile(f"{file}.zip"):
        file = Path(f"{file}.zip")
    text, inside = _read(file)
    tools = require("stable_baselines3.common.save_util", "rl", "loading an agent")
    with _reading(file), seeded_globals(0):  # loading would reseed the caller's random streams
        data = tools.json_to_data(text)
        if problem is not None:
            _check_shape(file, data, problem)
        model = _algorithm(file, data).load(file, device="cpu")
    if statistics is None and inside is None:
        statistics = _statistics_beside(file, model)
    if statistics is not None or inside is not None:
        source = file if statistics is None else Path(statistics)
        with _reading(source):
            _attach(model, pickle.loads(inside if inside and statistics is None else source.read_bytes()), source)
    return model


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)


def _pickled(statistics: Any) -> bytes:
    # VecNormalize drops these when pickled and fails if they are missing, as they are after loading.
    for name in ("class_attributes", "returns"):
        vars(statistics).setdefault(name, {})
    return pickle.dumps(statistics)


def _shape(problem: Problem) -> str:
    extras = {
        "unknown rates": problem.hidden_rates,
        "unknown counts": problem.hidden and not problem.hidden_rates,
        "a budget": problem.budget is not None,
        "a release action": problem.release is not None,
    }
    m, present = len(problem.modules), [name for name, has in extras.items() if has]
    return f"{m} module{'s' * (m > 1)}" + (f" with {' and '.join(present)}" if present else "")


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (ProblemError, InputNote, MemoryError):
        raise
    except OSError as error:
        raise ProblemError(f"cannot read {file}: {error.strerror or error}") from None
    except Exception as error:  # a pickle can fail in any way
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise ProblemError(f"cannot load {file}: it is damaged, or needs other software ({cause})") from error


def _read(file: Path) -> tuple[str, bytes | None]:
    """The model's attributes as JSON, and its statistics if the zip has them. Nothing is unpickled."""
    with _reading(file):
        if file.exists() and not file.is_file():
            raise ProblemError(f"cannot read {file}: it is not a regular file")
        try:
            archive = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            raise ProblemError(f"{file} is not a saved agent: it is not a zip, or was cut short") from None
        with archive:
            names = archive.namelist()
            if not {"data", "policy.pth"} <= set(names):
                raise ProblemError(f"{file} is not a saved agent: the zip has no stable-baselines3 model")
            text = archive.read("data").decode()
            version = json.loads(text).get("reliagym", {}).get("version", 1)
            if checks.whole(f"{file}: version", version, 1) > FORMAT_VERSION:
                raise ProblemError(f"{file}: version {version} of the agent format needs a newer reliagym")
            return text, archive.read(_STATISTICS) if _STATISTICS in names else None


def _algorithm(file: Path, data: dict[str, Any]) -> Any:
    bases = [base.__module__ for base in data["policy_class"].__mro__]
    for module, attribute, library, name in _ALGORITHMS:
        if attribute in data and any(base.startswith(module) for base in bases):
            return getattr(importlib.import_module(library), name)
    raise ProblemError(f"{file} was not made by an algorithm for discrete actions")


def _check_shape(file: Path, data: dict[str, Any], problem: Problem) -> None:
    def words(observations: gym.Space, actions: gym.Space) -> str:
        count = actions.n if isinstance(actions, gym.spaces.Discrete) else "continuous or compound"
        return f"observations of shape {observations.shape}, {count} actions"

    made = data.get("reliagym", {})
    theirs, ours = words(data["observation_space"], data["action_space"]), words(*spaces(problem))
    if theirs != ours or made.get("shape") not in (None, _shape(problem)):
        raise ProblemError(
            f"{file} was made for another problem's shape: {made.get('shape') or 'an environment'} "
            f"({theirs}), but this problem has {_shape(problem)} ({ours})"
        )
    if made.get("problem") and Problem.from_dict(made["problem"]) != problem:
        warnings.warn(f"{file} was trained on another problem of the same shape", InputNote, stacklevel=3)


def _statistics_beside(file: Path, model: Any) -> Path | None:
    """The file of statistics, under one of its usual names, unless the model plainly saw raw observations."""
    seen = model._last_obs  # None if the model has not learned since it was made or loaded
    if seen is not None and (model._last_original_obs is None or _raw(seen)):
        return None
    names = [
        re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", file.stem, count=1),  # also CheckpointCallback's
        f"{file.stem}_vec_normalize.pkl",
        f"{file.stem}.pkl",
        f"{file.stem}/{_STATISTICS}",  # RL Zoo's
        _STATISTICS,
        "vec_normalize.pkl",
    ]
    for name in names:
        if (file.parent / name).is_file():
            return file.parent / name
    if seen is None:
        return None
    message = f"{file} seems trained under VecNormalize, but its statistics are missing: save them as {names[0]}"
    if not all(map(model.observation_space.contains, seen.astype(np.float32))):
        raise ProblemError(f"{message} beside it")
    warnings.warn(f"{message} beside it, unless it saw raw observations", InputNote, stacklevel=3)
    return None


def _raw(seen: Any) -> bool:
    """The environment's observations are shares of counts, and normalized ones are no such fractions."""
    if not isinstance(seen, np.ndarray):
        return True
    return all(0 <= x <= 1 and np.float32(Fraction(x).limit_denominator(2000)) == x for x in seen[0].ravel().tolist())


def _attach(model: Any, statistics: Any, source: Path) -> None:
    from stable_baselines3.common.vec_env import VecNormalize

    if not isinstance(statistics, VecNormalize):
        raise ProblemError(f"{source} does not hold VecNormalize statistics")
    if (theirs := statistics.observation_space.shape) != (ours := model.observation_space.shape):
        raise ProblemError(f"{source} holds statistics of shape {theirs}, but the agent observes {ours}")
    statistics.training = False
    model._vec_normalize_env = statistics
