"""Arrays in the binary files of NumPy and MATLAB. Nothing is unpickled."""

import io
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import InputError, require_extra
from labctl.formats import packed

Arrays = dict[str, NDArray[Any]]

# Codes of the MAT-file format. These data types are the integers, single and double.
_MAT_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
# The array classes double, single and the integers.
_MAT_NUMBER_CLASSES = range(6, 16)
_MAT_SPARSE = 5  # an array class
_MAT_COMPLEX = 0x800  # a bit of the array flags


def read_arrays(path: Path, raw: bytes, limit_mb: int) -> Arrays | None:
    """The arrays, by name, in a .npy, .npz or .mat file. None for a file of another format.

    `raw` is the content of the file at `path`, and may unpack to at most `limit_mb`.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            return _by_format(path, raw, limit_mb)
    except InputError:
        raise
    except Exception as error:
        # The libraries raise errors of every kind for a damaged file.
        raise InputError(f"{path}: not a usable file of arrays: {error}") from error


def _by_format(path: Path, raw: bytes, limit_mb: int) -> Arrays | None:
    if raw.startswith(b"\x93NUMPY"):
        return {"": np.load(io.BytesIO(raw), allow_pickle=False)}
    if raw.startswith(packed.ZIP_MARK):
        names = packed.zip_members(path, raw, limit_mb)
        if not all(name.endswith(".npy") for name in names):
            return None
        with np.load(io.BytesIO(raw), allow_pickle=False) as stored:
            return {name: np.asarray(stored[name]) for name in stored}
    if raw.startswith(b"MATLAB 7.3 MAT-file"):
        return _from_hdf5(path, raw, limit_mb)
    if raw.startswith(b"MATLAB 5.0 MAT-file"):
        return _from_mat(path, raw, limit_mb)
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0\0" in raw[:20]
    if is_version_4 or raw.startswith((b"Octave-1-", b"\x89HDF")):
        raise InputError(f"{path}: this binary format is not read; save it with `save -v7`")
    return None


def _from_mat(path: Path, raw: bytes, limit_mb: int) -> Arrays:
    from scipy.io import loadmat

    order = "<" if raw[126:128] == b"IM" else ">"
    variables = packed.mat_variables(path, raw, limit_mb)
    numeric = b"".join(each for each in variables if _holds_numbers(each, order))
    loaded = loadmat(io.BytesIO(raw[:128] + numeric))
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _holds_numbers(variable: bytes, order: str) -> bool:
    """Whether a variable is a numeric array. A damaged one would crash SciPy, so it raises here."""
    (flags,) = struct.unpack_from(f"{order}I", variable, 16)
    if flags & 0xFF == _MAT_SPARSE:
        raise ValueError("a matrix in it is sparse; save it as full(U)")
    if flags & 0xFF not in _MAT_NUMBER_CLASSES:
        return False
    # The dimensions, the name, the real part, and any imaginary part.
    parts = 4 if flags & _MAT_COMPLEX else 3
    offset = 24
    for _ in range(parts):
        kind, size = struct.unpack_from(f"{order}II", variable, offset)
        # A small element fits in its 8-byte tag. Any other is padded to a multiple of 8 bytes.
        is_small = kind >> 16 > 0
        if kind & 0xFFFF not in _MAT_NUMBER_TYPES:
            raise ValueError("a variable is damaged")
        offset += 8 if is_small else 8 + -(-size // 8) * 8
    if not offset == len(variable) == 8 + struct.unpack_from(f"{order}I", variable, 4)[0]:
        raise ValueError("a variable is damaged or cut short")
    return True


def _from_hdf5(path: Path, raw: bytes, limit_mb: int) -> Arrays:
    require_extra("netcdf", "h5py")
    import h5py

    arrays = {}
    with h5py.File(io.BytesIO(raw)) as file:
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        stored = {name: file[name] for name in own if isinstance(file[name], h5py.Dataset)}
        if sum(each.nbytes for each in stored.values()) > limit_mb * 2**20:
            raise packed.too_large(path, limit_mb)
        for name, each in stored.items():
            if each.external or each.is_virtual or each.attrs.get("MATLAB_class") == b"char":
                continue
            # MATLAB stores by column.
            values = np.asarray(each[()]).T
            is_complex = values.dtype.names == ("real", "imag")
            arrays[name] = values["real"] + 1j * values["imag"] if is_complex else values
    return arrays
