"""One run of a sweep: what decides its result, how it is made, and its file."""

import hashlib
import json
import math
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from reliagym import __version__
from reliagym.agents.learned.training import train
from reliagym.model.problem import Problem
from reliagym.scoring.evaluation import evaluate
from reliagym.support.errors import InputNote, ProblemError, show
from reliagym.support.output import write_text

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Run:
    problem: Problem
    algorithm: str
    seed: int
    steps: int
    points: int  # on the regret curve, after the one at the start
    settings: dict[str, Any]
    reliagym: str = __version__  # which stands for the default settings

    @cached_property
    def recipe(self) -> dict[str, Any]:
        """All that decides the result, as plain values."""
        recipe = vars(self) | {"problem": self.problem.to_dict()}
        return json.loads(json.dumps({key: recipe[key] for key in self.__dataclass_fields__}, default=_plain))

    def path(self, folder: Path) -> Path:
        """Named for the recipe, so that no run is ever taken for one with other settings."""
        return folder / f"{self.algorithm}-{self.seed}-{_digest(self.recipe)}.json"


def perform(run: Run) -> dict[str, Any]:
    """Train and score one agent. Needs no file, so it can be called on any machine."""
    from reliagym.scoring.callback import RegretCallback

    if run.reliagym != __version__:
        raise ProblemError(f"the worker has reliagym {__version__}, but the sweep has {run.reliagym}")
    began = time.process_time()
    watch = RegretCallback(run.problem, every=math.ceil(run.steps / run.points)) if run.points else None
    model = train(run.problem, run.algorithm, seed=run.seed, steps=run.steps, callback=watch, **run.settings)
    curve = [
        {key: point[key] if math.isfinite(point[key]) else None for key in ("steps", "regret", "normalized")}
        for point in (watch.curve if watch else [])
    ]
    return {
        "steps": model.num_timesteps,
        "score": (watch.score if watch else evaluate(run.problem, model)).to_dict(),
        "curve": curve,
        "seconds": time.process_time() - began,
        "versions": model.reliagym["versions"],
    }


def store(folder: Path, run: Run, result: dict[str, Any]) -> None:
    record = {"version": FORMAT_VERSION, "run": run.recipe, "result": result, "digest": _digest(result)}
    write_text(run.path(folder), json.dumps(record, indent=1) + "\n")


def stored(folder: Path, run: Run) -> dict[str, Any] | None:
    """The run's result, if the folder has it whole."""
    path = run.path(folder)
    try:
        record = json.loads(path.read_bytes())
        newer = record["version"] > FORMAT_VERSION
        if not newer and record["run"] == run.recipe and record["digest"] == _digest(record["result"]):
            return record["result"]
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        newer = False
    if newer:
        raise ProblemError(f"{path}: version {record['version']} of the run format needs a newer reliagym")
    warnings.warn(f"{path} is damaged, so its run is made again", InputNote, stacklevel=2)
    return None


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    raise ProblemError(
        f"a sweep's settings must be plain values or classes, so that it can store them, not {show(value)}"
    )
