"""Compressed files. A size limit applies to their unpacked size."""

import gzip
import io
import struct
import zlib
from pathlib import Path
from zipfile import ZipFile

from labctl.errors import InputError

ZIP_MARK, GZIP_MARK = b"PK\x03\x04", b"\x1f\x8b\x08"
_MAT_HEADER_BYTES = 128  # fixed by the MAT-file format
_MAT_COMPRESSED = 15  # that format's data type miCOMPRESSED


def too_large(path: Path, limit_mb: int) -> InputError:
    """The error for a file that unpacks to more than `limit_mb`."""
    return InputError(f"{path}: unpacked, the file is past the limit of {limit_mb} MB")


def gunzipped(path: Path, raw: bytes, limit_mb: int) -> bytes:
    """Unpack `raw`, the content of the gzip file at `path`, to at most `limit_mb`."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            content = file.read(limit_mb * 2**20 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file: {error}") from error
    if len(content) > limit_mb * 2**20:
        raise too_large(path, limit_mb)
    return content


def zip_members(path: Path, raw: bytes, limit_mb: int) -> list[str]:
    """The member names in `raw`, the content of the zip file at `path`.

    Their stated sizes may add up to `limit_mb`. `zipfile` reads no member past its stated size.
    """
    try:
        with ZipFile(io.BytesIO(raw)) as packed:
            members = packed.infolist()
    except Exception as error:
        raise InputError(f"{path}: a damaged workbook or archive: {error}") from error
    if sum(member.file_size for member in members) > limit_mb * 2**20:
        raise too_large(path, limit_mb)
    return [member.filename for member in members]


def mat_variables(path: Path, raw: bytes, limit_mb: int) -> list[bytes]:
    """Each variable of a MATLAB 5 or 7 file, unpacked, with its tag.

    `raw` is the content of the file at `path`, and may unpack to at most `limit_mb`.
    """
    order = "<" if raw[126:128] == b"IM" else ">"
    variables = []
    offset = _MAT_HEADER_BYTES
    bytes_left = limit_mb * 2**20
    while offset + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, offset)
        variable = raw[offset : offset + 8 + size]
        if kind == _MAT_COMPRESSED:
            variable = zlib.decompressobj().decompress(variable[8:], bytes_left + 1)
        bytes_left -= len(variable)
        if bytes_left < 0:
            raise too_large(path, limit_mb)
        variables.append(variable)
        offset += 8 + size
    return variables
