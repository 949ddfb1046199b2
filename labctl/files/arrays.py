"""Named arrays as NPZ or netCDF."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.errors import require_extra
from labctl.formats.text import replacing

# name: (the names of its dimensions, values)
Variables = dict[str, tuple[tuple[str, ...], Any]]


def write_npz(path: Path, variables: Variables, texts: Mapping[str, str]) -> None:
    """Write the arrays in `variables` and the strings in `texts` to `path`. Nothing is pickled."""
    arrays: dict[str, Any] = {name: np.asarray(values) for name, (_, values) in variables.items()}
    arrays.update(texts)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_netcdf(path: Path, variables: Variables, texts: Mapping[str, str]) -> None:
    """Write `variables` to `path`, with `texts` as the file's attributes.

    netCDF has no complex numbers, so a complex array gets a last dimension `part` of re and im.
    """
    require_extra("netcdf", "xarray", "h5netcdf", "h5py")
    import xarray

    real: Variables = {}
    for name, (dimensions, values) in variables.items():
        real[name] = dimensions, np.asarray(values)
        if np.iscomplexobj(values):
            real[name] = (*dimensions, "part"), np.stack([values.real, values.imag], axis=-1)
    attributes = {name: text.replace("\0", "\\0") for name, text in texts.items()}
    with replacing(path) as scratch:
        xarray.Dataset(real, {"part": ["re", "im"]}, attributes).to_netcdf(
            scratch, engine="h5netcdf"
        )
