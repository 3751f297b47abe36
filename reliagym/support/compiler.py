"""Numba as this package uses it. Importing this module loads Numba, so callers import it late."""

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, to run without the GIL, and cache the machine code wherever that is possible.

    Numba's own threading layers are never used: OpenMP's kills a forked child, and the fallback
    aborts when two Python threads call it at once.
    """
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # neither the installation nor the user's cache folder can be written
        return numba.njit(function, nogil=True, error_model="numpy")


def inline(function: Callable[..., Any]) -> Any:
    """A part of a kernel, compiled into its callers."""
    return numba.njit(function, error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
