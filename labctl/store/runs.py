"""Reading and writing runs."""

import time
from collections.abc import Iterable
from typing import Any
from uuid import uuid4

from sqlalchemy import func, literal_column, select

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.physics.detection import Bucket
from labctl.reconstruct import Result
from labctl.reconstruct.input_phases import marked
from labctl.schedules import Schedule
from labctl.store import schema
from labctl.store.catalogue import STORED, RunSummary, summaries, timestamp
from labctl.store.database import Database
from labctl.store.records import (
    LogEntry,
    Measurement,
    Run,
    RunSetup,
    versions,
)

_ADD_MEASUREMENT = schema.measurements.insert()
_PLAIN_COLUMNS = ("bench", "seed", "caveats", "versions", "input_phases")


def storable(text: str) -> str:
    """`text` without the lone surrogates that an undecodable argument or path leaves."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


class RunStore:
    """The runs of one database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def create(self, setup: RunSetup, kind: str, label: str, uuid: str | None = None) -> int:
        """Add a run in the state "running", and return its id."""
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
            "total": len(schedule) * setup.experiment.passes,
        }
        details = {
            "seed": setup.seed,
            "experiment": setup.experiment.model_dump(mode="json", exclude_none=True),
            "bench": setup.bench,
            "buckets": [bucket.model_dump(mode="json") for bucket in setup.buckets],
            "versions": setup.versions,
            "caveats": setup.caveats,
            "input_phases": setup.input_phases,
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

    def create_imported(self, setup: RunSetup, label: str, counts: Iterable[Measurement]) -> int:
        """Store a whole run, or nothing."""
        with self.database.writing() as connection:
            run = self.create(setup, "imported", label)
            rows = [{"run_id": run, **measurement.to_row()} for measurement in counts]
            connection.execute(_ADD_MEASUREMENT, rows)
            whole = len(rows) == len(setup.schedule)
            self.set_status(run, "completed" if whole else "interrupted")
        return run

    def set_status(self, run: int, status: str, reason: str = "") -> None:
        """Record how a run stands, in its row and in its log."""
        change = schema.runs.update().where(schema.runs.c.id == run)
        with self.database.writing() as connection:
            connection.execute(
                change.values(status=status, reason=storable(reason), completed=STORED)
            )
            level = "error" if status == "failed" else "info"
            self.log(run, level, f"{status}: {reason}" if reason else status)

    def add_caveat(self, run: int, caveat: str) -> None:
        """Attach a warning to every later result of a run."""
        mine = schema.setups.c.run_id == run
        with self.database.writing() as connection:
            caveats = connection.scalar(select(schema.setups.c.caveats).where(mine)) or []
            if caveat not in caveats:
                change = schema.setups.update().where(mine)
                connection.execute(change.values(caveats=[*caveats, caveat]))

    def log(self, run: int, level: str, message: str) -> None:
        """Add a line to a run's log."""
        entry = {"run_id": run, "at": time.time(), "level": level, "message": storable(message)}
        with self.database.writing() as connection:
            connection.execute(schema.log.insert(), entry)

    def summary(self, run: int | str) -> RunSummary:
        """The run with that id, or the newest for "last"."""
        ids, name = schema.runs.c.id, str(run).strip().lower()
        if name == "last":
            found = summaries(self.database, ids == select(func.max(ids)).scalar_subquery())
        elif name.isdecimal() and len(name) < 18:
            found = summaries(self.database, ids == int(name))
        else:
            raise InputError(f"{run!r} names no run: give its number, or last")
        if not found:
            raise InputError(f"{self.database.path} has no run {run}; see `labctl runs`")
        return found[0]

    def load(self, run: int | str) -> Run:
        """Everything stored about a run, but for its analyses."""
        summary = self.summary(run)
        with self.database.reading():
            (row,) = self.rows(schema.setups, summary.run)
            taken = [Measurement.from_row(m) for m in self.rows(schema.measurements, summary.run)]
            log = self.rows(schema.log, summary.run)
        setup = RunSetup(
            experiment=Experiment.model_validate(row["experiment"]),
            schedule=Schedule.from_bytes(row["schedule_npz"]),
            buckets=tuple(Bucket(**bucket) for bucket in row["buckets"]),
            **{name: row[name] for name in _PLAIN_COLUMNS},
        )
        entries = [LogEntry(timestamp(e["at"]), e["level"], e["message"]) for e in log]
        return Run(RunSummary(**{**vars(summary), "completed": len(taken)}), setup, taken, entries)

    def rows(self, table: Any, run: int) -> list[dict[str, Any]]:
        """A run's rows of one table, in the order written."""
        query = select(table).where(table.c.run_id == run).order_by(literal_column("rowid"))
        with self.database.reading() as connection:
            return [dict(row) for row in connection.execute(query).mappings()]

    def add_analysis(self, run: int, result: Result) -> int:
        """Store an analysis, and return its number among the run's analyses, from 1."""
        row = {"run_id": run, "created_at": time.time(), "versions": versions()}
        whole = result.model_dump(mode="json", exclude_none=True)
        with self.database.writing() as connection:
            connection.execute(schema.analyses.insert(), {**row, "result": whole})
            count = select(func.count()).where(schema.analyses.c.run_id == run)
            return int(connection.scalar(count) or 0)

    def analyses(self, run: int) -> list[Result]:
        """A run's analyses, oldest first."""
        results = [
            Result.model_validate({**row["result"], "run": run, "analysis": number})
            for number, row in enumerate(self.rows(schema.analyses, run), start=1)
        ]
        if all(result.input_phases for result in results):
            return results
        # An analysis from before schema 0003 is shown with the marks that it would get today.
        (setup,) = self.rows(schema.setups, run)
        schedule, phases = Schedule.from_bytes(setup["schedule_npz"]), setup["input_phases"]
        return [r if r.input_phases else marked(r, phases, schedule) for r in results]
