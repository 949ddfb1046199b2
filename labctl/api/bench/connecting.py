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
from calibration.mesh.clements import to_double_precision
from calibration.record import Calibration
from drivers import Counts, Exposure, Setting, Wiring
from labctl.api.shared import PathLike, seed_or_random
from labctl.bench.bench import load_bench
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.errors import InputError
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import compiler_of, use_active_calibration
from labctl.program.wiring import wire_for_testing
from labctl.safety.connection import Connection
from labctl.store.sqlite.location import database_path

# After this long without a call, the heaters are read back before the next ramp. Calls in a quick
# loop skip that, and save its time.
_IDLE_S = 0.5


@takes_numpy
def connect(
    bench: PathLike, *, photons: int = 2, seed: int | None = None, db: PathLike | None = None
) -> "ConnectedBench":
    """Open a bench, to apply unitaries and count from a script. Nothing is stored.

    The limits, the heater checks and the guardian (a watchdog process) apply as in a run. Use the
    result in a `with` block, or call its `close`. Either leaves the bench safe.

    Args:
        bench: A bench file, or a simulated preset such as "sim:lab".
        photons: The number of photons in one event of the source.
        seed: The seed of a simulator's noise. By default a random one.
        db: The database with the chip's calibration; by default $LABCTL_DB, or else labctl.db.
    """
    seed = seed_or_random(seed)
    loaded = load_bench(bench)
    wiring = wire_for_testing(loaded, photons)
    if source_inputs := loaded.file.source.inputs:
        wiring = replace(wiring, inputs=tuple(dict.fromkeys(source_inputs[:photons])))
    else:
        wiring = replace(wiring, inputs=tuple(range(loaded.chip.modes)))
    calibration = use_active_calibration(loaded, db)
    expected = ExpectedFingerprint.of(loaded, calibration, db)
    if not all(bucket.is_merged for bucket in loaded.detector.describe_buckets()):
        # The detectors tell outputs apart, so the compiler must not mix those of a bucket.
        wiring = replace(wiring, buckets=tuple((p,) for ports in wiring.buckets for p in ports))
    with ExitStack() as cleanup:
        connection = cleanup.enter_context(
            Connection(loaded, loaded.for_counting, "labctl.connect", database=database_path(db))
        )
        connection.open(admit_source=True)
        take_fingerprint(connection, expected)
        connection.rest()
        connection.hold.show(activity="held by a script")
        cleanup.pop_all()
    return ConnectedBench(connection, wiring, photons, seed, calibration)


class ConnectedBench:
    """A bench that `connect` has opened. Instrument faults are retried as in a run."""

    def __init__(
        self,
        connection: Connection,
        wiring: Wiring,
        photons: int,
        seed: int,
        calibration: Calibration | None = None,
    ) -> None:
        """Take over an open `connection`, whose ports are `wiring`. `connect` calls this.

        `photons` and `seed` are the arguments of `connect`, and `calibration` is the one in use.
        """
        self._compile = compiler_of(connection.bench, calibration)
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

        It is matched as far as the detectors can tell: up to a phase on each output, or up to a
        unitary within each bucket if its outputs are merged. Input phases that the calibration
        could not measure are not controlled.

        Args:
            unitary: A matrix U[output, input], or a Perceval circuit. If it is smaller than the
                chip, it acts on the first modes.

        Returns:
            The setting. On a calibrated chip it has the predicted `transfer` and its `error`.
        """
        self._require_open()
        bench = self._connection.bench
        padded = self._padded_to_chip(unitary)[None]
        targets = targets_for(bench.chip.calibration_hooks.with_reachable_input_phases(padded))
        with bench.blamed():
            (setting,) = self._compile(targets, self._wiring)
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

    def _padded_to_chip(self, unitary: ArrayLike) -> np.ndarray:
        """The block-diagonal matrix diag(unitary, identity), (modes, modes)."""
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
        padded = np.eye(self.modes, dtype=complex)
        padded[: len(matrix), : len(matrix)] = to_double_precision(unitary)
        return padded

    @takes_numpy
    def count(self, seconds: float | None = None, *, events: int | None = None) -> Counts:
        """Count with the unitary last applied, and check that the heaters held it.

        Give `seconds`, `events` or both. Counting ends when the first of them is reached.

        Args:
            seconds: How long to count. By default the bench file's `acquisition.max_exposure_s`.
            events: The number of events to collect in which exactly `photons` (see `connect`) are
                detected, from 1 to 10^12.

        Returns:
            The counts. `histogram` maps the photon numbers in the buckets to a number of events,
            and `seconds` is the time counted. A time tagger also gives the click `patterns`.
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
        event_goal = None if events is None else int(events)
        exposure = Exposure(self._photons, float(seconds), event_goal, seed=next(self._seeds))

        def measure() -> Counts:
            if connection.applied is not setting:
                connection.apply(setting)
            counts = connection.count(exposure)
            connection.bench.chip.verify()
            self._used_at = time.monotonic()
            return counts

        return connection.attempt(measure, "counting")

    def stop(self) -> None:
        """Start the ramp to the safe state, and return at once. Any thread may call this.

        A call of `apply` or `count`, under way or later, raises `Stopped`.
        """
        self._connection.stop("stopped by the script")

    def close(self) -> None:
        """Make the bench safe and release it. Raise `BenchError` if safety is not confirmed."""
        self.__exit__(None, None, None)

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this connection is closed; connect again")
