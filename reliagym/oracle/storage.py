"""Solutions as files: a zip of one JSON header and raw action bytes, with no pickle."""

import json
import os
import zipfile
import zlib
from dataclasses import fields
from typing import Any

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.state import Stage
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.induction import Induction
from reliagym.oracle.game import FixedSolution
from reliagym.oracle.solution import Solution
from reliagym.support.errors import ProblemError
from reliagym.support.output import StrPath, atomic

FORMAT, VERSION = "reliagym solution", 1
HEADER = "solution.json"
_LARGEST_HEADER = 2**27


def save_solution(solution: Solution | FixedSolution, path: StrPath) -> None:
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "problem": solution.problem.to_stored()}
    actions = {}
    if isinstance(solution, Solution):
        actions = solution._rule.main.actions  # values are computed again when they are asked for
        header |= {"adversary": "adaptive", "worth": solution._scaled_value, "stages": list(actions)}
    else:
        header |= {"adversary": "fixed"} | {f.name.lstrip("_"): getattr(solution, f.name) for f in fields(solution)[1:]}
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(HEADER, json.dumps(header, default=np.ndarray.tolist))
        with archive.open("actions", "w", force_zip64=True) as entry:
            for table in actions.values():
                entry.write(table.tobytes())


def is_solution(path: StrPath) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return HEADER in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def load_solution(path: StrPath) -> Solution | FixedSolution:
    """Open a file that a solution's `save` wrote."""
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(HEADER) as entry:
                header = json.loads(entry.read(_LARGEST_HEADER))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] > VERSION:
                raise ProblemError(f"version {header['version']} of the solution format needs a newer reliagym")
            problem = Problem.from_dict(header["problem"])
            return _game(problem, header) if header["adversary"] == "fixed" else _solution(problem, header, archive)
    except ProblemError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ProblemError(f"cannot read {os.fspath(path)}: {error.strerror}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
    ):
        raise ProblemError(f"{os.fspath(path)} is not a reliagym solution, or it is cut short or damaged") from None


def _solution(problem: Problem, header: dict[str, Any], archive: zipfile.ZipFile) -> Solution:
    grid = Grid(problem)
    induction, stages = Induction(grid), header["stages"]
    if archive.getinfo("actions").file_size != len(stages) * grid.size:
        raise ValueError
    if len(stages) * grid.size <= grid.room():  # if not, they too are computed again as they are needed
        with archive.open("actions") as entry:
            for period, budget, tests in stages:
                table = np.frombuffer(entry.read(grid.size), np.uint8).reshape(grid.shape).copy()
                if table.max() >= problem.n_actions:
                    raise ValueError
                induction.actions[Stage(period, budget, tuple(tests))] = table
    return Solution(induction, float(header["worth"]))


def _game(problem: Problem, header: dict[str, Any]) -> FixedSolution:
    value, equivalent, upper, gap = (float(header[k]) for k in ("value", "certainty_equivalent", "upper_bound", "gap"))
    profiles, shares, weights = (np.array(header[k], float) for k in ("worst_profiles", "profile_weights", "weights"))
    answered = [(np.array(rows, float), np.array(each, float)) for rows, each in header["answered"]]
    return FixedSolution(
        problem, value, equivalent, upper, gap, header["certified"], profiles, shares, answered, weights
    )
