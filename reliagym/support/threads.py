"""Threads that live no longer than the computation they serve, so that a fork finds none."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from reliagym.support.resources import thread_count


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, for a function that spends its time outside the GIL."""
    if len(items) < 4 or thread_count() == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(thread_count())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
