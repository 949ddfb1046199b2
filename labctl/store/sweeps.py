"""The raw readings of calibrations, stored as they come."""

import time
from dataclasses import dataclass
from uuid import uuid4

from sqlalchemy import select

from calibration.measuring.plan import SweepPlan
from calibration.measuring.readings import Reading, parse_reading
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import read_rows, sound_rows
from labctl.store.sqlite.database import Database


@dataclass(frozen=True)
class Sweep:
    """One attempt to calibrate a chip, finished or not."""

    number: int
    plan: SweepPlan
    readings: dict[str, Reading]


class SweepStore:
    """The sweeps of one database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def create(self, plan: SweepPlan) -> Sweep:
        """Begin a sweep."""
        row = {"uuid": uuid4().hex, "chip": plan.chip, "created_at": time.time()}
        with self.database.writing() as connection:
            values = {**row, "plan": plan.model_dump(mode="json")}
            return Sweep(connection.execute(schema.sweeps.insert(), values).lastrowid, plan, {})

    def add(self, sweep: Sweep, name: str, reading: Reading) -> None:
        """Store one reading durably."""
        row = {"sweep_id": sweep.number, "name": name, "at": time.time()}
        row["content"] = reading.model_dump(mode="json")
        with self.database.writing() as connection:
            connection.execute(schema.readings.insert(), row)
        sweep.readings[name] = reading

    def load(self, number: int) -> Sweep:
        """A sweep with all its readings."""
        table = schema.readings
        with self.database.reading() as connection:
            plan = connection.scalar(
                select(schema.sweeps.c.plan).where(schema.sweeps.c.id == number)
            )
        query = select(table).where(table.c.sweep_id == number)
        rows = read_rows(
            self.database, table, query, lambda row: (row["name"], parse_reading(row["content"]))
        )
        return Sweep(number, SweepPlan.model_validate(plan), dict(sound_rows(self.database, rows)))

    def unfinished(self, chip: str) -> int | None:
        """The chip's newest sweep, unless a calibration has come of it."""
        table, made = schema.sweeps, schema.calibrations
        # By number, since the clock may have been set back.
        begun_here = table.c.chip == chip, table.c.from_archive.is_(None)
        newest = select(table.c.id).where(*begun_here).order_by(table.c.id.desc())
        with self.database.reading() as connection:
            number = connection.scalar(newest.limit(1))
            done = connection.scalar(select(made.c.id).where(made.c.sweep_id == number).limit(1))
        return None if done else number
