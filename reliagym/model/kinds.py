"""Profiles and utilities are frozen dataclasses, written in files as `{kind = ..., field = ...}`."""

import warnings
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, ClassVar, Protocol, TypeVar, cast

import numpy as np

from reliagym.model import checks
from reliagym.support.errors import InputNote, ProblemError, show


class Kind(Protocol):
    kind: ClassVar[str]


K = TypeVar("K", bound=Kind)


def register(field: str, cls: type[Any], base: type, kinds: dict[str, type[K]]) -> None:
    """Add a user's class to `kinds`. It may replace their own earlier one, as when a notebook cell runs again."""
    if not (isinstance(cls, type) and issubclass(cls, base) and _is_storable(cls)):
        raise ProblemError(
            f"a {field} kind is a frozen dataclass that subclasses {base.__name__} and sets its own "
            f'kind = "a name", not {show(cls)}'
        )
    name = vars(cls)["kind"]
    if name in kinds and is_built_in(kinds[name]) and kinds[name] is not cls:
        raise ProblemError(f"the {field} kind {show(name)} is built in: choose another name")
    kinds[name] = cast(type[K], cls)


def is_built_in(cls: type) -> bool:
    """False for a user's own class, even if it subclasses one of ours."""
    return cls.__module__.startswith("reliagym.")


def _is_storable(cls: type) -> bool:
    # An inherited kind would bring the parent class back from the file, with other mathematics.
    return is_dataclass(cls) and cls.__hash__ is not None and isinstance(vars(cls).get("kind"), str)


def _keys(cls: Any, optional: bool) -> list[str]:
    given = (f for f in fields(cls) if f.init and f.name != "kind")
    return [f.name for f in given if (f.default is not MISSING or f.default_factory is not MISSING) == optional]


def from_table(field: str, value: object, kinds: Mapping[str, type[K]]) -> K:
    if not isinstance(value, Mapping) or "kind" not in value:
        if isinstance(value, Mapping):  # a misspelt "kind" is the likely cause
            checks.table(field, value, ["kind"], {key for kind in kinds.values() for key in _keys(kind, False)})
        raise ProblemError(f"{field} must be a table with a kind ({', '.join(kinds)}), not {show(value)}")
    try:
        kind = kinds[checks.choice(f"{field} kind", value["kind"], kinds)]
    except ProblemError as error:
        raise ProblemError(f"{error}. A kind of your own needs reliagym.register_{field} first") from None
    arguments = checks.table(field, value, ["kind", *_keys(kind, False)], _keys(kind, True))
    del arguments["kind"]
    return kind(**(arguments if is_built_in(kind) else {key: _hashable(x) for key, x in arguments.items()}))


def to_table(field: str, instance: Kind) -> dict[str, Any]:
    cls = type(instance)
    try:
        if not _is_storable(cls):
            raise TypeError
        keys = [*_keys(cls, False), *_keys(cls, True)]
        pairs = ((key, getattr(instance, key)) for key in keys)
        return {"kind": instance.kind} | {key: plain(x) for key, x in pairs if x is not None}
    except TypeError:
        raise ProblemError(
            f"a problem with a {field} written in Python cannot be stored in a file, unless that is a frozen "
            f"dataclass of numbers and text with a kind of its own: see reliagym.register_{field}"
        ) from None


def note_if_own(field: str, instance: Kind) -> None:
    if not is_built_in(type(instance)):
        message = (
            f"the {field} kind {show(instance.kind)} is your own, so the file opens only in a program that first "
            f"calls reliagym.register_{field}({type(instance).__name__})"
        )
        warnings.warn(message, InputNote, stacklevel=4)


def _hashable(value: object) -> object:
    """Lists from a file as the tuples that a frozen dataclass needs."""
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def plain(value: object) -> object:
    """Nested tuples as the lists that files hold."""
    if isinstance(value, tuple):
        return [plain(each) for each in value]
    if not isinstance(value, str | int | float | np.generic):
        raise TypeError
    return value.item() if isinstance(value, np.generic) else value


def settle(instance: object, **values: Any) -> None:
    """Replace the fields of a frozen dataclass by their checked forms."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
