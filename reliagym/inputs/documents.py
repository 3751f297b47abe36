"""TOML, JSON and YAML text to plain values and back."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import NamedTuple

from reliagym.inputs.values import Value, too_deep, unique
from reliagym.model import limits
from reliagym.support.text import printable


class Format(NamedTuple):
    name: str
    parse: Callable[[str], Value]
    write: Callable[[dict[str, Value], str], str]  # the values and a comment


def _parse_json(text: str) -> Value:
    return json.loads(text, object_pairs_hook=unique)


def _parse_toml(text: str) -> Value:
    # tomllib needs memory quadratic in the length of a dotted key.
    part = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
    if re.search(rf"(?m)^[ \t\[]*+(?:{part}[ \t]*+\.[ \t]*+){{{limits.NESTING}}}", text):
        raise too_deep()
    return tomllib.loads(text)


def _parse_yaml(text: str) -> Value:
    from reliagym.inputs import plain_yaml

    return plain_yaml.parse(text)


def _remarks(comment: str) -> str:
    lines = (re.sub("[\ufffe\uffff]", "", printable(line)) for line in comment.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


def _write_toml(data: dict[str, Value], comment: str) -> str:
    import tomli_w

    return _remarks(comment) + tomli_w.dumps(data)


def _write_json(data: dict[str, Value], comment: str) -> str:
    """JSON has no comments."""
    return json.dumps(data, indent=2, ensure_ascii=False) + "\n"


def _write_yaml(data: dict[str, Value], comment: str) -> str:
    from reliagym.inputs import plain_yaml

    return _remarks(comment) + plain_yaml.write(data)


_YAML = Format("YAML", _parse_yaml, _write_yaml)
FORMATS = {
    ".toml": Format("TOML", _parse_toml, _write_toml),
    ".json": Format("JSON", _parse_json, _write_json),
    ".yaml": _YAML,
    ".yml": _YAML,
}
