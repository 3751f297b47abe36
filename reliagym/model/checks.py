"""Plain values to checked ones. Each function takes the field's name, for its message."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, TypeGuard, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from reliagym.support.errors import ProblemError, show, unknown

SUM_TOLERANCE = 1e-6  # admits shares computed in float32
_SUM_ROUNDING = 1e-14  # a sum this near to 1 is 1, but for float64's rounding

Name = TypeVar("Name", bound=str)


def number(field: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        raise ProblemError(f"{field} must be a number, not {show(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ProblemError(f"{field} must be a finite number, not {show(value)}")
    if not low <= result <= high:
        span = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ProblemError(f"{field} must be {span}, not {show(value)}")
    return result + 0.0  # no negative zero


def whole(field: str, value: object, low: int = 0, high: float = math.inf) -> int:
    result = number(field, value, low, high)
    if not result.is_integer():
        raise ProblemError(f"{field} must be a whole number, not {show(value)}")
    return int(value) if isinstance(value, int | np.integer) else int(result)  # a float would round a huge integer


def text(field: str, value: object, longest: int) -> str:
    if not isinstance(value, str) or not value.strip() or len(value) > longest:
        raise ProblemError(f"{field} must be text of 1 to {longest:,} characters, not {show(value)}")
    if any("\ud800" <= character <= "\udfff" for character in value):
        raise ProblemError(f"{field} {show(value)} is not valid Unicode")
    return str(value)


def is_list(value: object) -> TypeGuard[Sequence[Any] | NDArray[Any]]:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def items(field: str, value: object, length: int | None = None, per: str = "module") -> list[Any]:
    if not is_list(value) or len(value) == 0:
        raise ProblemError(f"{field} must be a list with at least one entry, not {show(value)}")
    if length is not None and len(value) != length:
        raise ProblemError(
            f"{field} has length {len(value)}, but needs one entry per {per}, {length} in all: {show(value)}"
        )
    return value.tolist() if isinstance(value, np.ndarray) else list(value)


def numbers(
    field: str, value: object, low: float = -math.inf, high: float = math.inf, length: int | None = None
) -> tuple[float, ...]:
    return tuple(number(f"{field}[{i}]", x, low, high) for i, x in enumerate(items(field, value, length)))


def shares(field: str, value: object, length: int | None = None) -> tuple[float, ...]:
    """A probability vector."""
    result = numbers(field, value, 0, 1, length)
    total = math.fsum(result)
    if abs(total - 1) > SUM_TOLERANCE:
        raise ProblemError(f"{field} must sum to 1, but {show(value)} sums to {total:.10g}")
    # Shares that are right to rounding stay as they are, so a saved problem comes back equal.
    return result if abs(total - 1) < _SUM_ROUNDING else tuple(x / total for x in result)


def table(field: str, value: object, required: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    """A mapping with these keys and no others."""
    if not isinstance(value, Mapping):
        raise ProblemError(f"{field} must be a table with the keys {', '.join(required)}, not {show(value)}")
    for key in value:
        if key not in required and key not in optional:
            raise unknown(f"{field} key", key, [*required, *optional])
    for key in required:
        if key not in value:
            raise ProblemError(f"{field} lacks the key {key!r}")
    return dict(value)


def choice(field: str, value: object, known: Collection[Name]) -> Name:
    if not isinstance(value, str) or value not in known:
        raise unknown(field, value, known)
    return cast(Name, value)
