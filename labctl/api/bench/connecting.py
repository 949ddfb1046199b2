"""Holding a bench from a script or a notebook."""

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from calibration.chip.targets import targets_for
from calibration.mesh.circuits import matrix_of
from calibration.mesh.clements import widened
from drivers import Counts, Exposure, Setting, Wiring
from labctl.api.shared import PathLike, seed_or_random
from labctl.bench.bench import load_bench
from labctl.checks.fingerprint import Expected, take_fingerprint
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import calibrate_from
from labctl.program.program import wire_for_testing
from labctl.safety.connection import Connection
from labctl.store.sqlite.location import database_path

_IDLE_S = 0.5


@takes_numpy
def connect(
    bench: PathLike, *, photons: int = 2, seed: int | None = None, db: PathLike | None = None
) -> "ConnectedBench":
    """Hold a bench, with its limits, its guardian and its checks of the heaters.

    Use the result in a `with` block, or call its `close`. Either leaves the bench safe.

    Args:
        bench: A bench file, or a preset such as "sim:ideal".
        photons: The number of photons in an event of the source.
        seed: Fixes a simulator's noise.
        db: The database that holds the chip's calibration. Nothing is stored in it.
    """
    seed = seed_or_random(seed)
    loaded = load_bench(bench)
    wiring = wire_for_testing(loaded, photons)
    if fed := loaded.file.source.inputs:
        wiring = replace(wiring, inputs=tuple(dict.fromkeys(fed[:photons])))
    else:
        wiring = replace(wiring, inputs=tuple(range(loaded.chip.modes)))
    expected = Expected.of(loaded, calibrate_from(loaded, db), db)
    if not all(bucket.is_merged for bucket in loaded.detector.describe_buckets()):
        # Light may then not be moved about within a bucket.
        wiring = replace(wiring, buckets=tuple((p,) for ports in wiring.buckets for p in ports))
    with ExitStack() as held:
        connection = held.enter_context(
            Connection(loaded, loaded.for_counting, "labctl.connect", database=database_path(db))
        )
        connection.open(admit_source=True)
        take_fingerprint(connection, expected)
        connection.rest()
        connection.hold.show(activity="held by a script")
        held.pop_all()
    return ConnectedBench(connection, wiring, photons, seed)


class ConnectedBench:
    """A bench that `connect` has opened. Faults are retried as in a run."""

    def __init__(self, connection: Connection, wiring: Wiring, photons: int, seed: int) -> None:
        self._connection, self._wiring, self._photons = connection, wiring, photons
        self._seeds = ((seed, exposure) for exposure in count())
        self._setting: Setting | None = None
        self._closed = False
        self._used_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, cause: BaseException | None, _trace: object) -> None:
        self._closed = True
        self._connection.close(cause)

    @property
    def modes(self) -> int:
        """The number of the chip's waveguides."""
        return self._connection.bench.chip.modes

    def apply(self, unitary: ArrayLike) -> Setting:
        """Set the chip to `unitary`, and return once it has settled.

        It is matched as far as the detectors can tell: up to a phase on each output, or to a
        rotation within each bucket if their light is merged. Input phases that the calibration
        could not see are left as they come.

        Args:
            unitary: A matrix U[output, input], or a Perceval circuit. A smaller one than the chip
                acts on its first modes.

        Returns:
            The setting. On a calibrated chip it has the predicted `transfer` and its `error`.
        """
        self._require_open()
        bench = self._connection.bench
        whole = self._on_the_chip(unitary)[None]
        targets = targets_for(bench.chip.calibration_hooks.with_reachable_input_phases(whole))
        with bench.blamed():
            (setting,) = bench.chip.compile_unitaries(targets, self._wiring)
        self._setting = None
        self._connection.attempt(partial(self._move_to, setting), "applying a unitary")
        self._setting, self._used_at = setting, time.monotonic()
        return setting

    def _move_to(self, setting: Setting) -> None:
        connection = self._connection
        if connection.applied is not None and time.monotonic() - self._used_at > _IDLE_S:
            # A ramp starts from the last drive, which another program may have zeroed since.
            connection.bench.chip.verify()
        connection.apply(setting)

    def _on_the_chip(self, unitary: ArrayLike) -> np.ndarray:
        unitary = matrix_of(unitary)
        try:
            matrix = np.asarray(unitary, dtype=complex)
        except (TypeError, ValueError) as error:
            raise InputError(f"the unitary must be a matrix of numbers: {error}") from error
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] <= self.modes:
            raise InputError(
                f"the unitary must be square, with at most {self.modes} modes; its shape is "
                f"{matrix.shape}"
            )
        whole = np.eye(self.modes, dtype=complex)
        whole[: len(matrix), : len(matrix)] = widened(unitary)
        return whole

    @takes_numpy
    def count(self, seconds: float | None = None, *, events: int | None = None) -> Counts:
        """Count with the unitary last applied, and check that the heaters held it.

        Args:
            seconds: How long to count. With `events` alone, at most the bench's max_exposure_s.
            events: Stop once this many events have had exactly the source's number of photons.

        Returns:
            The events by their photons in each bucket, and by channel if the detector tells.
        """
        self._require_open()
        connection, setting = self._connection, self._setting
        if setting is None:
            raise InputError("apply a unitary before counting")
        if seconds is None and events is None:
            raise InputError("give the seconds or the events to count")
        if seconds is None:
            seconds = connection.bench.file.acquisition.max_exposure_s
        if not 0 < seconds < np.inf or not (events is None or 1 <= events <= 10**12):
            raise InputError("seconds must be positive, and events from 1 to 10^12")
        wanted = None if events is None else int(events)
        exposure = Exposure(self._photons, float(seconds), wanted, seed=next(self._seeds))

        def measure() -> Counts:
            if connection.applied is not setting:
                connection.apply(setting)
            counts = connection.count(exposure)
            connection.bench.chip.verify()
            self._used_at = time.monotonic()
            return counts

        return connection.attempt(measure, "counting")

    def stop(self) -> None:
        """Start the way to the safe state, and return at once. Any thread may call this.

        A call of `apply` or `count`, under way or later, raises `Stopped`.
        """
        self._connection.stop("stopped by the script")

    def close(self) -> None:
        """Leave the bench safe and let go of it, or raise `BenchError` if that is not confirmed."""
        self.__exit__(None, None, None)

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this connection is closed; connect again")
