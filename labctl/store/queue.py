"""The stored queue of experiments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from uuid import uuid4

from sqlalchemy import ColumnElement, select

from labctl.errors import InputError
from labctl.experiment import Experiment
from labctl.store import schema
from labctl.store.damage import read_rows, sound_rows
from labctl.store.database import Database
from labctl.store.runs import storable

Status = Literal["waiting", "measuring", "analysing", "done", "failed", "removed"]
UNFINISHED = ("waiting", "measuring", "analysing")


@dataclass(frozen=True)
class QueueEntry:
    """A line of `labctl queue --list`.

    `status` is waiting, measuring, analysing, done or failed. An entry that was interrupted keeps
    the status that it had. `duration_s` is the forecast, and `run` is there once it has started.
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
        """Whether the queue has still to work on it."""
        return self.status in UNFINISHED


@dataclass(frozen=True)
class Job:
    """What an entry is to do. It holds the whole experiment, so the file may change afterwards.

    The run's uuid is chosen in advance, so that no crash can part a run from its entry.
    """

    label: str
    experiment: Experiment
    seed: int
    duration_s: float | None
    run_uuid: str


class QueueStore:
    """The queue of one database. Entries are worked on in the order of their numbers."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def add(self, bench: str, jobs: Sequence[Job]) -> list[int]:
        """Append all of `jobs` or none, and return their numbers."""
        shared = {"batch": uuid4().hex, "bench": storable(bench), "status": "waiting", "remark": ""}
        numbers = []
        with self.database.writing() as connection:
            for job in jobs:
                own = {"label": storable(job.label), "experiment": _stored(job.experiment)}
                added = connection.execute(schema.queue.insert(), vars(job) | shared | own)
                numbers.append(int(added.lastrowid))
        return numbers

    def entries(self, numbers: Sequence[int]) -> list[QueueEntry]:
        """Those entries."""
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

    def unfinished_batch(self, bench: str, experiments: Sequence[Experiment]) -> list[int]:
        """The entries of an unfinished command that named just those `experiments`, if any did."""
        table, wanted = schema.queue, [_stored(each) for each in experiments]
        is_open = (table.c.bench == storable(bench)) & table.c.status.in_(UNFINISHED)
        with self.database.reading() as connection:
            for batch in connection.scalars(select(table.c.batch).where(is_open).distinct()).all():
                query = select(table.c.id, table.c.experiment).where(table.c.batch == batch)
                rows = connection.execute(query.order_by(table.c.id)).all()
                if [row.experiment for row in rows] == wanted:
                    return [row.id for row in rows]
        return []

    def job(self, entry: int) -> Job:
        """What an entry is to do."""
        query = select(schema.queue).where(schema.queue.c.id == entry)
        with self.database.reading() as connection:
            row = connection.execute(query).one()
        experiment = Experiment.model_validate(row.experiment)
        return Job(row.label, experiment, row.seed, row.duration_s, row.run_uuid)

    def set_status(self, entry: int, status: Status, remark: str | None = None) -> bool:
        """Move an unfinished entry on. False if it has been removed meanwhile."""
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
        return sound_rows(self.database, rows)


def _stored(experiment: Experiment) -> dict[str, Any]:
    return experiment.model_dump(mode="json", exclude_none=True)
