"""Problem files: TOML, JSON or YAML, told apart by the file's extension."""

import os
from typing import Any

from reliagym.inputs.documents import FORMATS, Format, check_size, too_deep
from reliagym.inputs.tables.numerals import Percent, readings
from reliagym.inputs.tables.text import as_utf8, read_bytes
from reliagym.inputs.usage import as_limits, as_shares
from reliagym.model import limits
from reliagym.support.errors import ProblemError, show
from reliagym.support.output import StrPath, write_text
from reliagym.support.resources import bytes_text

_COUNTS = ("horizon", "defects", "cost", "budget")


def file_format(path: StrPath) -> Format:
    """Also a check, before long work, that a problem could be saved under this name."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in FORMATS:
        raise ProblemError(f"{os.fspath(path)}: the name of a problem file ends in .toml, .json or .yaml")
    return FORMATS[suffix]


def read_problem(path: StrPath) -> dict[str, Any]:
    """The plain values in a problem file, with numbers that were typed as text read, and usage rescaled."""
    path, form = os.fspath(path), file_format(path)
    text = as_utf8(path, read_bytes(path, limits.PROBLEM_BYTES)).decode()
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    try:
        check_size(text)
        data = _typed(form.parse(text) if text.strip() else None)
    except RecursionError:
        raise ProblemError(f"{path}: {too_deep()}") from None
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    except ValueError as error:
        raise ProblemError(f"{path} is not valid {form.name}: {str(error)[:300]}") from None
    if not isinstance(data, dict):
        found = "nothing" if data is None else show(data)
        raise ProblemError(f"{path} must hold the keys horizon, modules and profile, but holds {found}")
    if "profile" in data:
        data["profile"] = _rescaled(path, data["profile"])
    return data


def write_problem(data: dict[str, Any], path: StrPath, comment: str) -> None:
    text = file_format(path).write(data, comment)
    try:
        check_size(text)
        if len(text.encode()) > limits.PROBLEM_BYTES:
            raise ProblemError(f"it would be larger than the limit of {bytes_text(limits.PROBLEM_BYTES)}")
    except ProblemError as error:
        raise ProblemError(f"cannot write {os.fspath(path)}: {error}") from None
    write_text(path, text)


def _typed(value: Any, key: str = "", depth: int = 0, count: bool = False) -> Any:
    """Names as text, and other text as a number if it can mean only one."""
    count = count or (key in _COUNTS)
    if isinstance(value, dict | list):
        if depth >= limits.NESTING:
            raise too_deep()
        if isinstance(value, dict):
            return {name: _typed(each, name, depth + 1, count) for name, each in value.items()}
        return [each if type(each) is float else _typed(each, key, depth + 1, count) for each in value]
    if key == "name":
        return str(value) if type(value) is int else value
    if isinstance(value, str) and (meanings := sorted(readings(value).values(), key=abs)):
        if len(meanings) > 1:
            raise ProblemError(
                f"{key} = {show(value)} could mean {meanings[0]:g} or {meanings[1]:.0f}: write it as a plain number"
            )
        if count and key != "weights" and isinstance(meanings[0], Percent):
            raise ProblemError(f"{key} = {show(value)} is in per cent, but must be a count")
        return meanings[0]
    return value


def _rescaled(path: str, profile: Any) -> Any:
    """Whatever is not a list of usage figures stays as it is, for `Problem` to refuse."""

    def usable(values: Any) -> bool:
        numbers = isinstance(values, list) and all(isinstance(x, int | float) for x in values)
        return numbers and bool(values) and all(not isinstance(x, bool) and 0 <= x < 1e100 for x in values)

    def shares(field: str, values: Any) -> Any:
        return as_shares(path, field, values) if usable(values) else values

    if not isinstance(profile, dict):
        return shares("profile", profile)
    kind, p, lower, upper = (profile.get(key) for key in ("kind", "p", "lower", "upper"))
    if kind == "point" and p:
        profile["p"] = shares("profile.p", p)
    elif kind == "scenarios" and isinstance(p, list):
        profile["p"] = [shares(f"profile.p[{k}]", each) for k, each in enumerate(p)]
    elif kind == "interval" and usable(lower) and usable(upper) and len(profile["lower"]) == len(profile["upper"]):
        profile["lower"], profile["upper"] = as_limits(path, "profile", profile["lower"], profile["upper"])
    elif kind == "ellipsoid" and usable(profile.get("center")) and sum(profile["center"]) < 1.5:
        # Only rounding: a centre in per cent would leave the covariance's unit in doubt.
        profile["center"] = shares("profile.center", profile["center"])
    return profile
