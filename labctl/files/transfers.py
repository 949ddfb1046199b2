"""The chip's transfer matrix in each configuration, from a NumPy file or an exported run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files import exported
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array
from labctl.schedules import Schedule

# No amplitude is near this. The N-th power of its square still fits a float.
_MAX_AMPLITUDE = 1e6
# Rounding or a noisy calibration can make a lossless matrix seem to pass this much power.
_MAX_GAIN = 1.2


@dataclass(frozen=True)
class TransferFile:
    """The `matrices` (configurations, outputs, M) in the file at `path`.

    A file from `labctl export` also has the `labels` (configurations, columns) of the matrices.
    """

    path: Path
    matrices: Array
    labels: Array | None

    @property
    def numbers(self) -> list[int]:
        """The number of each matrix: its label if that is one number, and else its place."""
        if self.labels is not None and self.labels.shape[1] == 1:
            return [int(label) for label in self.labels[:, 0]]
        return list(range(len(self.matrices)))

    def scale_warnings(self) -> list[str]:
        """A warning if some matrices amplify light and others do not, as unnormalised rows do."""
        gains = np.linalg.norm(self.matrices, ord=2, axis=(1, 2)) ** 2
        if self.labels is not None or gains.max() <= _MAX_GAIN * max(gains.min(), 1):
            return []
        return [
            f"Matrix {gains.argmax()} of {self.path.name} multiplies the light's power by up to "
            f"{gains.max():.3g}, which no passive optics do. Check that its rows are normalised."
        ]

    def by_configuration(
        self, schedule: Schedule, needed: Sequence[int], outputs: int
    ) -> dict[int, Array]:
        """A matrix with at least `outputs` rows for each of the `needed` configurations.

        Without labels, the matrices are in the order of `needed`; or in that of their numbers, if
        the `schedule` is a list of the user's own matrices.
        """
        path, matrices = self.path, self.matrices
        if matrices.shape[1] < outputs:
            raise InputError(
                f"{path}: the shape is {matrices.shape}, but (configurations, at least {outputs} "
                f"outputs, {schedule.modes} modes) is needed"
            )
        named, expected = list(needed), len(needed)
        if schedule.kind.names_own_buckets:
            named = self.numbers
            expected = len(schedule) if self.labels is None else len(named)
        elif self.labels is not None:
            index = {tuple(label): i for i, label in enumerate(schedule.labels.tolist())}
            named = [index.get(tuple(label), -1) for label in self.labels.tolist()]
            expected = len(named)
        if len(matrices) != expected:
            raise InputError(f"{path} has {len(matrices)} matrices, for {expected} configurations")
        known = [each for each in named if each >= 0]
        if len(set(known)) < len(known) or not set(needed) <= set(known):
            raise InputError(
                f"{path} does not have exactly one matrix for each configuration of the table. "
                "A run that was resumed with another calibration moves only as a .labctl archive"
            )
        return dict(zip(named, matrices, strict=True))


def open_arrays(path: Path) -> Arrays:
    """The arrays in a file of matrices, or in an exported run."""
    readers = {".json": exported.arrays_of_json, ".nc": exported.arrays_of_netcdf}
    if read := readers.get(path.suffix.lower()):
        return read(path)
    arrays = read_arrays(path, read_bytes(path), exported.MAX_UNPACKED_MB) or {}
    return {"transfer": next(iter(arrays.values()))} if len(arrays) == 1 else arrays


def transfers_in(path: Path, arrays: Arrays, modes: int) -> TransferFile | None:
    """The matrices among the `arrays` of `path`, with a column for each of the `modes`.

    An exported run has none if its chip had no calibration.
    """
    if "transfer" not in arrays:
        if "run_json" in arrays:
            return None
        raise InputError(
            f"{path}: not a .npy or .npz file of transfer matrices: it has no array named transfer"
        )
    matrices, labels = arrays["transfer"], arrays.get("transfer_labels")
    if matrices.dtype.kind not in "iufc" or not (np.abs(matrices) < _MAX_AMPLITUDE).all():
        raise InputError(
            f"{path}: the transfer matrices must be finite numbers, under {_MAX_AMPLITUDE:g}"
        )
    if matrices.ndim != 3 or matrices.shape[2] != modes or not matrices.size:
        raise InputError(
            f"{path}: the shape is {matrices.shape}, but (configurations, outputs, {modes} modes) "
            "is needed"
        )
    if not matrices.any(axis=(1, 2)).all():
        raise InputError(f"{path}: a transfer matrix is all zero")
    if labels is not None:
        labels = np.atleast_2d(labels)
        if labels.dtype.kind not in "iuf" or labels.ndim != 2 or not np.isfinite(labels).all():
            raise InputError(f"{path}: transfer_labels must have a row of numbers for each matrix")
        if len(labels) != len(matrices):
            raise InputError(f"{path} has {len(matrices)} matrices, for {len(labels)} labels")
    return TransferFile(path, np.ascontiguousarray(matrices, dtype=complex), labels)
