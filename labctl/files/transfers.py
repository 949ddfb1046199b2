"""The chip's transfer matrix in each configuration, from a NumPy file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from drivers.detection import Bucket
from labctl.errors import InputError
from labctl.formats.arrays import Arrays, read_arrays
from labctl.formats.text import read_bytes
from labctl.physics.fock import Array
from labctl.schedules import Schedule

# Bounds the memory that a compressed file can take. An exported run has other arrays too.
_MAX_UNPACKED_MB = 500
# No amplitude is near this. The N-th power of its square still fits a float.
_MAX_AMPLITUDE = 1e6
# Rounding or a noisy calibration can make a lossless matrix seem to pass this much power.
_MAX_GAIN = 1.2


class _Wiring(BaseModel):
    buckets: list[list[int]]


class _Bench(BaseModel):
    wiring: _Wiring | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


class ExportedRun(BaseModel):
    """What a file from `labctl export` says of the detectors and the photons of its run."""

    buckets: tuple[Bucket, ...]
    bench: _Bench
    visibility: float | None = Field(default=None, ge=0, le=1)


@dataclass(frozen=True)
class TransferFile:
    """The `matrices` (configurations, outputs, M) in the file at `path`.

    A file from `labctl export` also has the `labels` (configurations, columns) of the matrices.
    """

    path: Path
    matrices: Array
    labels: Array | None
    arrays: Arrays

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

    def exported_run(self) -> ExportedRun | None:
        """The run that the file was exported from, if it was."""
        if "run_json" not in self.arrays:
            return None
        try:
            found = ExportedRun.model_validate_json(str(self.arrays["run_json"]))
            if "visibility" not in self.arrays:
                return found
            stated = {"visibility": self.arrays["visibility"].tolist()}
            return ExportedRun.model_validate(found.model_dump() | stated)
        except ValidationError as error:
            raise InputError(f"{self.path}: the description of its run is damaged") from error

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


def read_transfers(path: Path, modes: int) -> TransferFile:
    """Read matrices with a column for each of the `modes`, from a .npy file or an exported .npz."""
    arrays = _arrays(path)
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
    return TransferFile(path, np.ascontiguousarray(matrices, dtype=complex), labels, arrays)


def _arrays(path: Path) -> Arrays:
    arrays = read_arrays(path, read_bytes(path), _MAX_UNPACKED_MB) or {}
    if len(arrays) == 1:
        return {"transfer": next(iter(arrays.values()))}
    if "transfer" not in arrays:
        raise InputError(
            f"{path}: not a .npy or .npz file of transfer matrices: it has no array named transfer"
        )
    return arrays
