"""Compressed files, whose size limit counts what they unpack to."""

import gzip
import io
import struct
import zlib
from pathlib import Path
from zipfile import ZipFile

from labctl.errors import InputError

ZIP_MARK, GZIP_MARK = b"PK\x03\x04", b"\x1f\x8b\x08"
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def too_large(path: Path, limit_mb: int) -> InputError:
    """The error for a file that unpacks to more than that."""
    return InputError(f"{path}: unpacked, the file is past the limit of {limit_mb} MB")


def gunzipped(path: Path, raw: bytes, limit_mb: int) -> bytes:
    """The contents of a gzip file."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            content = file.read(limit_mb * 2**20 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file: {error}") from error
    if len(content) > limit_mb * 2**20:
        raise too_large(path, limit_mb)
    return content


def zip_members(path: Path, raw: bytes, limit_mb: int) -> list[str]:
    """The names in a zip file. `zipfile` reads no member past the size that is checked here."""
    try:
        with ZipFile(io.BytesIO(raw)) as packed:
            members = packed.infolist()
    except Exception as error:
        raise InputError(f"{path}: a damaged workbook or archive: {error}") from error
    if sum(member.file_size for member in members) > limit_mb * 2**20:
        raise too_large(path, limit_mb)
    return [member.filename for member in members]


def mat_variables(path: Path, raw: bytes, limit_mb: int) -> list[bytes]:
    """Each variable of a MATLAB 5 or 7 file, unpacked, with its tag."""
    order = "<" if raw[126:128] == b"IM" else ">"
    variables, place, left = [], _MAT_HEADER_BYTES, limit_mb * 2**20
    while place + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, place)
        variable = raw[place : place + 8 + size]
        if kind == _MAT_COMPRESSED:
            variable = zlib.decompressobj().decompress(variable[8:], left + 1)
        if (left := left - len(variable)) < 0:
            raise too_large(path, limit_mb)
        variables.append(variable)
        place += 8 + size
    return variables
