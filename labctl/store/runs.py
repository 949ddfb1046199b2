"""Reading and writing runs."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

from pydantic import BaseModel, PositiveInt
from sqlalchemy import ColumnElement, Table, case, func, literal, select

from calibration.record import Calibration
from labctl.errors import DatabaseBusy, InputError, StoreError
from labctl.experiment import Experiment
from labctl.physics.detection import Bucket
from labctl.reconstruct import Result
from labctl.reconstruct.analysis.input_losses import unequal_inputs_warning
from labctl.reconstruct.errors.input_phases import with_phase_caveats
from labctl.reconstruct.result import InputPhases
from labctl.reconstruct.used import Used
from labctl.schedules import Schedule
from labctl.store.bench_record import SCHEMA_KEY, BenchRecord, Resume
from labctl.store.calibrations import CalibrationStore
from labctl.store.catalogue import STORED, RunSummary, summaries, timestamp
from labctl.store.pooling.stored import is_pooled, renumbered
from labctl.store.records import (
    LogEntry,
    Measurement,
    Run,
    RunSetup,
    versions,
)
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import ROWID, DamagedRow, read_rows, undamaged_rows
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.migration import revisions

logger = logging.getLogger(__name__)

T = TypeVar("T")

_ADD_MEASUREMENT = schema.measurements.insert()
# A rate is averaged over this many of a run's last rows: recent, and quick to read in a long run.
_RATE_ROWS = 100
# A key in an analysis's `versions`. An analysis without it has the error bars of a typical state,
# which can be far too small if the run does not undo its input losses.
ERROR_BARS_KEY = "error_bars"
# The columns of a measurement that are kept when it is withdrawn.
_WITHDRAWN = (
    "run_id",
    "repeat",
    "configuration",
    "finished_at",
    "exposure_s",
    "counts",
    "patterns",
    "accidentals",
    "positions",
)


class _StoredAnalysis(NamedTuple):
    result: Result
    is_outdated: bool

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> "_StoredAnalysis":
        return cls(Result.model_validate(row["result"]), ERROR_BARS_KEY not in row["versions"])


class _PlainColumns(BaseModel):
    """Validates the columns of `setups` that have no model of their own."""

    caveats: list[str]
    versions: dict[str, str]
    input_phases: InputPhases | None
    pass_shots: list[PositiveInt] | None
    drift_rad: float | None


def storable(text: str) -> str:
    """`text` as valid UTF-8: the lone surrogates of an undecodable path or argument are escaped."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


class RunStore:
    """The runs of one database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def create(self, setup: RunSetup, kind: str, label: str, uuid: str | None = None) -> int:
        """Add a run with `setup` and the user's `label` in the state "running", and return its id.

        `kind` is one of `catalogue.KINDS`. The `uuid` is random by default.
        """
        schedule = setup.schedule
        summary = {
            "uuid": uuid or uuid4().hex,
            "label": storable(label),
            "kind": kind,
            "status": "running",
            "reason": "",
            "created_at": time.time(),
            "modes": schedule.modes,
            "photons": schedule.photons,
            "schedule": schedule.name,
            "completed": 0,
            "total": len(schedule) * setup.rounds,
            "metadata": setup.experiment.metadata,
        }
        details = {
            "seed": setup.seed,
            "experiment": setup.experiment.model_dump(mode="json", exclude_none=True),
            "bench": setup.bench.to_json(),
            "buckets": [bucket.model_dump(mode="json") for bucket in setup.buckets],
            "versions": setup.versions | {SCHEMA_KEY: revisions()[-1]},
            "caveats": setup.caveats,
            "input_phases": setup.input_phases,
            "pass_shots": setup.pass_shots,
            "schedule_npz": schedule.to_bytes(),
        }
        with self.database.writing() as connection:
            run = connection.execute(schema.runs.insert(), summary).lastrowid
            connection.execute(schema.setups.insert(), {"run_id": run, **details})
        return int(run)

    def add(self, run: int, measurement: Measurement) -> None:
        """Store one configuration durably. The primary key forbids storing it twice."""
        with self.database.writing() as connection:
            connection.execute(_ADD_MEASUREMENT, {"run_id": run, **measurement.to_row()})

    def add_passes(self, run: Run, shots: list[int]) -> None:
        """Lengthen a run by one pass for each entry of `shots`, its mean per configuration."""
        number = run.summary.run
        passes = [*(run.setup.pass_shots or ()), *shots]
        setups, runs = schema.setups, schema.runs
        total = len(run.setup.schedule) * len(passes) * run.setup.points
        with self.database.writing() as connection:
            change = setups.update().where(setups.c.run_id == number)
            connection.execute(change.values(pass_shots=passes))
            connection.execute(runs.update().where(runs.c.id == number).values(total=total))

    def withdraw(self, run: int, steps: Iterable[tuple[int, int]], reason: str) -> None:
        """Move counts of `run` to the table `withdrawn`, so that they are measured again.

        Each of `steps` is (pass, configuration). The `reason` is stored with them.
        """
        table = schema.measurements
        with self.database.writing():
            for repeat, index in steps:
                step = (table.c.repeat == repeat) & (table.c.configuration == index)
                self._withdraw((table.c.run_id == run) & step, reason)

    def withdraw_damaged(self, run: Run) -> None:
        """Withdraw the damaged rows of `run`, and log each."""
        for row in run.damaged:
            self._withdraw(row.rowid == ROWID, str(row))
            self.log(run.summary.run, "warning", f"{row}; its configuration is measured again")

    def _withdraw(self, which: ColumnElement[bool], reason: str) -> None:
        table = schema.measurements
        rows = select(literal(storable(reason)), *(table.c[name] for name in _WITHDRAWN))
        with self.database.writing() as connection:
            keep = schema.withdrawn.insert().from_select(["reason", *_WITHDRAWN], rows.where(which))
            connection.execute(keep)
            connection.execute(table.delete().where(which))

    def add_resume(self, run: Run, bench: BenchRecord) -> None:
        """Record the bench and the software with which `run` is resumed."""
        resume = Resume(
            at=timestamp(time.time()),
            stored=len(run.measurements),
            bench=bench,
            versions=versions(),
        )
        resumes = [
            r.model_dump(mode="json", exclude_unset=True) for r in (*run.setup.resumes, resume)
        ]
        change = schema.setups.update().where(schema.setups.c.run_id == run.summary.run)
        with self.database.writing() as connection:
            connection.execute(change.values(resumes=resumes))

    def create_imported(self, setup: RunSetup, label: str, counts: Iterable[Measurement]) -> int:
        """Store a run's `setup`, `label` and `counts` in one transaction, and return its id."""
        with self.database.writing() as connection:
            run = self.create(setup, "imported", label)
            rows = [{"run_id": run, **measurement.to_row()} for measurement in counts]
            connection.execute(_ADD_MEASUREMENT, rows)
            is_complete = len(rows) == len(setup.schedule)
            self.set_status(run, "completed" if is_complete else "interrupted")
        return run

    def set_status(self, run: int, status: str, reason: str = "") -> None:
        """Set the `status` of `run` with its `reason`, and log the change."""
        change = schema.runs.update().where(schema.runs.c.id == run)
        with self.database.writing() as connection:
            connection.execute(
                change.values(status=status, reason=storable(reason), completed=STORED)
            )
            level = "error" if status in ("failed", "crashed") else "info"
            self.log(run, level, f"{status}: {reason}" if reason else status)

    def log_guardian_outcome(self, uuid: str, message: str, crashed: bool) -> None:
        """Log a guardian's `message` in the run with that `uuid`.

        If the run's process has `crashed` while running, that becomes its status.
        """
        query = select(schema.runs.c.id, schema.runs.c.status).where(schema.runs.c.uuid == uuid)
        with self.database.writing() as connection:
            for run, status in connection.execute(query).all():
                if crashed and status == "running":
                    self.set_status(run, "crashed", message)
                else:
                    self.log(run, "warning", message)

    def set_drift(self, run: int, rad: float, finding: str) -> None:
        """Record the rms drift `rad` of the chip's offsets after `run`, and log `finding`."""
        change = schema.setups.update().where(schema.setups.c.run_id == run)
        with self.database.writing() as connection:
            connection.execute(change.values(drift_rad=rad))
            self.log(run, "info", finding)

    def add_caveat(self, run: int, caveat: str) -> None:
        """Attach a warning to every later result of a run."""
        of_run = schema.setups.c.run_id == run
        with self.database.writing() as connection:
            caveats = connection.scalar(select(schema.setups.c.caveats).where(of_run)) or []
            if caveat not in caveats:
                change = schema.setups.update().where(of_run)
                connection.execute(change.values(caveats=[*caveats, caveat]))

    def log(self, run: int, level: str, message: str) -> None:
        """Add `message` to the log of `run`. The `level` is "info", "warning" or "error"."""
        entry = {"run_id": run, "at": time.time(), "level": level, "message": storable(message)}
        with self.database.writing() as connection:
            connection.execute(schema.log.insert(), entry)

    def summary(self, run: int | str, counted: bool = True) -> RunSummary:
        """The run with that id, or the newest for "last". `counted` is as for `summaries`."""
        ids, name = schema.runs.c.id, str(run).strip().lower()
        if name == "last":
            newest = ids == select(func.max(ids)).scalar_subquery()
            found = summaries(self.database, newest, counted=counted)
        elif name.isdecimal() and len(name) < 18:
            found = summaries(self.database, ids == int(name), counted=counted)
        else:
            raise InputError(f"{run!r} names no run: give its number, or last")
        if not found:
            raise InputError(f"{self.database.path} has no run {run}; see `labctl runs`")
        return found[0]

    def load(self, run: int | str) -> Run:
        """Everything stored about a run, except its analyses."""
        summary = self.summary(run)
        with self.database.reading():
            setup = self.setup(summary.run)
            taken, damaged = self.measurements(summary.run, setup)
            log = undamaged_rows(
                self.database, self.rows(schema.log, summary.run, LogEntry.from_row)
            )
        summary = replace(summary, completed=len(taken))
        return Run(summary, setup, taken, log, damaged, self.calibration_of(setup))

    def measurements(
        self, run: int, setup: RunSetup, after_row: int = 0, last_row: int | None = None
    ) -> tuple[list[Measurement], list[DamagedRow]]:
        """The readable and the damaged measurements of `run`, checked against its `setup`.

        With `last_row`, only those with `after_row` < rowid <= `last_row`.
        """

        def measurement(row: dict[str, Any]) -> Measurement:
            found = Measurement.from_row(row)
            found.require_consistent_with(setup.schedule, setup.rounds)
            return found

        table = schema.measurements
        wanted = table.c.run_id == run
        if last_row is not None:
            # `+ 0` makes SQLite search by rowid, instead of scanning the whole run's index.
            wanted = (table.c.run_id + 0 == run) & ROWID.between(after_row + 1, last_row)
        rows = read_rows(self.database, table, select(table).where(wanted), measurement)
        if any(isinstance(row, DamagedRow) for row in rows):
            places = self._places(run, setup)
            rows = [row.at(places) if isinstance(row, DamagedRow) else row for row in rows]
        return undamaged_rows(self.database, rows), [r for r in rows if isinstance(r, DamagedRow)]

    def calibration_of(self, setup: RunSetup) -> Calibration | None:
        """The run's calibration. If it is unreadable, the error budget must do without it."""
        if setup.bench.calibration is None:
            return None
        try:
            return CalibrationStore(self.database).load(setup.bench.calibration)
        except DatabaseBusy:
            raise
        except (InputError, StoreError) as error:
            logger.warning("the error budget lacks the calibration: %s", error)
            return None

    def _places(self, run: int, setup: RunSetup) -> dict[int, str]:
        """The configuration of each of a run's rows, by rowid. This reads only the index."""
        table = schema.measurements
        places = {}
        query = select(ROWID, table.c.repeat, table.c.configuration).where(table.c.run_id == run)
        with self.database.reading() as connection:
            for rowid, repeat, index in connection.execute(query):
                with suppress(TypeError, LookupError):
                    number, point = divmod(repeat, setup.points)
                    where = f", point {point}" if setup.experiment.scan else ""
                    places[rowid] = f"pass {number}{where}, {setup.schedule.describe(index)}"
        return places

    def setup(self, run: int) -> RunSetup:
        """The setup of a run. Damage to it is an error, since the counts cannot be read without."""
        (found,) = self.rows(schema.setups, run, _setup) or [DamagedRow("setups", run, "missing")]
        if isinstance(found, DamagedRow):
            raise StoreError(f"{self.database.path}: run {run} cannot be read: {found}")
        return found

    def last_seen(self, kind: str, name: str, chip: str | None) -> tuple[int, BenchRecord] | None:
        """The id and the latest bench record of the newest run of that `kind` on `chip`.

        Without a `chip`, the run is looked up by the bench's `name`.
        """
        table, runs = schema.setups, schema.runs
        key, wanted = ("$.settings.chip.name", chip) if chip else ("$.name", name)
        found = case((func.json_valid(table.c.bench) == 1, func.json_extract(table.c.bench, key)))
        query = select(func.max(runs.c.id)).join(table).where(runs.c.kind == kind, found == wanted)
        with self.database.reading() as connection:
            run = connection.scalar(query)
        setups = [] if run is None else self.rows(table, run, _setup)
        for setup in undamaged_rows(self.database, setups):
            return int(run or 0), setup.resumes[-1].bench if setup.resumes else setup.bench
        return None

    def last_event_rate_hz(self, bench: str, photons: int) -> float | None:
        """The event rate at the end of the newest run with that many `photons` on `bench`."""
        table, runs, setups = schema.measurements, schema.runs, schema.setups
        is_valid = func.json_valid(setups.c.bench) == 1
        name = case((is_valid, func.json_extract(setups.c.bench, "$.name")))
        alike = (name == storable(bench), runs.c.photons == photons, runs.c.completed > 0)
        newest = select(func.max(runs.c.id)).join(setups).where(*alike).scalar_subquery()
        last = select(ROWID).select_from(table).where(table.c.run_id == newest)
        query = select(table).where(ROWID.in_(last.order_by(ROWID.desc()).limit(_RATE_ROWS)))
        rows = read_rows(self.database, table, query, Measurement.from_row)
        taken = undamaged_rows(self.database, rows)
        seconds = sum(each.exposure_s or 0.0 for each in taken)
        events = sum(n for m in taken for outcome, n in m.counts.items() if sum(outcome) == photons)
        return events / seconds if seconds and events else None

    def rows(
        self, table: Table, run: int, parse: Callable[[dict[str, Any]], T]
    ) -> list[T | DamagedRow]:
        """The rows of `run` in `table`, in the order written, each converted by `parse`."""
        return read_rows(self.database, table, select(table).where(table.c.run_id == run), parse)

    def add_analysis(self, run: int, result: Result) -> int:
        """Store an analysis, and return its number among the run's analyses, from 1.

        A pooled one is stored with each of its runs, so that an archive of any has it, and is
        mentioned in their logs. It has a number of its own with each.
        """
        if result.used is None or not result.used.is_pooled:
            return self._add_analysis(run, result)
        runs, numbers = [each for each in result.used.runs if each is not None], {}
        with self.database.writing():
            for each in runs:
                numbers[each] = self._add_analysis(each, result)
                self.log(each, "info", f"analysis {numbers[each]} pools {len(runs)} runs")
        return numbers[run]

    def _add_analysis(self, run: int, result: Result) -> int:
        made_by = versions() | {ERROR_BARS_KEY: "for every state"}
        row = {"run_id": run, "created_at": time.time(), "versions": made_by}
        whole = result.model_dump(mode="json", exclude_none=True)
        with self.database.writing() as connection:
            connection.execute(schema.analyses.insert(), {**row, "result": whole})
            count = select(func.count()).where(schema.analyses.c.run_id == run)
            return int(connection.scalar(count) or 0)

    def analyses(self, run: int) -> list[Result]:
        """A run's analyses: the pooled ones and then its own, each oldest first.

        So a pooled analysis never takes the place of the run's newest. Those of earlier releases
        get today's warnings.
        """
        rows = self.rows(schema.analyses, run, _StoredAnalysis.from_row)
        sound = undamaged_rows(self.database, rows)
        numbers = [n for n, row in enumerate(rows, start=1) if not isinstance(row, DamagedRow)]
        outdated = self._outdated_warnings(run) if any(row.is_outdated for row in sound) else []
        results = []
        for number, (result, is_outdated) in zip(numbers, sound, strict=True):
            warnings = result.warnings + outdated if is_outdated else result.warnings
            marks = {"run": run, "analysis": number, "warnings": warnings}
            if result.used is not None:
                marks["used"] = self.with_own_numbers(result.used)
            results.append(result.model_copy(update=marks))
        results.sort(key=is_pooled, reverse=True)
        if all(result.input_phases or result.used for result in results):
            return results
        # An analysis from before schema 0003 is shown with the marks that it would get today.
        setup = self.setup(run)
        phases, schedule = setup.input_phases, setup.schedule
        return [
            r if r.input_phases or r.used else with_phase_caveats(r, phases, schedule)
            for r in results
        ]

    def with_own_numbers(self, used: Used) -> Used:
        """`used` with the numbers that its runs have in this database."""
        runs, uuids = schema.runs, [part.uuid for part in used.parts]
        with self.database.reading() as connection:
            found = connection.execute(select(runs.c.uuid, runs.c.id).where(runs.c.uuid.in_(uuids)))
            return renumbered(used, {row.uuid: row.id for row in found})

    def _outdated_warnings(self, run: int) -> list[str]:
        """The warnings to add to an analysis of this run that lacks `ERROR_BARS_KEY`."""
        try:
            # Input losses do not distort a state prepared on the chip, so skip reading its counts.
            is_prepared = self.setup(run).experiment.preparation is not None
            cause = None if is_prepared else unequal_inputs_warning(self.load(run).data())
        except DatabaseBusy:
            raise
        except StoreError:
            # The analysis can be read even if the rest of the run is damaged.
            return []
        if cause is None:
            return []
        return [
            f"{cause} This analysis was stored by an earlier release, and its error bars may be "
            f"far too small. Run `labctl analyze {run}` before you quote it."
        ]


def _setup(row: dict[str, Any]) -> RunSetup:
    seed = row["seed"]
    return RunSetup(
        experiment=Experiment.model_validate(row["experiment"]),
        schedule=Schedule.from_bytes(row["schedule_npz"]),
        buckets=tuple(Bucket(**bucket) for bucket in row["buckets"]),
        bench=BenchRecord.model_validate(row["bench"]),
        # Before schema 0004, a NumPy integer was stored as its bytes.
        seed=int.from_bytes(seed, "little") if isinstance(seed, bytes) else seed,
        resumes=[Resume.model_validate(resume) for resume in row["resumes"] or ()],
        **dict(_PlainColumns.model_validate(row)),
    )
