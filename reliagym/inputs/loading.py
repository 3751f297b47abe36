"""From whatever names a problem to the problem."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from reliagym.inputs import documents, problems
from reliagym.inputs.modules import read_modules
from reliagym.inputs.presets import PRESETS, preset
from reliagym.model import checks
from reliagym.model.problem import Module, Problem
from reliagym.support.errors import ProblemError, show, unknown
from reliagym.support.output import StrPath

ProblemLike = Problem | str | os.PathLike[str] | Mapping[str, Any]

_KEYS = [f.name for f in fields(Problem)]
_COLUMNS = {
    "names": "name",
    "defects": "defects",
    "detection": "detection",
    "fix": "fix",
    "cost": "cost",
    "trigger": "trigger",
}
OVERRIDES = (*_KEYS, *_COLUMNS, "gamma")


def load_problem(source: ProblemLike | None = None, **overrides: Any) -> Problem:
    """A `Problem` from a problem, a preset's name, a file or a dict, with some keys replaced.

    An override is a key of a problem file; or `names`, `defects`, `detection`, `fix` or `cost`, with
    one entry per module; or `gamma`, for an exponential utility. With no source, overrides that give
    the modules, the profile and the horizon stand alone, and any fewer change the preset `default`.
    """
    checks.table("problem", overrides, [], OVERRIDES)
    if source is None:
        given = overrides.keys()
        whole = {"horizon", "profile"} <= given and ("modules" in given or {"defects", "detection"} <= given)
        source = {} if whole else "default"
    if isinstance(source, str) and source in PRESETS:
        source = preset(source)
    if isinstance(source, Problem):
        return _build({key: getattr(source, key) for key in _KEYS}, overrides) if overrides else source
    if isinstance(source, Mapping):
        return _build(source, overrides)
    if not isinstance(source, str | os.PathLike):
        raise ProblemError(f"a problem must be a Problem, a preset's name, a path or a dict, not {show(source)}")
    path = os.fspath(source)
    if isinstance(source, str) and not os.path.isfile(path) and not any(mark in path for mark in "./\\"):
        raise unknown("preset", path, PRESETS)
    data = _read(path, "horizon" in overrides)
    try:
        return _build(data, overrides)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None


def save_problem(problem: ProblemLike, path: StrPath, comment: str | None = None) -> None:
    """Write a file that `load_problem` reads back as an equal problem. JSON has no place for the comment."""
    problems.write_problem(load_problem(problem).to_stored(), path, comment or "")


def _read(path: str, has_horizon: bool) -> dict[str, Any]:

    if os.path.splitext(path)[1].lower() in documents.FORMATS:
        return problems.read_problem(path)
    try:
        data = read_modules(path)
    except ProblemError as error:
        if os.path.isfile(path) and not path.lower().endswith((".csv", ".tsv", ".xlsx")):
            raise ProblemError(f"{error} (only a .toml, .json or .yaml file is read as a problem file)") from None
        raise
    if not has_horizon:
        raise ProblemError(f"{path}: a module table has no horizon; give one, as in --horizon 20 or horizon=20")
    return data


def _build(base: Mapping[str, Any], overrides: dict[str, Any]) -> Problem:
    data = {**base, **{key: value for key, value in overrides.items() if key in _KEYS}}
    if "gamma" in overrides:
        if overrides.get("utility", "exponential") != "exponential":
            raise ProblemError(f"gamma cannot be given together with utility {show(overrides['utility'])}")
        data["utility"] = {"kind": "exponential", "gamma": overrides["gamma"]}
    columns = {key: checks.items(key, overrides[key]) for key in _COLUMNS if key in overrides}
    if columns:
        modules = list(data["modules"]) if checks.is_list(data.get("modules")) else []
        if {"defects", "detection"} <= columns.keys() and len(columns["defects"]) != len(modules):
            modules = [{}] * len(columns["defects"])
        for key, column in columns.items():
            checks.items(key, column, len(modules))
        for i, module in enumerate(modules):
            keys = vars(module) if isinstance(module, Module) else module
            if isinstance(keys, Mapping):
                modules[i] = {**keys, **{_COLUMNS[key]: column[i] for key, column in columns.items()}}
        data["modules"] = modules
    return Problem.from_dict(data)
