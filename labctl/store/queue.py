"""The stored queue of experiments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from uuid import uuid4

from sqlalchemy import ColumnElement, Row, select

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.store.runs import storable
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

Status = Literal["waiting", "measuring", "analysing", "done", "failed", "removed"]
UNFINISHED = ("waiting", "measuring", "analysing")


@dataclass(frozen=True)
class QueueEntry:
    """A line of `labctl queue --list`.

    `status` is waiting, measuring, analysing, done or failed. An entry that was interrupted keeps
    the status that it had. `duration_s` is the forecast, and `run` is None until it has started.
    """

    entry: int
    label: str
    bench: str
    status: str
    duration_s: float | None
    run: int | None
    remark: str

    @property
    def is_unfinished(self) -> bool:
        """Whether the queue still has to work on this entry."""
        return self.status in UNFINISHED


@dataclass(frozen=True)
class Job:
    """The work of one queue entry. It holds the whole experiment, so the file may change later.

    The run's uuid is chosen in advance, so that the entry finds its run even after a crash.
    """

    label: str
    experiment: Experiment
    seed: int
    duration_s: float | None
    run_uuid: str

    def measures_the_same_as(self, other: "Job") -> bool:
        """Whether the two jobs' experiments are equal in their stored form."""
        return _stored(self.experiment) == _stored(other.experiment)


class QueueStore:
    """The queue of one database. Entries are worked on in the order of their numbers."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def add(self, bench: str, jobs: Sequence[Job], beside: int | None = None) -> list[int]:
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
            shared |= {"status": "waiting", "remark": ""}
            for job in jobs:
                own = {"label": storable(job.label), "experiment": _stored(job.experiment)}
                added = connection.execute(table.insert(), vars(job) | shared | own)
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

    def unfinished_batch(self, bench: str, jobs: Sequence[Job]) -> dict[int, Job]:
        """The jobs, by entry, of an unfinished batch with the same files or experiments, if any."""
        table = schema.queue
        is_open = (table.c.bench == storable(bench)) & table.c.status.in_(UNFINISHED)
        labels = {storable(job.label) for job in jobs}
        experiments = [_stored(job.experiment) for job in jobs]
        with self.database.reading() as connection:
            for batch in connection.scalars(select(table.c.batch).where(is_open).distinct()).all():
                query = select(table).where(table.c.batch == batch).order_by(table.c.id)
                rows = connection.execute(query).all()
                same_files = {row.label for row in rows} == labels
                if same_files or [row.experiment for row in rows] == experiments:
                    return {row.id: _job(row) for row in rows}
        return {}

    def job(self, entry: int) -> Job:
        """The job of an entry."""
        query = select(schema.queue).where(schema.queue.c.id == entry)
        with self.database.reading() as connection:
            return _job(connection.execute(query).one())

    def set_status(self, entry: int, status: Status, remark: str | None = None) -> bool:
        """Set the `status` of an unfinished `entry`, and its `remark` if one is given.

        Returns False if the entry has been removed meanwhile.
        """
        table, values = schema.queue, {"status": str(status)}
        if remark is not None:
            values["remark"] = storable(remark)
        change = table.update().where(table.c.id == entry, table.c.status.in_(UNFINISHED))
        with self.database.writing() as connection:
            return bool(connection.execute(change.values(values)).rowcount)

    def set_remark(self, entry: int, remark: str) -> None:
        """Say why the work on an entry was interrupted."""
        change = schema.queue.update().where(schema.queue.c.id == entry)
        with self.database.writing() as connection:
            connection.execute(change.values(remark=storable(remark)))

    def remove(self, entry: int) -> None:
        """Take an unfinished entry off the queue. Whatever it has measured stays."""
        if not (0 < entry < 2**63 and self.set_status(entry, "removed")):
            raise InputError(
                f"the queue has no unfinished entry {entry}; see `labctl queue --list`"
            )

    def _entries(self, condition: ColumnElement[bool]) -> list[QueueEntry]:
        table, runs = schema.queue, schema.runs
        run = select(runs.c.id).where(runs.c.uuid == table.c.run_uuid).scalar_subquery()
        listed = (table.c[name] for name in ("label", "bench", "status", "duration_s", "remark"))
        query = select(table.c.id.label("entry"), run.label("run"), *listed).where(condition)
        rows = read_rows(self.database, table, query, lambda row: QueueEntry(**row))
        return undamaged_rows(self.database, rows)


def _job(row: Row[Any]) -> Job:
    experiment = Experiment.model_validate(row.experiment)
    return Job(row.label, experiment, row.seed, row.duration_s, row.run_uuid)


def _stored(experiment: Experiment) -> dict[str, Any]:
    return experiment.model_dump(mode="json", exclude_none=True)
