"""Remembering what was computed for a problem, without trusting a user's code to stay as it is.

A problem made of built-in kinds is a value: equal problems have equal results for good. A user's own utility or
profile is code, which may read a global that changes, and no probe of it can prove that it has not. Results that
depend on such code are therefore remembered only until the outermost `one_computation` ends.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Concatenate, Generic, ParamSpec, TypeVar

from reliagym.model.kinds import is_built_in
from reliagym.model.problem import Problem
from reliagym.model.utilities import Custom

T = TypeVar("T")
P = ParamSpec("P")

_caches: ContextVar[dict[object, dict] | None] = ContextVar("caches", default=None)


def has_own_code(problem: Problem) -> bool:
    """Whether the utility or the profile is written by the user."""
    kinds = type(problem.utility), type(problem.profile)
    return any(kind is Custom or not is_built_in(kind) for kind in kinds)


@contextmanager
def one_computation() -> Iterator[None]:
    """A block, or as a decorator a call, during which the user's code is taken not to change."""
    outer = _caches.get()
    token = _caches.set({} if outer is None else outer)
    try:
        yield
    finally:
        _caches.reset(token)


class Cache(Generic[T]):
    """The latest results, by a problem and any further key."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._lasting: dict[Hashable, T] = {}

    def get(self, problem: Problem, key: Hashable = ()) -> T | None:
        return self._entries(problem).get((problem, key))

    def put(self, problem: Problem, key: Hashable, result: T) -> T:
        entries = self._entries(problem)
        with self._lock:
            entries.pop((problem, key), None)
            entries[problem, key] = result
            if len(entries) > self._size:
                del entries[next(iter(entries))]
        return result

    def clear(self) -> None:
        self._lasting.clear()

    def _entries(self, problem: Problem) -> dict[Hashable, T]:
        if not has_own_code(problem):
            return self._lasting
        caches = _caches.get()
        return {} if caches is None else caches.setdefault(self, {})


def remembered(size: int) -> Callable[[Callable[Concatenate[Problem, P], T]], Callable[Concatenate[Problem, P], T]]:
    """`lru_cache` for a function whose first argument is a problem, and whose others are hashable."""

    def decorate(function: Callable[Concatenate[Problem, P], T]) -> Callable[Concatenate[Problem, P], T]:
        cache: Cache[tuple[T]] = Cache(size)  # in a tuple, so that None can be a result

        @wraps(function)
        def recall(problem: Problem, /, *args: P.args, **kwargs: P.kwargs) -> T:
            key = args, tuple(kwargs.items())
            with one_computation():
                return cache.put(problem, key, cache.get(problem, key) or (function(problem, *args, **kwargs),))[0]

        recall.cache_clear = cache.clear  # type: ignore[attr-defined]
        return recall

    return decorate
