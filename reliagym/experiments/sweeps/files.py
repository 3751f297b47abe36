"""The user's files that a trainer reads as it runs: settings, data, and modules that it imports by a computed name.

Python tells of each file that it opens. It cannot tell of one that a compiled library opens by itself.
"""

import hashlib
import importlib.util
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from reliagym.experiments.sweeps.fingerprints import Fingerprint, is_installed_file

Files = dict[str, str]  # by path, a digest of the content

_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr/lib", "/usr/share", str(Path(__file__).parents[2]))
_CACHES = {"__pycache__", ".cache"}
_NUMBA = {".nbi", ".nbc"}  # its cache may be anywhere


class _Watch:
    def __init__(self) -> None:
        self.read: Files = {}
        self._began, self._folder = time.time(), Path.cwd()
        # The fingerprint has what the trainer reaches of these, and a traceback or a warning reads them whole.
        modules = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
        self._settled = {self._name(file) for file in modules if isinstance(file, str)}

    def _name(self, path: str | bytes | os.PathLike) -> str:
        """Within the current folder a name is relative, so that the folder can be moved."""
        whole = Path(os.path.abspath(os.fsdecode(path)))
        return str(whole.relative_to(self._folder) if whole.is_relative_to(self._folder) else whole)

    def wrote(self, path: str | bytes | os.PathLike) -> None:
        """What a run writes, such as a log or a checkpoint, is no input of its own."""
        self._settled.add(name := self._name(path))
        self.read.pop(name, None)

    def opened(self, path: str | bytes | os.PathLike) -> None:
        if (path := os.fsdecode(path)).endswith(".pyc"):
            path = importlib.util.source_from_cache(path)
        if (name := self._name(path)) not in self._settled:
            self._settled.add(name)
            file = self._folder / name
            new = self._began <= file.stat().st_mtime <= time.time()  # so perhaps written by a compiled library
            if _is_users(file) and not new and (content := digest_of(file)):
                self.read[name] = content


_watches: list[_Watch] = []


@contextmanager
def files_read() -> Iterator[Files]:
    """Gathers the files that the block reads, each as it was when first opened."""
    _listen()
    _watches.append(watch := _Watch())
    try:
        yield watch.read
    finally:
        _watches.remove(watch)


@cache
def _listen() -> None:
    sys.addaudithook(_hear)  # for good: a hook cannot be removed


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    for watch in _watches if event in ("open", "os.rename") else ():
        with suppress(OSError, ValueError, TypeError):  # a missing file, or a descriptor
            if event == "os.rename":
                watch.wrote(arguments[1])
            elif arguments[2] & (os.O_WRONLY | os.O_RDWR):
                watch.wrote(arguments[0])
            else:
                watch.opened(arguments[0])


def _is_users(file: Path) -> bool:
    cached = _CACHES & set(file.parts) or file.suffix in _NUMBA
    return not (cached or is_installed_file(file) or any(map(file.is_relative_to, _SYSTEM)))


def digest_of(file: Path) -> str | None:
    """None if it cannot be read. In Python source, comments do not count."""
    with suppress(OSError):
        if file.suffix == ".py" and file.is_file():
            with suppress(SyntaxError, ValueError):
                return Fingerprint(compile(file.read_bytes(), file, "exec", dont_inherit=True)).digest
        if file.is_file():
            with file.open("rb") as content:
                return hashlib.file_digest(content, "sha256").hexdigest()
    return None
