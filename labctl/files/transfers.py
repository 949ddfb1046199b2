"""The chip's transfer matrix in each configuration, from a NumPy file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array
from labctl.schedules import Schedule

# Bounds the memory that a compressed file can take. An exported run has other arrays too.
_MAX_UNPACKED_MB = 500


def read_transfers(
    path: Path, schedule: Schedule, configurations: Sequence[int], outputs: int
) -> dict[int, Array]:
    """Read a transfer matrix (outputs or more, M) for each configuration.

    Args:
        path: A .npy file, or a .npz file from `labctl export`, which labels each matrix.
        schedule: Gives M, and the configurations' labels.
        configurations: The configurations needed, in the order of an unlabelled file's matrices.
        outputs: The least number of rows that a matrix must have.
    """
    arrays = _arrays(path)
    matrices = arrays["transfer"]
    if matrices.dtype.kind not in "iufc" or not np.isfinite(matrices).all():
        raise InputError(f"{path}: the transfer matrices must be finite numbers")
    if matrices.ndim != 3 or matrices.shape[1] < outputs or matrices.shape[2] != schedule.modes:
        raise InputError(
            f"{path}: the shape is {matrices.shape}, but (configurations, at least {outputs} "
            f"outputs, {schedule.modes} modes) is needed"
        )
    named = list(configurations)
    if "transfer_labels" in arrays:
        index = {tuple(label): i for i, label in enumerate(schedule.labels.tolist())}
        labels = np.atleast_2d(arrays["transfer_labels"]).tolist()
        named = [index.get(tuple(label), -1) for label in labels]
        if len(set(named)) < len(named) or not set(configurations) <= set(named):
            raise InputError(
                f"{path} does not have exactly one matrix for each configuration of the table. "
                "A run that was resumed with another calibration moves only as a .labctl archive"
            )
    if len(matrices) != len(named):
        raise InputError(f"{path} has {len(matrices)} matrices, for {len(named)} configurations")
    if not matrices.any(axis=(1, 2)).all():
        raise InputError(f"{path}: a transfer matrix is all zero")
    return dict(zip(named, matrices.astype(complex), strict=True))


def _arrays(path: Path) -> Arrays:
    arrays = read_arrays(path, read_bytes(path), _MAX_UNPACKED_MB) or {}
    if list(arrays) == [""]:
        return {"transfer": arrays[""]}
    if "transfer" not in arrays:
        raise InputError(
            f"{path}: not a .npy or .npz file of transfer matrices: it has no array named transfer"
        )
    return arrays
