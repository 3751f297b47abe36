"""What users' code can reach: the random generators that it may draw from, and the objects that it may change."""

import functools
import inspect
import pickle
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from reliagym.support.seeding import global_states

_DEPTH = 5  # references followed; enough for a wrapper, its function, the function's object, and that one's arrays
_BREADTH = 200  # entries of a container that are looked into
_LARGEST = 2**20  # entries of an array that is put back; a larger one is a buffer of data, and no statistic
_CONTAINERS = (list, deque, dict, set)
_ATOMS = (types.ModuleType, type, str, bytes, float, int, types.NoneType, random.SystemRandom)


def reachable(roots: Iterable[object], closed: Callable[[object], bool] = lambda _: False) -> Iterator[Any]:
    """The roots and the objects in their attributes, closures, defaults and globals, but for `closed` ones."""
    level, seen = list(roots), {}
    for _ in range(_DEPTH + 1):
        following = []
        for thing in level:
            if not (isinstance(thing, _ATOMS) or id(thing) in seen or closed(thing)):
                seen[id(thing)] = thing  # held, so that no other object gets its id
                following += _parts(thing)
                yield thing
        level = following


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        try:
            reached = inspect.getclosurevars(thing)
        except ValueError:  # a closure variable that has no value yet
            return []
        defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
        return [*reached.nonlocals.values(), *reached.globals.values(), *defaults]
    if isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return [thing.__self__, getattr(thing, "__func__", None)]
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, (tuple, *_CONTAINERS)):
        return list(thing.values() if isinstance(thing, dict) else thing)[:_BREADTH]
    return list(getattr(thing, "__dict__", {}).values())[:_BREADTH]


def is_from(thing: object, library: str, name: str | None = None) -> bool:
    """Whether it is an instance of the library's class of this name, or of any. The library is not imported."""
    kinds = type(thing).__mro__
    return any(kind.__module__.partition(".")[0] == library and name in (None, kind.__name__) for kind in kinds)


def _stream(thing: Any) -> tuple[Any, Callable[[Any], object]] | None:
    """A random generator's state, and how to set it."""
    if isinstance(thing, np.random.Generator):
        return thing.bit_generator.state, functools.partial(setattr, thing.bit_generator, "state")
    if isinstance(thing, random.Random):
        return thing.getstate(), thing.setstate
    if isinstance(thing, np.random.RandomState) or is_from(thing, "torch", "Generator"):
        return thing.get_state(), thing.set_state
    return None


def watch_draws(roots: Iterable[object], closed: Callable[[object], bool] = lambda _: False) -> Callable[[], bool]:
    """A function that tells whether a global random generator, or one within reach, has since been drawn from."""
    generators = [thing for thing in reachable(roots, closed) if _stream(thing)]

    def fingerprint() -> bytes:
        states = [stream[0] for stream in map(_stream, generators) if stream]
        return pickle.dumps([global_states(), [x.numpy() if hasattr(x, "numpy") else x for x in states]])

    before = fingerprint()
    return lambda: fingerprint() != before


@contextmanager
def unchanged(roots: Iterable[object], closed: Callable[[object], bool]) -> Iterator[None]:
    """Afterwards, put all that the roots can reach back as it was, in place, so that what was shared still is."""
    with ExitStack() as undo:
        for thing in reachable(roots, lambda thing: closed(thing) or _is_machinery(thing)):
            if stream := _stream(thing):
                undo.callback(stream[1], stream[0])
            elif isinstance(thing, np.ndarray) or is_from(thing, "torch", "Tensor"):
                array: Any = thing if isinstance(thing, np.ndarray) else thing.data
                if np.prod(array.shape) <= _LARGEST:
                    undo.callback(_put_array, array, array.copy() if array is thing else array.clone())
            elif isinstance(thing, types.FunctionType):
                undo.callback(_variables(thing))
            else:
                held = thing if isinstance(thing, _CONTAINERS) else getattr(thing, "__dict__", None)
                if isinstance(held, _CONTAINERS):
                    undo.callback(_put_entries, held, _entries(held))
        yield


def _is_machinery(thing: object) -> bool:
    """Loggers, queues, threads and the like belong to the whole process, and must go on."""
    data = (tuple, *_CONTAINERS, types.SimpleNamespace, random.Random)
    code = (types.FunctionType, types.MethodType, types.BuiltinMethodType, functools.partial)
    return type(thing).__module__.partition(".")[0] in sys.stdlib_module_names and not isinstance(thing, data + code)


def _entries(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _put_entries(container: Any, entries: list[Any]) -> None:
    if list(map(id, _entries(container))) != list(map(id, entries)):
        container.clear()
        if isinstance(container, dict):
            half = len(entries) // 2
            container.update(dict(zip(entries[:half], entries[half:], strict=True)))
        else:
            (container.update if isinstance(container, set) else container.extend)(entries)


def _put_array(array: Any, values: Any) -> None:
    with suppress(ValueError, RuntimeError):  # read-only, so it has not changed
        array[...] = values


def _variables(function: types.FunctionType) -> Callable[[], None]:
    """How to undo the function's assignments to `nonlocal` and `global` names."""
    names = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # no value yet
            cells.append((cell, cell.cell_contents))

    def put_back() -> None:
        function.__globals__.update(names)
        for cell, value in cells:
            cell.cell_contents = value

    return put_back
