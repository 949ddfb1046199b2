"""The numeric arrays in MATLAB's files of versions 5 to 7.3.

An array inside a struct or a cell array is named as MATLAB would address it: `chip.U`, `runs(2).U`
or `list{3}`. Text, functions and objects, such as a `table`, are passed over.
"""

import io
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.errors import require_extra
from labctl.formats import packed

Arrays = dict[str, NDArray[Any]]

# Each member is visited in Python, and in version 7.3 a container may even hold itself.
MAX_MEMBERS = 10_000
MAX_DEPTH = 16

# Codes of the MAT-file format. These data types are the integers, single and double.
_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_BYTES, _ARRAY = 1, 14
# The array classes. Those of numbers are double, single and the integers.
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_NUMBER_CLASSES = range(6, 16)
_COMPLEX = 0x800  # a bit of the array flags
_HEADER_BYTES = 128

_IS_SPARSE = "the matrix {} is sparse; save it as full(U)"


class _Budget:
    """Counts the members of containers against the limits."""

    def __init__(self) -> None:
        self._members = 0

    def spend(self, members: int, depth: int) -> None:
        self._members += members
        if self._members > MAX_MEMBERS or depth > MAX_DEPTH:
            raise ValueError(
                f"its structs and cells are past the limit of {MAX_MEMBERS:,} members or "
                f"{MAX_DEPTH} levels"
            )


def from_version_5(path: Path, raw: bytes, limit_mb: int, nested: bool) -> Arrays:
    """The arrays of a file of version 5 to 7. With `nested`, also those inside containers.

    A damaged array would crash SciPy, so each is checked here and then handed to it alone.
    """
    from scipy.io import loadmat

    order = "<" if raw[126:128] == b"IM" else ">"
    budget = _Budget() if nested else None
    arrays = {}
    for variable in packed.mat_variables(path, raw, limit_mb):
        ((_, content),) = _elements(memoryview(variable), order)
        for name, numeric in _numeric_in(content, order, None, budget, 0):
            # MATLAB keeps the contents of its objects in a variable without a name.
            if name:
                arrays[name] = loadmat(io.BytesIO(raw[:_HEADER_BYTES] + numeric))["x"]
    return arrays


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The data type and the content of each element in `data`."""
    offset = 0
    while offset < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        # A small element fits in its 8-byte tag. Any other is padded to a multiple of 8 bytes.
        if kind >> 16:
            kind, size = kind & 0xFFFF, kind >> 16
            start, end = offset + 4, offset + 8
        else:
            start = offset + 8
            end = start + -(-size // 8) * 8
        if start + size > min(end, len(data)):
            raise ValueError("a variable is damaged or cut short")
        yield kind, data[start : start + size]
        offset = end


def _element(kind: int, content: bytes | memoryview, order: str) -> bytes:
    padding = bytes(-len(content) % 8)
    return b"".join([struct.pack(f"{order}II", kind, len(content)), content, padding])


def _numeric_in(
    content: memoryview, order: str, name: str | None, budget: _Budget | None, depth: int
) -> Iterator[tuple[str, bytes]]:
    """Each numeric array in an array's `content`: its name, and itself as a variable named x.

    The content is the flags, the dimensions and the name, and then the numbers or the members.
    Only a variable states its own name. Without a `budget`, containers are not opened.
    """
    if not len(content):
        return
    (flags,) = struct.unpack_from(f"{order}I", content, 8)
    kind = flags & 0xFF
    is_opened = budget is not None and kind in (_CELL, _STRUCT)
    if not (is_opened or kind == _SPARSE or kind in _NUMBER_CLASSES):
        return
    elements = _elements(content, order)
    head = [next(elements, (0, memoryview(b""))) for _ in range(3)]
    name = name or bytes(head[2][1]).decode("latin-1")
    if kind == _SPARSE:
        raise ValueError(_IS_SPARSE.format(name))
    if budget is not None and is_opened:
        size = math.prod(np.frombuffer(head[1][1], f"{order}u4").tolist())
        fields = _field_names(elements, order) if kind == _STRUCT else None
        budget.spend(size * (1 if fields is None else max(len(fields), 1)), depth)
        for member in _member_names(name, size, fields):
            member_type, inside = next(elements, (0, content))
            if member_type != _ARRAY:
                raise ValueError(f"{member} is damaged or cut short")
            yield from _numeric_in(inside, order, member, budget, depth + 1)
        return
    numbers = list(elements)
    is_whole = len(numbers) == (2 if flags & _COMPLEX else 1) and len(head[0][1]) == 8
    if not is_whole or any(each not in _NUMBER_TYPES for each, _ in head + numbers):
        raise ValueError("a variable is damaged or cut short")
    renamed = [*head[:2], (_BYTES, memoryview(b"x")), *numbers]
    yield name, _element(_ARRAY, b"".join(_element(*each, order) for each in renamed), order)


def _field_names(elements: Iterator[tuple[int, memoryview]], order: str) -> list[str]:
    """A struct states the length of its fields' names, and then the names, padded with zeros."""
    (_, stated), (_, names) = (next(elements, (0, memoryview(b""))) for _ in range(2))
    (length,) = struct.unpack(f"{order}I", stated)
    return [
        bytes(names[start : start + length]).split(b"\0")[0].decode("latin-1")
        for start in range(0, len(names), max(length, 1))
    ]


def _member_names(name: str, size: int, fields: list[str] | None) -> list[str]:
    if fields is None:
        return [f"{name}{{{index + 1}}}" for index in range(size)]
    owners = [name] if size == 1 else [f"{name}({index + 1})" for index in range(size)]
    return [f"{owner}.{field}" for owner in owners for field in fields]


def from_version_73(path: Path, raw: bytes, limit_mb: int, nested: bool) -> Arrays:
    """The arrays of a file of version 7.3, which is HDF5. With `nested`, as `from_version_5`."""
    require_extra("netcdf", "h5py")
    import h5py

    budget = _Budget() if nested else None
    with h5py.File(io.BytesIO(raw)) as file:
        stored = {
            name: dataset
            for variable, node in _children(file)
            for name, dataset in _datasets_in(node, variable, budget, 0)
        }
        if sum(each.nbytes for each in stored.values()) > limit_mb * 2**20:
            raise packed.too_large(path, limit_mb)
        arrays = {}
        for name, dataset in stored.items():
            # MATLAB stores by column.
            values = np.asarray(dataset[()]).T
            is_complex = values.dtype.names == ("real", "imag")
            arrays[name] = values["real"] + 1j * values["imag"] if is_complex else values
    return arrays


def _children(group: Any) -> list[tuple[str, Any]]:
    """The nodes that a group itself holds, without MATLAB's own, such as #refs#."""
    import h5py

    own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, group[name]) for name in own if not name.startswith("#")]


def _datasets_in(
    node: Any, name: str, budget: _Budget | None, depth: int
) -> Iterator[tuple[str, Any]]:
    """Each numeric dataset at or under `node`. A struct is a group, and a cell holds references."""
    import h5py

    attributes = node.attrs
    if "MATLAB_sparse" in attributes:
        raise ValueError(_IS_SPARSE.format(name))
    is_text = attributes.get("MATLAB_class") == b"char"
    if is_text or "MATLAB_object_decode" in attributes or "MATLAB_empty" in attributes:
        return
    if isinstance(node, h5py.Group):
        if budget is not None:
            budget.spend(len(node), depth)
            for field, child in _children(node):
                yield from _datasets_in(child, f"{name}.{field}", budget, depth + 1)
    elif not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
        return
    elif h5py.check_ref_dtype(node.dtype) is None:
        yield name, node
    elif budget is not None:
        budget.spend(node.size, depth)
        # References without a class are one field of an array of structs.
        owner, _, field = name.rpartition(".")
        is_field = "MATLAB_class" not in attributes and bool(owner)
        for number, reference in enumerate(np.ravel(node[()]), start=1):
            member = f"{owner}({number}).{field}" if is_field else f"{name}{{{number}}}"
            yield from _datasets_in(node.file[reference], member, budget, depth + 1)
