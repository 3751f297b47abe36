"""Which files are this package's own output, untouched since, and so may be replaced without loss.

The ledger is a list of digests in the user's cache folder, each of a file's content and the command that wrote
it. It names no path. Whatever goes wrong with it, the worst result is a copy that was not needed.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from reliagym.support import caller

_LARGEST = 2**20  # bytes, some 30,000 entries; then the older half is forgotten


def entry(path: Path) -> bytes:
    """Equal for files of equal content, while the same command runs."""
    writer = f"{caller.command()}\n".encode()
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha256(writer)).hexdigest()[:32].encode() + b"\n"


def record(written: bytes) -> None:
    with suppress(OSError):
        path = _path()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(written)
        if path.stat().st_size > _LARGEST:
            path.write_bytes(path.read_bytes()[_LARGEST // 2 :])


def has(written: bytes) -> bool:
    try:
        return written in _path().read_bytes()
    except OSError:
        return False


def _path() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("reliagym", appauthor=False) / "written"
