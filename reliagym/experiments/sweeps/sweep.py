"""Problems × algorithms × seeds, trained here or on a cluster, and stored run by run."""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

from reliagym.agents.learned.training import ALGORITHMS, check_settings, default_steps
from reliagym.experiments.sweeps import runs
from reliagym.experiments.sweeps.results import SweepResults, check_outputs, row
from reliagym.experiments.sweeps.workers import Failure, locally, on_cluster
from reliagym.inputs.loading import load_problem
from reliagym.inputs.presets import SUITE
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.support.errors import InputNote, ProblemError, require, show
from reliagym.support.output import StrPath, make_folder
from reliagym.support.resources import thread_count

_MOST_RUNS = 100_000

Cell = tuple[str, str, int]  # the problem's label, the algorithm's, and the seed


def sweep(
    problems: Any,
    algorithms: str | Iterable[str] | Mapping[str, Mapping[str, Any]] = "ppo",
    seeds: int | Iterable[int] = 5,
    *,
    out: StrPath | None = None,
    steps: int | None = None,
    points: int = 20,
    workers: int | None = None,
    scheduler: str | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **settings: Any,
) -> SweepResults:
    """Train every algorithm on every problem with every seed, and score the agents exactly.

    `problems` is one problem, a list or a dict by label; "suite" stands for all of `SUITE`. `algorithms`
    may map a label to settings of its own, such as `{"slow": {"algorithm": "ppo", "learning_rate": 1e-5}}`.
    `seeds` is a count or a list. `steps` and the other keywords go to `train`, and each regret curve has
    about `points` points.

    Runs take `workers` processes here, or go to the Dask `scheduler`. Each is stored in the folder `out` as
    it ends, and is not made again; `callback` gets its row. A run that fails is listed in `.failures`.
    """
    plan = _plan(problems, algorithms, seeds, checks.whole("points", points, 0, 10_000), settings | {"steps": steps})
    if scheduler is not None and workers is not None:
        raise ProblemError("workers cannot be given with a scheduler: the cluster has its own")
    workers = thread_count() if workers is None else checks.whole("workers", workers, 1, 1024)
    _check_settings(plan.values(), here=scheduler is None)

    folder, results = None, dict[Cell, Any]()
    if out is not None:
        check_outputs(make_folder(out))
        folder = make_folder(Path(out, "runs"))
        results = _resume(folder, plan)
    resumed, cells = len(results), [cell for cell in plan if cell not in results]
    if todo := [plan[cell] for cell in cells]:
        ends = locally(runs.perform, todo, workers) if scheduler is None else on_cluster(runs.perform, todo, scheduler)
        with closing(ends):
            for k, result in ends:
                results[cells[k]] = result
                if folder and not isinstance(result, Failure):
                    runs.store(folder, todo[k], result)
                if callback:
                    callback(row(cells[k], result))
    table = SweepResults({cell: results[cell] for cell in plan}, resumed)
    if out is not None:
        table.save(out)
    return table


def expand(sources: Iterable[Any]) -> list[Any]:
    """The sources, with the suite's problems in place of "suite"."""
    return [each for x in sources for each in (SUITE if isinstance(x, str) and x == "suite" else [x])]


def _check_settings(plan: Iterable[runs.Run], here: bool) -> None:
    """Refuse now what would fail every run. A cluster's client need not have the library to check with."""
    installed = importlib.util.find_spec("stable_baselines3") is not None
    for run in plan:
        if (run.settings and installed) or (here and not installed):  # else torch is not worth loading
            check_settings(getattr(require("stable_baselines3", "rl", "a sweep"), run.algorithm.upper()), run.settings)


def _resume(folder: Path, plan: dict[Cell, runs.Run]) -> dict[Cell, Any]:
    if others := len(set(folder.glob("*.json")) - {run.path(folder) for run in plan.values()}):
        message = f"runs in {folder} with other problems, seeds or settings are kept but not used: {others}"
        warnings.warn(message, InputNote, stacklevel=3)
    return {cell: result for cell, run in plan.items() if (result := runs.stored(folder, run)) is not None}


def _plan(problems: Any, algorithms: Any, seeds: Any, points: int, settings: dict) -> dict[Cell, runs.Run]:
    problems, algorithms, seeds = _problems(problems), _algorithms(algorithms), _seeds(seeds)
    checks.whole("the number of runs", len(problems) * len(algorithms) * len(seeds), 1, _MOST_RUNS)
    plan = {}
    for (name, problem), (label, own) in product(problems.items(), algorithms.items()):
        chosen = {"algorithm": label} | settings | dict(own)
        algorithm, steps = (
            checks.choice("algorithm", chosen.pop("algorithm"), ALGORITHMS),
            chosen.pop("steps"),
        )
        if "seed" in chosen:
            raise ProblemError(f"seed {show(chosen['seed'])} is no setting of a sweep: give seeds")
        steps = default_steps(problem, algorithm) if steps is None else checks.whole("steps", steps, 1)
        for seed in seeds:
            plan[name, label, seed] = runs.Run(problem, algorithm, seed, steps, points, chosen)
    return plan


def _problems(given: Any) -> dict[str, Problem]:
    # The modules of one problem given as a dict are a list, which no labelled problem is.
    if isinstance(given, Mapping) and not any(map(checks.is_list, given.values())):
        return {str(label): load_problem(source) for label, source in given.items()}
    sources = expand(checks.items("problems", given) if checks.is_list(given) else [given])
    return {
        os.fspath(source) if isinstance(source, str | os.PathLike) else f"problem {k}": load_problem(source)
        for k, source in enumerate(sources, 1)
    }


def _algorithms(given: Any) -> dict[str, Mapping[str, Any]]:
    if not isinstance(given, Mapping):
        names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        return {checks.choice("algorithm", name, ALGORITHMS): {} for name in checks.items("algorithms", names)}
    for label, own in given.items():
        if not isinstance(own, Mapping):
            raise ProblemError(f"algorithms[{show(label)}] must be a dict of settings, not {show(own)}")
    return {str(label): own for label, own in given.items()}


def _seeds(given: Any) -> list[int]:
    if isinstance(given, Real | str) or not isinstance(given, Iterable):
        return list(range(checks.whole("seeds", given, 1, _MOST_RUNS)))
    return list(dict.fromkeys(checks.whole("seeds", x, 0, 2**32 - 1) for x in checks.items("seeds", list(given))))
