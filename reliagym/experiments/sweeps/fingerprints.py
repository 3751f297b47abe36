"""Telling whether a user's code has changed, from one process to the next.

A fingerprint is a digest of all that an object reaches: a function's bytecode, defaults and closure and the globals
that it names, a class's methods, an instance's attributes, the policy or environment registered under a string, and so
on through the user's own modules. Comments, line numbers and code that is never reached do not count. An installed
library counts by its name alone. In doubt two fingerprints differ, which costs a needless run and never gives a stale
one.
"""

import copyreg
import dis
import hashlib
import importlib.util
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from reliagym.agents.registry import POLICIES

_INSTALLED = {"site-packages", "dist-packages"}
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# What Python keeps in a class for itself. It varies with the class's use and its place in the file.
_BOOKKEEPING = {"__module__", "__doc__", "__firstlineno__", "__slotnames__", "__dataclass_fields__", "_abc_impl"}
# With these, code can call any function of its module without naming it, as in getattr(sys.modules[__name__], name).
_BY_NAME = {"globals", "eval", "exec", "__name__"}


class Fingerprint:
    """The `digest` of an object, and the names of the user's `modules` that it reaches.

    The package `own` counts as the user's even if it is installed.
    """

    def __init__(self, thing: object, own: str | None = None) -> None:
        self.modules: set[str] = set()
        self._own = own
        self._seen: dict[int, tuple[object, str]] = {}  # holds each object, so that its id is not used again
        self._sources: set[str] = set()
        with warnings.catch_warnings(action="ignore"):  # of libraries whose objects dislike being taken apart
            self.digest = self._digest(thing)

    def _digest(self, thing: object) -> str:
        if type(thing) in _PLAIN:
            registries: tuple[dict[Any, Any], ...] = POLICIES, gym.registry
            return _hashed(repr(thing) + "".join(self._digest(x[thing]) for x in registries if thing in x))
        if id(thing) not in self._seen:
            self._seen[id(thing)] = thing, "a circle"
            parts = [type(thing).__name__, *map(self._digest, self._parts(thing))]
            self._seen[id(thing)] = thing, _hashed(" ".join(parts))
        return self._seen[id(thing)][1]

    def _parts(self, thing: Any) -> Iterable[object]:
        if type(thing) in (list, tuple):
            return thing
        if type(thing) is dict:
            return list(thing.items())
        if isinstance(thing, set | frozenset):  # their order differs between processes
            return sorted(map(self._digest, thing))
        if isinstance(thing, np.ndarray):
            return str(thing.dtype), thing.shape, thing.tolist() if thing.dtype.hasobject else _content(thing)
        if (torch := sys.modules.get("torch")) and torch.is_tensor(thing):  # its pickle holds an address
            return str(thing.dtype), thing.detach().cpu().double().numpy()
        if isinstance(thing, CodeType):
            return self._of_code(thing)
        if isinstance(thing, FunctionType):
            return self._of_function(thing)
        if isinstance(thing, type):
            return self._of_class(thing)
        if isinstance(thing, ModuleType):
            contents = vars(thing).items() if self._is_users(thing.__name__) else ()
            return [thing.__name__, *sorted((name, x) for name, x in contents if not name.startswith("__"))]
        if isinstance(thing, EnvSpec) and isinstance(thing.entry_point, str):
            return vars(thing), *self._source(thing.entry_point.partition(":")[0], None)
        return _of_instance(thing)

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        yield function.__qualname__
        # A library's decorator copies the name of the user's module, so ask where the code itself lives.
        own = self._is_users(function.__globals__.get("__name__") or "__main__")
        if own or "<locals>" in function.__code__.co_qualname:
            for cell in function.__closure__ or ():
                with suppress(ValueError):  # it has no value yet
                    yield cell.cell_contents
            yield from (function.__defaults__, function.__kwdefaults__)
        if not own:
            yield from (function.__module__, getattr(function, "__wrapped__", None))
            return
        yield from (function.__code__, vars(function))
        named = {x.argval for x in _instructions(function.__code__) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        if named & _BY_NAME:
            named |= {name for name, x in function.__globals__.items() if isinstance(x, FunctionType | type)}
        yield from ((name, function.__globals__[name]) for name in sorted(named & function.__globals__.keys()))
        yield from self._imported(function.__code__, function.__globals__.get("__package__"))

    def _of_class(self, cls: type) -> Iterable[object]:
        if not self._is_users(cls.__module__):
            return cls.__module__, cls.__qualname__
        members = sorted((name, x) for name, x in vars(cls).items() if name not in _BOOKKEEPING)
        return cls.__qualname__, type(cls), cls.__bases__, members

    def _of_code(self, code: CodeType) -> Iterable[object]:
        arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
        return code.co_code, code.co_exceptiontable, code.co_consts, code.co_names, arguments

    def _imported(self, code: CodeType, package: str | None) -> Iterator[CodeType]:
        """The user's modules that this code imports as it runs, whole and as they are on disk."""
        for name in _imports(code):
            yield from self._source(name, package)

    def _source(self, name: str, package: str | None) -> Iterator[CodeType]:
        with suppress(ImportError, ValueError, AttributeError, SyntaxError):  # the run will report it, if it must
            name = importlib.util.resolve_name(name, package)
            if name not in self._sources and self._is_users(name.partition(".")[0]):
                self._sources.add(name)
                spec: Any = importlib.util.find_spec(name)
                if (source := spec.loader.get_code(name)) is not None:
                    yield source
                    yield from self._imported(source, spec.parent)

    def _is_users(self, module: str) -> bool:
        top = module.partition(".")[0]
        if top == "reliagym" or (top != self._own and _is_installed(top)):
            return False
        self.modules.add(module)
        return True


def _is_installed(package: str) -> bool:
    if package == "__main__":
        return False
    if package in sys.builtin_module_names:
        return True
    found = sys.modules.get(package)
    if found is not None:
        places = [getattr(found, "__file__", None), *getattr(found, "__path__", ())]
    else:
        spec = importlib.util.find_spec(package) if package.isidentifier() else None
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
    return any(place == "frozen" or is_installed_file(Path(place)) for place in places if place)


def is_installed_file(path: Path) -> bool:
    return bool(_INSTALLED & set(path.parts)) or path.is_relative_to(_STANDARD_LIBRARY)


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _content(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _of_instance(thing: Any) -> Iterable[object]:
    """What pickle would store of it, and any function that it wraps."""
    if isinstance(thing, property):
        return thing.fget, thing.fset, thing.fdel
    if isinstance(thing, cached_property):
        return [thing.func]
    wrapped = [getattr(thing, name, None) for name in ("__func__", "__wrapped__") if name in dir(thing)]
    if "py_func" in dir(thing):  # compiled by Numba, whose pickle holds a random name
        return [thing.py_func]
    try:
        reducer = copyreg.dispatch_table.get(type(thing))
        stored = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:  # a lock, an open file and their like fail in many ways
        stored = (dict(thing) if hasattr(thing, "keys") else getattr(thing, "__dict__", None),)
    parts = [stored] if isinstance(stored, str) else [list(x) if isinstance(x, Iterator) else x for x in stored]
    return type(thing), *wrapped, *parts


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of the functions and classes inside it, too."""
    yield from (each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _imports(code: CodeType) -> Iterator[str]:
    """Every name that an import in the code may load as a module, relative ones with their dots."""
    steps = list(_instructions(code))
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            dots, path = "." * level.argval, [part for part in step.argval.split(".") if part]
            yield from (dots + ".".join(path[:k]) for k in range(not dots, len(path) + 1))
            yield from (dots + ".".join([*path, member]) for member in members.argval or ())
