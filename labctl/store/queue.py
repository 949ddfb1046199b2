"""The stored queue of runs and calibrations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple
from uuid import uuid4

from sqlalchemy import ColumnElement, Row, func, select

from labctl.errors import InputError
from labctl.store.jobs import CALIBRATION, REQUESTS, RUN, Job
from labctl.store.runs import storable
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

Status = Literal["waiting", "measuring", "analysing", "done", "failed", "removed"]
UNFINISHED = ("waiting", "measuring", "analysing")


@dataclass(frozen=True)
class QueueEntry:
    """A line of `labctl queue --list`.

    Attributes:
        entry: Its number in the queue.
        label: The name under which it is listed.
        bench: The bench file or preset that it is for.
        status: "waiting", "measuring", "analysing", "done" or "failed". An entry that was
            interrupted keeps the status that it had.
        duration_s: The forecast: the least time of a run, or the usual time of a calibration.
        run: The run's number, once it has started.
        remark: Its result in one line, or why it has failed, waits or was interrupted.
        job: "run" or "calibration".
        calibration: The number of the calibration that it has made.
        trust: "good", "doubtful" or "bad", once it has a result.
        held: Whether it waits because a calibration before it was not adopted.
    """

    entry: int
    label: str
    bench: str
    status: str
    duration_s: float | None
    run: int | None
    remark: str
    job: str = RUN
    calibration: int | None = None
    trust: str | None = None
    held: bool = False

    @property
    def is_unfinished(self) -> bool:
        """Whether the queue still has to work on this entry."""
        return self.status in UNFINISHED

    @property
    def shown_status(self) -> str:
        """`status`, or "held" for a run that is held back."""
        return "held" if self.held else self.status

    @property
    def product(self) -> str:
        """What it has stored, as in "run 3" or "calibration 1". Empty until there is one."""
        number = self.run or self.calibration
        return f"{self.job} {number}" if number else ""


class Outcome(NamedTuple):
    """How a job has ended. The fields are those of its `QueueEntry`."""

    status: Literal["done", "failed"]
    remark: str
    trust: str | None = None


class QueueStore:
    """The queue of one database. Entries are listed in the order of their numbers."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def add(self, bench: str, jobs: Sequence[Job[Any]], beside: int | None = None) -> list[int]:
        """Append all the jobs or none, and return their entry numbers.

        Args:
            bench: The name of the bench that is to run them.
            jobs: They form one batch, which stands for one `labctl queue` command.
            beside: An earlier entry, whose batch they join.
        """
        table, numbers = schema.queue, []
        with self.database.writing() as connection:
            batch = connection.scalar(select(table.c.batch).where(table.c.id == beside))
            shared = {"batch": batch or uuid4().hex, "bench": storable(bench)}
            for job in jobs:
                added = connection.execute(table.insert(), shared | _new_row(job))
                numbers.append(int(added.lastrowid))
        return numbers

    def entries(self, numbers: Sequence[int]) -> list[QueueEntry]:
        """The entries with those numbers."""
        return self._entries(schema.queue.c.id.in_(numbers))

    def unfinished(self, bench: str | None = None) -> list[QueueEntry]:
        """The entries that have still to be worked on, on one bench or on any."""
        found = self._entries(schema.queue.c.status.in_(UNFINISHED))
        return [entry for entry in found if bench is None or entry.bench == storable(bench)]

    def recent(self, finished: int = 10) -> list[QueueEntry]:
        """The unfinished entries, and the last few that have `finished`."""
        table = schema.queue
        ended = select(table.c.id).where(table.c.status.in_(["done", "failed"]))
        latest = ended.order_by(table.c.id.desc()).limit(finished)
        return self._entries(table.c.status.in_(UNFINISHED) | table.c.id.in_(latest))

    def unfinished_batch(self, bench: str, jobs: Sequence[Job[Any]]) -> dict[int, Job[Any]]:
        """The jobs, by entry, of an unfinished batch with the same files or requests, if any.

        A calibration that has failed or was removed is left out, since the batch still lacks it.
        """
        table = schema.queue
        is_open = (table.c.bench == storable(bench)) & table.c.status.in_(UNFINISHED)
        labels = {storable(job.label) for job in jobs}
        requests = [job.stored_request() for job in jobs]
        with self.database.reading() as connection:
            for batch in connection.scalars(select(table.c.batch).where(is_open).distinct()).all():
                query = select(table).where(table.c.batch == batch).order_by(table.c.id)
                rows = connection.execute(query).all()
                same_files = {row.label for row in rows} == labels
                if same_files or [row.experiment for row in rows] == requests:
                    return {row.id: _job(row) for row in rows if not _is_lost_calibration(row)}
        return {}

    def job(self, entry: int) -> Job[Any]:
        """The job of an entry."""
        query = select(schema.queue).where(schema.queue.c.id == entry)
        with self.database.reading() as connection:
            return _job(connection.execute(query).one())

    def set_status(self, entry: int, status: Status, remark: str | None = None) -> bool:
        """Set the `status` of an unfinished `entry`, and its `remark` if one is given.

        Returns False if the entry has been removed meanwhile.
        """
        values = {"status": str(status)}
        if remark is not None:
            values["remark"] = storable(remark)
        return self._update(_is_unfinished(entry), values)

    def finish(self, entry: int, outcome: Outcome) -> None:
        """Store how the job of `entry` has ended, unless the entry has been removed meanwhile."""
        values = outcome._asdict() | {"remark": storable(outcome.remark)}
        self._update(_is_unfinished(entry), values)

    def set_remark(self, entry: int, remark: str) -> None:
        """Say why the work on an entry was interrupted."""
        self._update(schema.queue.c.id == entry, {"remark": storable(remark)})

    def set_sweep(self, entry: int, sweep: int) -> None:
        """Note under which number the readings of an entry's calibration are stored."""
        self._update(schema.queue.c.id == entry, {"sweep_id": sweep})

    def was_adopted(self, calibration: int) -> bool:
        """Whether an entry's `calibration` has been in use, even if another has replaced it."""
        adoptions = schema.adoptions
        query = select(adoptions.c.id).where(adoptions.c.calibration_id == calibration)
        with self.database.reading() as connection:
            return connection.scalar(query.limit(1)) is not None

    def hold_runs_back(self, bench: str, held_with: str, remark: str) -> None:
        """Mark the waiting runs of `bench` as held. `held_with` is as in `Job`."""
        self._update(_is_waiting_run(bench), {"held_with": held_with, "remark": storable(remark)})

    def release_runs(self, bench: str) -> None:
        """Undo `hold_runs_back`."""
        is_held = _is_waiting_run(bench) & schema.queue.c.held_with.is_not(None)
        self._update(is_held, {"held_with": None, "remark": ""})

    def remove(self, entry: int) -> None:
        """Take an unfinished entry off the queue. Whatever it has measured stays."""
        if not (0 < entry < 2**63 and self.set_status(entry, "removed")):
            raise InputError(
                f"the queue has no unfinished entry {entry}; see `labctl queue --list`"
            )

    def _update(self, condition: ColumnElement[bool], values: Mapping[str, Any]) -> bool:
        change = schema.queue.update().where(condition).values(dict(values))
        with self.database.writing() as connection:
            return bool(connection.execute(change).rowcount)

    def _entries(self, condition: ColumnElement[bool]) -> list[QueueEntry]:
        table, runs, made = schema.queue, schema.runs, schema.calibrations
        run = select(runs.c.id).where(runs.c.uuid == table.c.run_uuid)
        # Later calibrations from the same readings are refits.
        calibration = select(func.min(made.c.id)).where(made.c.sweep_id == table.c.sweep_id)
        listed = ("label", "bench", "status", "duration_s", "remark", "job", "trust")
        query = select(
            table.c.id.label("entry"),
            run.scalar_subquery().label("run"),
            calibration.scalar_subquery().label("calibration"),
            (table.c.held_with.is_not(None) & (table.c.status == "waiting")).label("held"),
            *(table.c[name] for name in listed),
        )
        rows = read_rows(self.database, table, query.where(condition), _entry)
        return undamaged_rows(self.database, rows)


def _is_unfinished(entry: int) -> ColumnElement[bool]:
    return (schema.queue.c.id == entry) & schema.queue.c.status.in_(UNFINISHED)


def _is_waiting_run(bench: str) -> ColumnElement[bool]:
    table = schema.queue
    return (table.c.bench == storable(bench)) & (table.c.status == "waiting") & (table.c.job == RUN)


def _is_lost_calibration(row: Row[Any]) -> bool:
    return row.job == CALIBRATION and row.status in ("failed", "removed")


def _entry(row: dict[str, Any]) -> QueueEntry:
    if row["job"] not in REQUESTS:
        raise ValueError("its kind of job is not known")
    return QueueEntry(**row)


def _new_row(job: Job[Any]) -> dict[str, Any]:
    return {
        "job": job.kind,
        "label": storable(job.label),
        "experiment": job.stored_request(),
        "seed": job.seed,
        "run_uuid": job.run_uuid,
        "duration_s": job.duration_s,
        "status": "waiting",
        "remark": storable(job.remark),
    }


def _job(row: Row[Any]) -> Job[Any]:
    return Job(
        label=row.label,
        request=REQUESTS[row.job].model_validate(row.experiment),
        seed=row.seed,
        run_uuid=row.run_uuid,
        duration_s=row.duration_s,
        remark=row.remark,
        sweep=row.sweep_id,
        held_with=row.held_with,
    )
