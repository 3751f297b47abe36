"""The file of a solution: a zip of one JSON header and raw action bytes, with no pickle.

This module knows the zip and no class. Whoever reads a header must check what it says.
"""

import json
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.support.arrays import Ints
from reliagym.support.errors import ProblemError, TooLargeError
from reliagym.support.output import StrPath, atomic

FORMAT, VERSION = "reliagym solution", 1
HEADER, ACTIONS = "solution.json", "actions"
_LARGEST_HEADER = 2**27  # bytes, as for a problem file
_FIRST_NAME = 30  # where a zip has the name of its first entry
_UNREADABLE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError)
_MISSHAPEN = (LookupError, TypeError, ValueError, OverflowError)


class Stored(NamedTuple):
    problem: Problem
    header: dict[str, Any]
    actions: IO[bytes]  # a byte for each state, one stage after another


def write_solution(path: StrPath, problem: Problem, facts: Mapping[str, object], actions: Iterable[Ints] = ()) -> None:
    header = {"format": FORMAT, "version": VERSION, "problem": problem.to_stored(), **facts}
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(HEADER, json.dumps(header, default=np.ndarray.tolist))
        with archive.open(ACTIONS, "w", force_zip64=True) as entry:
            for table in actions:
                entry.write(table.tobytes())


def is_solution(path: StrPath) -> bool:
    """Whether the file is a solution, or the beginning of one that was cut short."""
    try:
        with open(path, "rb") as file:
            if file.read(_FIRST_NAME + len(HEADER))[_FIRST_NAME:] == HEADER.encode():
                return True
        with zipfile.ZipFile(path) as archive:
            return HEADER in archive.namelist()
    except (*_UNREADABLE, *_MISSHAPEN):
        return False


@contextmanager
def read_solution(path: StrPath) -> Iterator[Stored]:
    """Whatever is wrong with the file, here or in the block, becomes a `ProblemError` that names it."""
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(HEADER) as entry:
                header = json.loads(entry.read(_LARGEST_HEADER))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if checks.whole("version", header["version"], 1) > VERSION:
                raise ProblemError(f"version {header['version']} of the solution format needs a newer reliagym")
            problem = Problem.from_dict(header["problem"])
            with archive.open(ACTIONS) as actions, _blaming_the_file():
                yield Stored(problem, header, actions)
    except ProblemError as error:
        raise type(error)(f"{name}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ProblemError(f"cannot read {name}: {error.strerror}") from None
    except (*_UNREADABLE, *_MISSHAPEN):
        raise ProblemError(f"{name} is not a reliagym solution, or it is cut short or damaged") from None


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise
    except ProblemError as error:
        raise ProblemError(f"the solution is damaged: {error}. Solve the problem again") from None
