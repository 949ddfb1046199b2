"""Arrays in the binary files of NumPy and MATLAB. Nothing is unpickled."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError
from labctl.formats import matlab, packed

Arrays = dict[str, NDArray[Any]]


def read_arrays(path: Path, raw: bytes, limit_mb: int, nested: bool = False) -> Arrays | None:
    """The arrays, by name, in a .npy, .npz or .mat file. None for a file of another format.

    `raw` is the content of the file at `path`, and may unpack to at most `limit_mb`. With `nested`,
    the arrays inside MATLAB's structs and cells come too, under names such as chip.U.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            return _by_format(path, raw, limit_mb, nested)
    except InputError:
        raise
    except Exception as error:
        # The libraries raise errors of every kind for a damaged file.
        raise InputError(f"{path}: not a usable file of arrays: {error}") from error


def _by_format(path: Path, raw: bytes, limit_mb: int, nested: bool) -> Arrays | None:
    if raw.startswith(b"\x93NUMPY"):
        return {"": np.load(io.BytesIO(raw), allow_pickle=False)}
    if raw.startswith(packed.ZIP_MARK):
        names = packed.zip_members(path, raw, limit_mb)
        if not all(name.endswith(".npy") for name in names):
            return None
        with np.load(io.BytesIO(raw), allow_pickle=False) as stored:
            return {name: np.asarray(stored[name]) for name in stored}
    if raw.startswith((b"MATLAB 7.3 MAT-file", b"MATLAB 7.0 MAT-file")):
        return matlab.from_version_73(path, raw, limit_mb, nested)
    if raw.startswith(b"MATLAB 5.0 MAT-file"):
        return matlab.from_version_5(path, raw, limit_mb, nested)
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0\0" in raw[:20]
    if is_version_4 or raw.startswith((b"Octave-1-", b"\x89HDF")):
        raise InputError(f"{path}: this binary format is not read; save it with `save -v7`")
    return None
