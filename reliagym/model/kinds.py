"""Profiles and utilities are frozen dataclasses, written in files as `{kind = ..., field = ...}`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from reliagym.model import checks
from reliagym.support.errors import ProblemError, show


def from_table(field: str, value: Any, kinds: Mapping[str, Any]) -> Any:
    if not isinstance(value, Mapping) or "kind" not in value:
        if isinstance(value, Mapping):  # a misspelt "kind" is the likely cause
            checks.table(field, value, ["kind"], {f.name for kind in kinds.values() for f in fields(kind)})
        raise ProblemError(f"{field} must be a table with a kind ({', '.join(kinds)}), not {show(value)}")
    kind = kinds[checks.choice(f"{field} kind", value["kind"], kinds)]
    arguments = checks.table(field, value, ["kind", *(f.name for f in fields(kind))])
    del arguments["kind"]
    return kind(**arguments)


def to_table(instance: Any) -> dict[str, Any]:
    return {"kind": instance.kind} | {f.name: plain(getattr(instance, f.name)) for f in fields(instance)}


def plain(value: Any) -> Any:
    """Nested tuples as the lists that files hold."""
    return [plain(each) for each in value] if isinstance(value, tuple) else value


def settle(instance: object, **values: Any) -> None:
    """Replace the fields of a frozen dataclass by their checked forms."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)
