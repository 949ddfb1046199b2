"""A stored run as Python objects: its setup, its measurements and its log."""

import json
import math
import struct
import sys
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np

from calibration.record import Calibration
from drivers import Counts, Setting, Wiring
from labctl.errors import InputError, first_few
from labctl.experiment import Experiment, at_point, fed_pattern, schedule_at_point
from labctl.known_errors import controls_of, systematics_of, with_drift
from labctl.physics.detection import Bucket, Patterns
from labctl.physics.fock import Array
from labctl.physics.pure_target import Parties
from labctl.physics.state import State
from labctl.progress import StageProgress, interruptibly
from labctl.reconstruct import Data, Options, Result
from labctl.reconstruct.analysis.run import RunFacts, analyse_run
from labctl.reconstruct.counts.levels import Record
from labctl.reconstruct.counts.systematics import KindChoice
from labctl.reconstruct.errors.input_phases import may_spoil_fit
from labctl.reconstruct.result import InputPhases
from labctl.reconstruct.scan.analysis import PointCounts, analyse_scan
from labctl.schedules import Schedule
from labctl.store.bench_record import BenchRecord, Resume, has_halved_dark_counts, stated_kind
from labctl.store.catalogue import RunSummary, timestamp
from labctl.store.sqlite.damage import DamagedRow

_ARRAYS = {"theta": "<f8", "phi": "<f8", "drive": "<f8", "power_mw": "<f8", "transfer": "<c16"}
_PATTERNS = ("patterns", "accidentals")
_RECORDS = ("positions", "script")
_NUMBERS = ("configuration", "repeat", "finished_at", "elapsed_s", "exposure_s", "error")


@cache
def versions() -> dict[str, str]:
    """The versions of the running software, which are stored with each run and analysis."""
    packages = {name: version(name) for name in ("labctl", "numpy", "scipy", "sqlalchemy")}
    return {**packages, "python": sys.version.split()[0], "platform": sys.platform}


@dataclass(frozen=True)
class Measurement:
    """The counts of one configuration in one round (`repeat`). Imports have no settings or times.

    `elapsed_s` is the bench's time for setting, settling and counting. `transfer` is the matrix
    (all outputs, the state's modes) that the calibration predicts, flattened. `patterns` has the
    events of `counts` by the channels that fired, if the detector tells them apart. `accidentals`
    has the patterns in the delayed coincidence window. `positions` has the read-back of each
    actuator in use, by its name. In a script's record, `script` has the `unitary` that was asked
    for, as rows of [re, im], and the script's own `note`.
    """

    configuration: int
    repeat: int
    counts: Mapping[tuple[int, ...], int]
    finished_at: float | None = None
    elapsed_s: float | None = None
    exposure_s: float | None = None
    error: float | None = None
    theta: Array | None = None
    phi: Array | None = None
    drive: Array | None = None
    power_mw: Array | None = None
    transfer: Array | None = None
    patterns: Patterns | None = None
    accidentals: Patterns | None = None
    positions: Mapping[str, float] | None = None
    script: Mapping[str, Any] | None = None

    @classmethod
    def just_taken(
        cls, repeat: int, configuration: int, setting: Setting, counts: Counts, elapsed_s: float
    ) -> "Measurement":
        """The `counts` that have just been taken with `setting`, for that step of a run."""
        return cls(
            configuration=configuration,
            repeat=repeat,
            counts=counts.histogram,
            patterns=counts.patterns,
            accidentals=counts.accidentals,
            finished_at=time.time(),
            elapsed_s=elapsed_s,
            exposure_s=counts.seconds,
            theta=setting.theta,
            phi=setting.phi,
            drive=setting.drive,
            power_mw=setting.power_mw,
            transfer=setting.transfer,
            error=setting.error,
        )

    def to_row(self) -> dict[str, Any]:
        """Column values, with arrays as little-endian bytes.

        Counts are JSON [[n_a, n_b, count], ...], and patterns [[bit mask, count], ...]. Only an
        import keeps a count of 0, which there says that the outcome was watched.
        """
        row, keeps_zeros = dict(vars(self)), self.finished_at is None
        counts = self.counts.items()
        row["counts"] = json.dumps([[*outcome, n] for outcome, n in counts if n or keeps_zeros])
        for name in _PATTERNS:
            if row[name] is not None:
                row[name] = json.dumps(
                    [[mask, n] for mask, n in row[name].items() if n or keeps_zeros]
                )
        for name in _RECORDS:
            if row[name] is not None:
                row[name] = json.dumps(row[name], allow_nan=False)
        for name, kind in _ARRAYS.items():
            if row[name] is not None:
                row[name] = np.asarray(row[name], dtype=kind).tobytes()
        return row | {"checksum": _checksum(row)}

    @classmethod
    def from_row(cls, stored: Mapping[Any, Any]) -> "Measurement":
        """The inverse of `to_row`. Rows from before schema 0004 have no checksum."""
        row = {name: value for name, value in stored.items() if name != "run_id"}
        if row.pop("checksum") not in (None, _checksum(row)):
            raise ValueError("it does not match its checksum")
        row["counts"] = {tuple(outcome): n for *outcome, n in json.loads(row["counts"])}
        for name in (*_PATTERNS, *_RECORDS):
            if row[name] is not None:
                row[name] = dict(json.loads(row[name]))
        for name, kind in _ARRAYS.items():
            if row[name] is not None:
                row[name] = np.frombuffer(row[name], dtype=kind)
        return cls(**row)

    def require_consistent_with(self, schedule: Schedule, rounds: int) -> None:
        """Raise `ValueError` unless this can belong to a run of `rounds` over `schedule`."""
        # A script's record has any number of steps, and matrices for the inputs that are fed.
        is_open = schedule.kind.from_script
        configurations = math.inf if is_open else len(schedule)
        if not (0 <= self.configuration < configurations and 0 <= self.repeat < rounds):
            raise ValueError("the run has no such configuration")
        buckets = schedule.buckets
        if any(len(outcome) != buckets or n < 0 for outcome, n in self.counts.items()):
            raise ValueError("its counts are impossible")
        if is_open and "unitary" not in (self.script or {}):
            raise ValueError("it lacks its unitary")
        side = len(self.script["unitary"]) if is_open and self.script else schedule.modes
        if self.transfer is not None and self.transfer.size % side:
            raise ValueError("its transfer matrix is cut short")


def _checksum(row: Mapping[str, Any]) -> int:
    """The CRC-32 of a row of `measurements`, the same on every platform."""
    numbers = [math.inf if row[name] is None else row[name] + 0.0 for name in _NUMBERS]
    later = "".join(row[name] or "" for name in ("accidentals", *_RECORDS))
    texts = f"{row['counts']};{row['patterns']}{later}".encode()
    arrays = (row[name] or b"" for name in _ARRAYS)
    return zlib.crc32(b"".join([struct.pack(f"<{len(numbers)}d", *numbers), texts, *arrays]))


@dataclass(frozen=True)
class LogEntry:
    """One line of a run's log."""

    at: str
    level: str
    message: str

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "LogEntry":
        """A row of the table `log`."""
        return cls(timestamp(row["at"]), row["level"], row["message"])


@dataclass(frozen=True)
class RunSetup:
    """The settings of a run, as fixed at its start. `caveats` are warnings for all its results.

    A run that aims at a precision adds passes as it goes, and `pass_shots` has the mean shots per
    configuration of each. A queue adds `drift_rad`, the rms change of the chip's phase offsets
    that it measured after the run.
    """

    experiment: Experiment
    schedule: Schedule
    buckets: tuple[Bucket, ...]
    bench: BenchRecord
    seed: int | None = None
    caveats: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)
    input_phases: InputPhases | None = None
    resumes: list[Resume] = field(default_factory=list)
    pass_shots: list[int] | None = None
    drift_rad: float | None = None

    @property
    def passes(self) -> int:
        """The number of passes over the schedule."""
        return len(self.pass_shots) if self.pass_shots else self.experiment.passes

    @property
    def points(self) -> int:
        """The number of a scan's points. Any other run has one."""
        return len(self.experiment.scan.values) if self.experiment.scan else 1

    @property
    def rounds(self) -> int:
        """How often the schedule is measured. Round r is point r % points of pass r // points."""
        return self.passes * self.points

    @property
    def undone_loss_db(self) -> list[float] | None:
        """Each mode's input loss relative to the smallest, if the settings undo those losses."""
        undone_mdb = self.schedule.undone_mdb
        return None if undone_mdb is None else (undone_mdb / 1000).tolist()


@dataclass(frozen=True)
class Run:
    """A stored run, with all that its analysis needs. Measurements are in the order taken.

    `damaged` has the stored rows that cannot be read. They are left out of `measurements`.
    `calibration` is the one that the run started with.
    """

    summary: RunSummary
    setup: RunSetup
    measurements: list[Measurement]
    log: list[LogEntry]
    damaged: list[DamagedRow] = field(default_factory=list)
    calibration: Calibration | None = None

    @property
    def duration_s(self) -> float:
        """Bench time spent on the stored configurations; virtual on a simulated bench."""
        return sum(m.elapsed_s or 0.0 for m in self.measurements)

    @cached_property
    def events(self) -> int:
        """The number of accepted events: those with exactly N photons."""
        histograms = (m.counts for m in self.measurements)
        photons = self.summary.photons
        return sum(
            n for each in histograms for outcome, n in each.items() if sum(outcome) == photons
        )

    @property
    def buckets(self) -> tuple[Bucket, ...]:
        """The stored detectors, with the dark counts of old tagger runs corrected."""
        if has_halved_dark_counts(self.setup.bench, self.setup.versions):
            return tuple(bucket.with_darks_doubled() for bucket in self.setup.buckets)
        return self.setup.buckets

    def data(
        self,
        buckets: tuple[Bucket, ...] | None = None,
        source_kind: KindChoice | None = None,
        target: State | None = None,
    ) -> Data:
        """The run as the input of an estimator. That of a script's record has no counts.

        Args:
            buckets, source_kind: Replace the stored detectors and kind of source.
            target: The state that is meant to enter the chip, if that is known.
        """
        setup = self.setup
        buckets = buckets or self.buckets
        if setup.schedule.kind.from_script:
            return Data.gather(setup.schedule, [], buckets)
        records = []
        for m in self.measurements:
            transfer = None if m.transfer is None else m.transfer.reshape(-1, setup.schedule.modes)
            counted = (m.repeat, m.configuration, m.counts, m.patterns)
            controls = controls_of(self.calibration, m)
            records.append(Record(*counted, transfer, controls, m.accidentals, m.exposure_s))
        wiring = None
        if stored := setup.bench.wiring:
            wiring = Wiring(tuple(stored.inputs), tuple(map(tuple, stored.buckets)))
        kind = None if source_kind == "none" else source_kind or stated_kind(setup.bench)
        calibration = self._applicable_calibration()
        if calibration is not None and setup.drift_rad:
            used = {each.bench.calibration for each in setup.resumes} | {calibration.uuid}
            calibration = with_drift(calibration, setup.drift_rad, was_refreshed=len(used) > 1)
        probe = setup.bench.settings.get("probe")
        known = systematics_of(setup.experiment, buckets, wiring, calibration, kind, probe)
        may_wander = may_spoil_fit(setup.input_phases, setup.schedule, target)
        known = replace(known, phases_may_wander=may_wander)
        ports = wiring.buckets if wiring else None
        return Data.gather(setup.schedule, records, buckets, ports, known)

    def _applicable_calibration(self) -> Calibration | None:
        """The run's calibration, or None if it was resumed with another number of heaters."""
        if self.calibration is None:
            return None
        heaters = len(self.calibration.model.channels)
        powers = (m.power_mw for m in self.measurements)
        return self.calibration if all(p is None or len(p) == heaters for p in powers) else None

    def reconstruct(
        self,
        estimator: str | None,
        target: State | None,
        options: Options,
        buckets: tuple[Bucket, ...] | None = None,
        source_kind: KindChoice | None = None,
        parties: Parties | None = None,
    ) -> Result:
        """Analyse the run. The result has its number, its kind and its caveats.

        Ctrl-C ends the wait at once, and so does an error that `options.progress` raises.

        Args:
            estimator, options: The estimator's name (None for the default), and its options.
            target, buckets, source_kind: As for `data`.
            parties: Replace the experiment's parties in the tests of entanglement.
        """
        self.require_analysable()
        facts = self.facts(parties)

        def analyse(progress: StageProgress) -> Result:
            own = replace(options, progress=progress)
            if (scan := self.setup.experiment.scan) is None:
                data = self.data(buckets, source_kind, target)
                return analyse_run(data, facts, estimator, target, own)
            points = partial(self._point_counts, buckets, source_kind, target, parties)
            return analyse_scan(points, scan, self.scan_unit, facts, estimator, own)

        return interruptibly(analyse, options.progress)

    def require_analysable(self) -> None:
        """Raise `InputError` for a script's record, which has no analysis and no end to resume."""
        if self.setup.schedule.kind.from_script:
            number = self.summary.run
            raise InputError(
                f"run {number} is the record of a script, which is neither analysed nor resumed. "
                f"`labctl export {number} counts.csv` writes its counts"
            )

    def facts(self, parties: Parties | None = None) -> RunFacts:
        """What an analysis takes from the run besides its counts. `parties` replace its own."""
        summary, setup, experiment = self.summary, self.setup, self.setup.experiment
        warnings = list(setup.caveats)
        if self.damaged:
            warnings.append(
                f"Counts are left out: {first_few([str(row) for row in self.damaged])}."
            )
        if summary.completed < summary.total:
            warnings.append(
                f"The run is unfinished: {summary.completed} of {summary.total} stored."
            )
        return RunFacts(
            number=summary.run,
            kind=summary.kind,
            fed_photons=fed_pattern(experiment),
            visibility=self.visibility,
            parties=parties or experiment.parties,
            precision_goal=experiment.precision,
            input_phases=setup.input_phases,
            drift_rad=setup.drift_rad,
            warnings=warnings,
        )

    def points(self) -> Iterator[tuple[int, "Run"]]:
        """Each point of a scan that has counts: its index, and the run that it would be alone."""
        setup, by_point = self.setup, defaultdict(list)
        for measurement in self.measurements:
            by_point[measurement.repeat % setup.points].append(measurement)
        for point in sorted(by_point):
            taken = [replace(m, repeat=m.repeat // setup.points) for m in by_point[point]]
            experiment = at_point(setup.experiment, point)
            schedule = schedule_at_point(setup.schedule, experiment)
            alone = replace(setup, experiment=experiment, schedule=schedule)
            total = self.summary.total // setup.points
            summary = replace(self.summary, completed=len(taken), total=total)
            yield point, Run(summary, alone, taken, [], calibration=self.calibration)

    def mean_read_back(self, value: float) -> float:
        """Where the actuator stood at one of the `points`. A phase has only its `value`."""
        read = [each for m in self.measurements for each in (m.positions or {}).values()]
        return float(np.mean(read)) if read else value

    @property
    def scan_unit(self) -> str:
        """The unit of a scan's values."""
        scan = self.setup.experiment.scan
        if scan is None or scan.actuator is None:
            return "rad"
        table = self.setup.bench.settings.get(f"actuators.{scan.actuator}", {})
        return str(table.get("unit", ""))

    def _point_counts(
        self,
        buckets: tuple[Bucket, ...] | None,
        source_kind: KindChoice | None,
        target: State | None,
        parties: Parties | None,
    ) -> Iterator[PointCounts]:
        scan = self.setup.experiment.scan
        assert scan is not None
        for point, run in self.points():
            own_target = target or run.setup.experiment.target()
            yield PointCounts(
                index=point,
                position=run.mean_read_back(scan.values[point]),
                data=run.data(buckets, source_kind, own_target),
                facts=run.facts(parties),
                target=own_target,
            )

    @property
    def visibility(self) -> float | None:
        """The two-photon visibility: the experiment's, or else the calibration's within [0, 1]."""
        stated = self.setup.experiment.visibility
        measured = self.calibration.visibility if self.calibration else None
        if stated is not None or measured is None:
            return stated
        return min(max(measured, 0), 1)

    def histograms(self) -> dict[int, Counter[tuple[int, ...]]]:
        """The counts of each configuration, summed over passes."""
        summed: dict[int, Counter[tuple[int, ...]]] = defaultdict(Counter)
        for measurement in self.measurements:
            summed[measurement.configuration].update(measurement.counts)
        return dict(summed)
