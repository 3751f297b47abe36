"""How many threads and how much memory the exact methods may use."""

import os
import re
import sys
from functools import cache

from reliagym.support import containers
from reliagym.support.errors import ProblemError, show

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SHARE = 0.8  # of the free memory; the rest is left to the interpreter and to other programs
_chosen: dict[str, int] = {}


def configure(*, threads: int | None = None, memory_limit: int | str | None = None) -> None:
    """Limit the threads and the memory that the oracle uses in this process.

    An argument left out keeps its setting, and 0 restores the default: the variables RELIAGYM_THREADS and
    RELIAGYM_MEMORY_LIMIT if they are set, else what the machine or container has free.

    Args:
        threads: How many threads a solve or an exact score may use. It is also a sweep's number of workers.
        memory_limit: What one computation may allocate, in bytes or as text such as "4GB".

    Examples:
        >>> rg.configure(threads=1, memory_limit="4GB")
        >>> rg.configure(threads=0, memory_limit=0)
    """
    if threads is not None:
        _chosen["threads"] = _count("threads", threads)
    if memory_limit is not None:
        _chosen["memory"] = _size("memory_limit", memory_limit)


def thread_count() -> int:
    chosen = _chosen.get("threads") or _count("RELIAGYM_THREADS", os.getenv("RELIAGYM_THREADS") or 0)
    return chosen or _processors(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())


@cache  # every step of a solve asks
def _processors(visible: int | None) -> int:
    return min([visible or 1, *containers.processor_quotas()])


def memory_limit() -> int:
    """The bytes that one computation may allocate."""
    variable = "RELIAGYM_MEMORY_LIMIT"
    chosen = _chosen.get("memory") or _size(variable, os.getenv(variable) or 0)
    if chosen:
        return chosen
    import psutil

    free = [psutil.virtual_memory().available, *containers.memory_room()]
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "rss")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(cap - getattr(psutil.Process().memory_info(), used))
    return max(0, int(_SHARE * min(free)))


def bytes_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return "over 1,000 TB"


def _count(field: str, value: object) -> int:
    if not re.fullmatch(r"[0-9]{1,4}", str(value).strip()):
        raise ProblemError(f"{field} must be a whole number from 0 to 9999, not {show(value)}")
    return int(str(value))


def _size(field: str, value: object) -> int:
    match = re.fullmatch(r"([0-9]{1,20}(?:\.[0-9]*)?)\s*((?:[kmgt]i?)?)b?", str(value).strip().lower())
    if not match or 0 < float(match[1]) * _UNITS[match[2]] < 1:  # rounded to 0, that would mean the default
        raise ProblemError(f"{field} must be a size such as 4GB or 512MiB, not {show(value)}")
    return int(float(match[1]) * _UNITS[match[2]])
