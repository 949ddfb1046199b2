"""The one place where users' files are decoded, and where output files are put in place."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labctl.errors import InputError
from labctl.formats import packed

# A file is read into memory whole, and takes many times its size once it is cut into cells.
MAX_FILE_MB = 64

# A share of the bytes. Greek or Cyrillic titles in UTF-16 bring a few.
_MOST_CONTROL_CODES = 0.05

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_mb: int = MAX_FILE_MB) -> bytes:
    """The contents of a file that is neither empty nor too large. A gzip file is unpacked."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit_mb * 2**20 + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(raw) > limit_mb * 2**20:
        raise InputError(f"{path}: the file is past the limit of {limit_mb} MB")
    if raw.startswith(packed.GZIP_MARK):
        raw = packed.gunzipped(path, raw, limit_mb)
    if not raw or raw.isspace():
        raise InputError(f"{path}: the file is empty")
    return raw


def read_text(path: Path, limit_mb: int = MAX_FILE_MB) -> str:
    """The text of a file, with plain spaces and line ends. Line numbers stay as they are."""
    return text_of(path, read_bytes(path, limit_mb))


def text_of(path: Path, raw: bytes) -> str:
    """Decode `raw`, the content of the file at `path`, as `read_text` does."""
    if raw.startswith((packed.ZIP_MARK, b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path}: this is an archive, or a workbook that is not read here; save it as text "
            "(CSV), or a table or matrix as .xlsx"
        )
    try:
        text = _decode(raw)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: broken {error.encoding} text at byte {error.start}") from error
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    text = re.sub("[\xa0\u202f\u2009]", " ", re.sub(r"\r\n?", "\n", text))
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text)


def is_binary(start: bytes) -> bool:
    """Whether a file that begins thus is no text in any encoding that `text_of` reads.

    Text has next to no control codes besides zeros (UTF-16), tabs and line ends. In counters and
    random bytes, a tenth or more of the bytes that are not zero are such codes.
    """
    if start.startswith(tuple(mark for mark, _ in _BYTE_ORDER_MARKS)):
        return False
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", start))
    return controls > _MOST_CONTROL_CODES * (len(start) - start.count(0)) + 1


def code_page_guessed(path: Path) -> bool:
    """Whether `read_text` falls back on cp1252, because the file shows no other encoding."""
    raw = path.read_bytes()
    return b"\0" not in raw and raw.decode("utf-8", "replace").encode() != raw


def _decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # In UTF-16, every second byte of ASCII text is zero.
    if raw[:200].count(0) > len(raw[:200]) // 3:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so another code page can spoil only comments and names.
        return raw.decode("cp1252", errors="replace")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write a file atomically: yield a scratch path that replaces `path` if the block succeeds."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.part{path.suffix}")
    try:
        scratch.touch()
        yield scratch
        scratch.replace(path)
    except OSError as error:
        cause = str(error.strerror or error)
        if isinstance(error, PermissionError) and scratch.exists():
            cause += (
                ". If Excel or another program has it open, close it there, or use another name"
            )
        raise InputError(f"{path}: cannot be written: {cause}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def make_folder(folder: Path) -> None:
    """Create a folder unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from error
