"""Numba as this package uses it. Importing this module loads Numba, so callers import it late.

Numba's own cache notices a change only in the file that defines a kernel, and a damaged entry ends the run. Here
an entry is used only if it is whole, and was made for this processor from the same sources, imported ones included.
"""

import hashlib
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, serialize

Function = TypeVar("Function", bound=Callable[..., object])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^\s*from (reliagym[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# A kernel works in its caller's arrays and can make none, so it needs no code that counts references to them.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def jit(function: Function) -> Function:
    """Compile on first use, to run without the GIL, and cache the machine code wherever that is possible.

    Numba's own threading layers are never used: OpenMP's kills a forked child, and the fallback
    aborts when two Python threads call it at once.
    """
    kernel = numba.njit(function, nogil=True, **_OPTIONS)
    if enabled():
        with suppress(RuntimeError, OSError):  # neither the installation nor the user's cache folder can be written
            kernel._cache = _CheckedCache(function)
    return cast(Function, kernel)


def announced_jit(function: Function) -> Function:
    """`jit`, for a kernel that takes long enough to compile that the user should be told why they wait."""
    kernel: Any = jit(function)
    if isinstance(getattr(kernel, "_cache", None), _CheckedCache):
        kernel._cache.announced = True
    return cast(Function, kernel)


def inline(function: Function) -> Function:
    """A part of a kernel, compiled into its callers."""
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def enabled() -> bool:
    """False under NUMBA_DISABLE_JIT, which leaves every kernel as plain Python."""
    return not numba.config.DISABLE_JIT


def processor_features() -> str:
    """Those that Numba compiles for, which its settings can make fewer than the processor's own."""
    chosen = numba.config.CPU_FEATURES
    return codegen.get_host_cpu_features() if chosen is None else chosen


def source_digest(file: Path, root: Path = _ROOT) -> bytes:
    """A hash of a source file, and of every file of the package that it imports, at any remove."""
    digest, files = hashlib.sha256(numba.__version__.encode()), [file]
    for each in files:  # the list grows
        digest.update(source := each.read_bytes())
        for module, names in _IMPORT.findall(source.decode()):
            path = root.joinpath(*module.split("."))
            candidates = [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
            files += [candidate for candidate in candidates if candidate.is_file() and candidate not in files]
    return digest.digest()


class _CheckedCache(caching.FunctionCache):
    """A file for each signature and processor, which opens with a hash of the sources and of its own contents."""

    announced = False

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._sources = source_digest(Path(function.__code__.co_filename))

    def load_overload(self, signature: object, context: Any) -> object:
        context.refresh()
        with suppress(OSError):
            stored = self._path(signature, context.codegen()).read_bytes()
            seal, code = stored[: len(self._sources)], stored[len(self._sources) :]
            if seal == self._seal(code):
                return self._impl.rebuild(context, pickle.loads(code))
        if self.announced:
            _announce()
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        code, path = serialize.dumps(self._impl.reduce(compiled)), self._path(signature, compiled.codegen)
        draft = path.with_suffix(f".{secrets.token_hex(4)}.part")
        with suppress(OSError):  # a full disk only means compiling again next time
            try:
                draft.write_bytes(self._seal(code) + code)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._sources + code).digest()

    def _path(self, signature: object, generator: Any) -> Path:
        target = hashlib.sha256(repr(self._index_key(signature, generator)).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{target}.nbc")


@cache
def _announce() -> None:
    if sys.stderr is not None:
        print("Compiling the solver for this processor. This takes a few seconds, once.", file=sys.stderr)
