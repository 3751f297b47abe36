"""Threads that live no longer than the computation they serve, so that a fork finds none."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from reliagym.support.resources import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST = 4  # items that repay the start of a pool


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, for a function that spends its time outside the GIL."""
    if len(items) < _FEWEST or thread_count() == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(thread_count())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
