"""Writing files so that a failure, or Ctrl-C, leaves what was there before."""

import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from reliagym.support.errors import ProblemError
from reliagym.support.text import spreadsheet_text

StrPath = str | os.PathLike[str]


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")


def _refusal(path: StrPath, error: OSError) -> ProblemError:
    cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
    return ProblemError(f"cannot write {os.fspath(path)}: {cause or error}")


def _target(path: StrPath) -> Path:
    target = Path(os.path.realpath(path))  # write through a link, not over it
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise ProblemError(f"cannot write {os.fspath(path)}: it is {kind}")
    return target


def check_writable(path: StrPath) -> None:
    """Fail now, before long work, if its result could not be written to this file."""
    try:
        draft = _draft(_target(path))
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _refusal(path, error) from None


def make_folder(path: StrPath) -> Path:
    """Create a folder for results if need be, and check that it takes files."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _refusal(path, error) from None
    check_writable(Path(path, "results"))
    return Path(path)


@contextmanager
def atomic(path: StrPath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is whole."""
    draft = None
    try:
        target = _target(path)
        draft = _draft(target)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        if draft is not None and os.path.lexists(draft):
            draft.unlink()


def write_text(path: StrPath, text: str, encoding: str = "utf-8") -> None:
    with atomic(path) as file:
        file.write(text.encode(encoding))


def write_csv(path: StrPath, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """These columns of the rows, with numbers at full precision and text that stays text."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore")
    writer.writeheader()
    writer.writerows({key: spreadsheet_text(x) if isinstance(x, str) else x for key, x in row.items()} for row in rows)
    # Excel needs a byte-order mark to read anything but ASCII as UTF-8.
    write_text(path, text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")
