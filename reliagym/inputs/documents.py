"""TOML, JSON and YAML text to plain values and back, within the limits."""

import json
import re
import tomllib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from reliagym.model import limits
from reliagym.support.errors import ProblemError, show
from reliagym.support.text import printable

_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_YAML_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}


class Format(NamedTuple):
    name: str
    parse: Callable[[str], Any]
    write: Callable[[dict[str, Any], str], str]  # the values and a comment


def too_deep() -> ProblemError:
    return ProblemError(f"lists and tables are nested deeper than the limit of {limits.NESTING}")


def _too_many(limit: int, what: str) -> ProblemError:
    return ProblemError(f"the file holds more than the limit of {limit:,} {what}")


def check_size(text: str) -> None:
    """Count by punctuation, since a parser would run out of memory before it could count."""
    if text.count("{") + text.count("[") - text.count("[[modules]]") > limits.PROBLEM_TABLES:
        raise _too_many(limits.PROBLEM_TABLES, "lists and tables")
    if max(text.count(","), text.count("=")) > limits.PROBLEM_VALUES:
        raise _too_many(limits.PROBLEM_VALUES, "values")


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise ProblemError(f"the key {show(key)} appears twice in one table")
        table[key] = value
    return table


def _parse_json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=_unique)


def _parse_toml(text: str) -> Any:
    # tomllib needs memory quadratic in the length of a dotted key.
    part = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
    if re.search(rf"(?m)^[ \t\[]*+(?:{part}[ \t]*+\.[ \t]*+){{{limits.NESTING}}}", text):
        raise too_deep()
    return tomllib.loads(text)


class _Yaml:
    """Builds values from the parser's events, so no tag can make an object and no alias can hide its size.

    Only decimal numerals are numbers, as in YAML 1.2: `no` is a word, `010` is ten, `1e-3` is a number.
    """

    def __init__(self, text: str) -> None:
        import yaml

        self.yaml = yaml
        self.events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.values = self.tables = self.line = 0

    def document(self) -> Any:
        try:
            starts = (event for event in self.events if isinstance(event, self.yaml.NodeEvent))
            documents = (self._node(event, 0) for event in starts)
            filled = (each for each in documents if each is not None)
            result = next(filled, None)
            if next(filled, None) is not None:
                raise ProblemError("a second document, where one problem is expected")
            return result
        except ProblemError as error:
            raise ProblemError(f"line {self.line}: {error}") from None
        except self.yaml.YAMLError as error:
            raise ValueError(" ".join(str(error).replace('in "<unicode string>",', "at").split())) from None

    def _node(self, event: Any, depth: int, as_text: bool = False) -> Any:
        self.line, values, tables = event.start_mark.line + 1, self.values, self.tables
        if isinstance(event, self.yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise ProblemError(f"the alias {show(event.anchor)} names nothing that ends before it")
            value, *size = self.anchors[event.anchor]
            self._count(*size)
            return value
        if event.tag not in _YAML_TAGS:
            raise ProblemError(f"the tag {show(event.tag)} is not allowed")
        if isinstance(event, self.yaml.ScalarEvent):
            self._count(1, 0)
            value = event.value if as_text or event.style else _scalar(event.value)
        elif depth >= limits.NESTING:
            raise too_deep()
        else:
            self._count(0, 1)
            if isinstance(event, self.yaml.SequenceStartEvent):
                value = [self._node(each, depth + 1) for each in self._children()]
            else:
                value = self._mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - values, self.tables - tables
        return value

    def _children(self) -> Iterable[Any]:
        while not isinstance(event := next(self.events), self.yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        def pair(event: Any) -> tuple[str, Any]:
            if not isinstance(key := self._node(event, depth, as_text=True), str):
                raise ProblemError(f"a key must be a word, not {show(key)}")
            return key, self._node(next(self.events), depth, as_text=key == "name")

        table = _unique(map(pair, self._children()))
        merged = table.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise ProblemError(f"<< merges tables, not {show(defaults)}")
            table = defaults | table
        return table

    def _count(self, values: int, tables: int) -> None:
        self.values += values
        self.tables += tables
        if self.values > limits.PROBLEM_VALUES:
            raise _too_many(limits.PROBLEM_VALUES, "values")
        if self.tables > limits.PROBLEM_TABLES:
            raise _too_many(limits.PROBLEM_TABLES, "lists and tables")


def _scalar(text: str) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if not _DECIMAL.fullmatch(text):
        return text
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _remarks(comment: str) -> str:
    lines = (re.sub("[\ufffe\uffff]", "", printable(line)) for line in comment.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


def _write_toml(data: dict[str, Any], comment: str) -> str:
    import tomli_w

    return _remarks(comment) + tomli_w.dumps(data)


def _write_json(data: dict[str, Any], comment: str) -> str:
    """JSON has no comments."""
    return json.dumps(data, indent=2, ensure_ascii=False) + "\n"


def _write_yaml(data: dict[str, Any], comment: str) -> str:
    import yaml

    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return _remarks(comment) + text


_YAML = Format("YAML", lambda text: _Yaml(text).document(), _write_yaml)
FORMATS = {
    ".toml": Format("TOML", _parse_toml, _write_toml),
    ".json": Format("JSON", _parse_json, _write_json),
    ".yaml": _YAML,
    ".yml": _YAML,
}
