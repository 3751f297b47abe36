"""A file's bytes, and the text in them, whatever program saved it."""

import codecs
import os
import re
import warnings
from itertools import islice

from reliagym.inputs.tables.codepages import by_likelihood
from reliagym.support.errors import InputNote, ProblemError, show
from reliagym.support.resources import bytes_text

_MARKS = {  # UTF-32's first, since one of them begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE = 2**16
_WORD = re.compile(rb"[@-\xff]{1,200}")


def note(path: str, text: str) -> None:
    warnings.warn(f"{path}: {text}", InputNote, stacklevel=2)


def read_bytes(path: str, limit: int) -> bytes:
    """Also from a pipe, whose size is not known in advance."""
    try:
        with open(path, "rb") as file:
            size, parts = os.fstat(file.fileno()).st_size, []
            if size <= limit:
                first, size = size, 0
                while size <= limit and (part := file.read(max(first - size, 2**20))):
                    parts.append(part)
                    size += len(part)
    except (OSError, ValueError) as error:
        cause = "it is a folder" if os.path.isdir(path) else getattr(error, "strerror", None) or error
        raise ProblemError(f"cannot read {path}: {cause}") from None
    if size > limit:
        raise ProblemError(f"{path} is larger than the limit of {bytes_text(limit)} for this kind of file")
    return b"".join(parts)


def as_utf8(path: str, data: bytes) -> bytes:
    """The same text in UTF-8 with no byte-order mark. A code page has to be guessed, so it gets a note."""
    declared = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _wide(data)
    try:
        if not data.isascii() or declared:
            data = data.decode(declared or "utf-8").lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        if declared or b"\0" not in data:
            data = _legacy(path, data, error, declared)
    if b"\0" in data:
        raise ProblemError(f"{path} is not a text file: it holds zero bytes")
    return data.removesuffix(b"\x1a")  # the end mark of DOS, which `copy` still appends


def _wide(data: bytes) -> str | None:
    """UTF-16 with no mark shows in the zero half of each ASCII character."""
    even, odd = data[0:_SAMPLE:2].count(0), data[1:_SAMPLE:2].count(0)
    if max(even, odd) > max(min(len(data), _SAMPLE) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _legacy(path: str, data: bytes, error: UnicodeDecodeError, declared: str | None) -> bytes:
    line = len(data[: error.start + 1].decode(declared or "utf-8", "replace").splitlines())
    refusal = f"{path}, line {line}: this is not valid {(declared or 'utf-8').upper()}"
    if declared or (error.reason == "unexpected end of data" and not data[: error.start].isascii()):
        raise ProblemError(f"{refusal}; the file is damaged or cut short")
    found = _WORD.finditer(data, max(0, error.start - _SAMPLE))
    words = list(dict.fromkeys(word[0] for word in islice(found, _SAMPLE) if not word[0].isascii()))
    # A few words of a two-byte page are valid UTF-8 by chance.
    if 4 * sum(len(word) > 3 and word.decode("utf-8", "ignore").encode() == word for word in words) > len(words):
        raise ProblemError(f"{refusal}, though other lines are; save the whole file as UTF-8")
    for page in by_likelihood(words[:500]):
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        example = show(words[0].decode(page, "replace"))
        note(path, f"not UTF-8, so read as code page {page[2:]}; if {example} is wrong, save it as UTF-8")
        return text.encode()
    raise ProblemError(f"{refusal}, nor text in a Windows code page; save the file as UTF-8")
