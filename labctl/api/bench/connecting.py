"""Holding a bench from a script or a notebook."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from calibration.chip.targets import targets_for
from calibration.mesh.circuits import matrix_of
from calibration.mesh.clements import to_double_precision
from calibration.record import Calibration
from drivers import Actuator, Counts, Exposure, Setting, Wiring
from drivers.errors import HeaterMismatch
from labctl.acquire.script_connection import ScriptConnection
from labctl.acquire.script_record import ScriptRecord
from labctl.api.bench.script_setup import checked_note, script_experiment, script_setup
from labctl.api.shared import PathLike, seed_or_random, warn_of_location
from labctl.bench.bench import load_bench
from labctl.checks.fingerprint import ExpectedFingerprint, take_fingerprint
from labctl.errors import InputError, Stopped
from labctl.plain_numbers import takes_numpy
from labctl.program.calibration_use import compiler_of, use_active_calibration
from labctl.program.wiring import wire_for_testing
from labctl.reconstruct.result import to_pairs
from labctl.store.records import Measurement
from labctl.store.sqlite.location import database_path

# After this long without a call, the heaters are read back before the next ramp. Calls in a quick
# loop skip that, and save its time.
_IDLE_S = 0.5


@takes_numpy
def connect(
    bench: PathLike,
    *,
    photons: int = 2,
    seed: int | None = None,
    record: bool = False,
    label: str = "",
    metadata: Mapping[str, Any] | None = None,
    actuators: Mapping[str, Actuator] | None = None,
    db: PathLike | None = None,
) -> "ConnectedBench":
    """Open a bench, to apply unitaries, move actuators and count from a script.

    The limits, the heater checks and the guardian (a watchdog process) apply as in a run. Use the
    result in a `with` block, or call its `close`. Either leaves the bench safe.

    Args:
        bench: A bench file, or a simulated preset such as "sim:lab".
        photons: The number of photons in one event of the source.
        seed: The seed of a simulator's noise. By default a random one.
        record: Store every count in a new run. By default nothing is stored.
        label, metadata: Any text, and keys with text or numbers, by which to find that run later.
        actuators: Actuators by name, beside those of the bench file. Any function can be one,
            through `drivers.Actuator.from_function`.
        db: The database with the chip's calibration and the record; by default $LABCTL_DB, or else
            labctl.db.
    """
    if (label or metadata) and not record:
        raise InputError("label and metadata belong to a stored run: add record=True")
    seed = seed_or_random(seed)
    loaded = load_bench(bench, actuators)
    wiring = wire_for_testing(loaded, photons)
    experiment = script_experiment(loaded, photons, metadata) if record else None
    if source_inputs := loaded.file.source.inputs:
        wiring = replace(wiring, inputs=tuple(dict.fromkeys(source_inputs[:photons])))
    else:
        wiring = replace(wiring, inputs=tuple(range(loaded.chip.modes)))
    calibration = use_active_calibration(loaded, db)
    expected = ExpectedFingerprint.of(loaded, calibration, db)
    with ExitStack() as cleanup:
        recorded = None
        if record:
            warn_of_location(db)
            recorded = ScriptRecord(db)
            cleanup.push(lambda _kind, cause, _trace: recorded.close(cause))
        location = recorded.location if recorded else None
        connection = cleanup.enter_context(ScriptConnection(loaded, location, database_path(db)))
        connection.open(admit_source=True)
        fingerprint = take_fingerprint(connection, expected)
        connection.rest()
        if recorded and experiment:
            setup = script_setup(experiment, loaded, wiring, calibration, fingerprint, seed)
            recorded.start(setup, loaded.kind, label)
        connection.hold.show(activity="held by a script")
        connected = ConnectedBench(connection, wiring, photons, seed, calibration, recorded)
        cleanup.pop_all()
    return connected


class ConnectedBench:
    """A bench that `connect` has opened. Instrument faults are retried as in a run."""

    def __init__(
        self,
        connection: ScriptConnection,
        wiring: Wiring,
        photons: int,
        seed: int,
        calibration: Calibration | None = None,
        record: ScriptRecord | None = None,
    ) -> None:
        """Take over an open `connection`, whose ports are `wiring`. `connect` calls this.

        `photons` and `seed` are the arguments of `connect`, and `calibration` is the one in use.
        The counts go to `record`, if there is one.
        """
        if not all(bucket.is_merged for bucket in connection.bench.detector.describe_buckets()):
            # The detectors tell outputs apart, so the compiler must not mix those of a bucket.
            wiring = replace(wiring, buckets=tuple((p,) for ports in wiring.buckets for p in ports))
        self._compile = compiler_of(connection.bench, calibration)
        self._connection, self._wiring, self._photons = connection, wiring, photons
        self._record = record
        self._seeds = ((seed, exposure) for exposure in count())
        self._setting: Setting | None = None
        self._unitary = np.eye(self.modes, dtype=complex)
        self._closed = False
        self._used_at = time.monotonic()
        # The bench's time in this script's calls since the last count was stored.
        self._elapsed_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, cause: BaseException | None, _trace: object) -> None:
        self._closed = True
        ending = cause or self._earlier_stop()
        try:
            self._connection.close(cause)
        except BaseException as error:
            ending = error
            raise
        finally:
            if self._record is not None:
                self._record.close(ending)

    def _earlier_stop(self) -> Stopped | None:
        """A stop that the script has caught, or has not met. Its run is still not complete."""
        try:
            self._connection.raise_if_stopped()
        except Stopped as stop:
            return stop
        return None

    @property
    def run(self) -> int | None:
        """The number of the run that stores the counts, or None without `record`."""
        return self._record.run if self._record else None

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
        padded = self._padded_to_chip(unitary)
        reachable = bench.chip.calibration_hooks.with_reachable_input_phases(padded[None])
        targets = targets_for(reachable)
        with bench.blamed():
            (setting,) = self._compile(targets, self._wiring)
        self._setting = None
        with self._working():
            self._connection.attempt(partial(self._move_to, setting), "applying a unitary")
        self._setting, self._unitary, self._used_at = setting, padded, time.monotonic()
        return setting

    def _move_to(self, setting: Setting) -> None:
        connection = self._connection
        if connection.applied is not None and time.monotonic() - self._used_at > _IDLE_S:
            # A ramp starts from the last drive, which another program may have zeroed since.
            self._verify_heaters()
        connection.apply(setting)

    def _verify_heaters(self) -> None:
        try:
            self._connection.bench.chip.verify()
        except HeaterMismatch as mismatch:
            if self._record is not None:
                self._record.doubt(mismatch)
            raise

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
    def move(self, actuator: str, value: float) -> float:
        """Move the `actuator` of that name to `value`, let it settle, and return its read-back.

        A value outside its limits is refused, and nothing moves. It stays there after `close`.
        """
        self._require_open()
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{actuator} must be moved to a number (found {value!r:.100})")
        with self._working():
            return self._connection.move_actuator(actuator, float(value))

    def position(self, actuator: str) -> float:
        """A fresh read-back of the `actuator` of that name, or NaN if it cannot tell."""
        self._require_open()
        with self._working():
            return self._connection.read_actuator(actuator)

    @takes_numpy
    def count(
        self,
        seconds: float | None = None,
        *,
        events: int | None = None,
        note: Mapping[str, Any] | None = None,
    ) -> Counts:
        """Count with the unitary last applied, and check that the heaters and actuators held.

        Give `seconds`, `events` or both. Counting ends when the first of them is reached. With
        `record`, the counts are on disk when this returns.

        Args:
            seconds: How long to count. By default the bench file's `acquisition.max_exposure_s`.
            events: The number of events to collect in which exactly `photons` (see `connect`) are
                detected, from 1 to 10^12.
            note: The script's own values to store with these counts, as in {"iteration": 3}. Each
                is a text, a number or a list of them. Without `record` they are only checked.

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
        noted = {} if note is None else checked_note(note)
        exposure = Exposure(self._photons, float(seconds), event_goal, seed=next(self._seeds))

        def measure() -> tuple[Counts, dict[str, float]]:
            if connection.applied is not setting:
                connection.restore_actuators()
                connection.apply(setting)
            counts = connection.count(exposure)
            self._verify_heaters()
            self._used_at = time.monotonic()
            return counts, connection.read_backs()

        with self._working():
            counts, positions = connection.attempt(measure, "counting")
        if self._record is not None:
            # The record gives it its step.
            taken = Measurement.just_taken(0, 0, setting, counts, self._elapsed_s)
            script = {"unitary": to_pairs(self._unitary), "note": noted}
            measurement = replace(taken, positions=positions or None, script=script)
            self._record.add(measurement, connection.bench.chip.power_guard.last_check())
            self._elapsed_s = 0.0
        return counts

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Time a call to the bench. A stop ends the run at once, as a notebook may never close."""
        chip = self._connection.bench.chip
        started = chip.now()
        try:
            yield
        except Stopped as stop:
            if self._record is not None:
                self._record.end(stop)
            raise
        self._elapsed_s += chip.now() - started

    def stop(self) -> None:
        """Start the ramp to the safe state, and return at once. Any thread may call this.

        A call of `apply`, `move` or `count`, under way or later, raises `Stopped`.
        """
        self._connection.stop("stopped by the script")

    def close(self) -> None:
        """Make the bench safe and release it. Raise `BenchError` if safety is not confirmed."""
        self.__exit__(None, None, None)

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this connection is closed; connect again")
