"""Stored calibrations, and the sweeps of raw readings from which they are fitted.

Each reading is stored as soon as it is taken. A calibration is never changed or removed.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any
from uuid import uuid4

from sqlalchemy import JSON, ColumnElement, Text, case, cast, func, select

from calibration.measuring.plan import SweepPlan
from calibration.measuring.readings import Reading, parse_reading
from calibration.processor.plan import ProcessorPlan
from calibration.record import Calibration
from labctl.errors import InputError, StoreError
from labctl.store.catalogue import timestamp
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import DAMAGE_ERRORS, DamagedRow, read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

AnyPlan = SweepPlan | ProcessorPlan


@dataclass(frozen=True)
class CalibrationSummary:
    """The main facts of a stored calibration, as `labctl calibration list` shows them.

    Attributes:
        calibration: Its number in this database.
        uuid: The identifier that it has in every database.
        chip: The name of the chip that it describes.
        active: Whether it is adopted, so that runs on that chip use it.
        sweep: The number under which its raw readings are stored. An imported one has none.
        kind: Whether it is "measured", "simulated" or "imported".
        method: How it was made: by a "fit" to new readings, a "refit" of stored ones, a refresh for
            "drift", a "refine" with photons, or from a heater "table".
        created: When it was made, in UTC.
        modes: The number of the chip's waveguides.
        passed: Whether it passed its validation. None if it had none.
        fidelity: The mean amplitude fidelity between model and chip in that validation.
        problems: A sentence for each fault that it found.
        expected_error: The rms error that it is expected to cause in an entry of rho_HW.
        dead_channels: The channels of the dead heaters. A refresh keeps them without finding them
            again.
    """

    calibration: int
    uuid: str
    chip: str
    active: bool
    sweep: int | None
    kind: str
    method: str
    created: str
    modes: int
    passed: bool | None
    fidelity: float | None
    problems: list[str]
    expected_error: float | None = None
    dead_channels: list[int] = field(default_factory=list)


class CalibrationStore:
    """The calibrations of one database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def add(self, calibration: Calibration, sweep: int | None = None, adopt: bool = False) -> int:
        """Store a calibration unless it is there already, and return its id.

        Args:
            calibration: If its uuid is stored already, the contents must be the same.
            sweep: The id of the sweep that it was fitted to, if any.
            adopt: Whether to make it the chip's active calibration.
        """
        table, validation = schema.calibrations, calibration.validation
        summary = {
            "kind": calibration.kind,
            "method": calibration.method,
            "created": timestamp(calibration.created_at),
            "modes": calibration.model.modes,
            "passed": validation.passed if validation else None,
            "fidelity": fmean(validation.amplitude_fidelity) if validation else None,
            "problems": calibration.problems,
            "expected_error": calibration.expected_error,
            "dead_channels": [calibration.model.channels[h] for h in calibration.model.dead],
        }
        content = calibration.model_dump(mode="json")
        row = {"uuid": calibration.uuid, "chip": calibration.chip, "sweep_id": sweep}
        with self.database.writing() as connection:
            known = connection.execute(
                select(table).where(table.c.uuid == calibration.uuid)
            ).first()
            if known and Calibration(**known.content).model_dump(mode="json") != content:
                raise InputError(
                    f"calibration {known.id} has the same uuid but other contents; "
                    "give an edited copy a uuid of its own"
                )
            values = {**row, "summary": summary, "content": content}
            number = int(
                known.id if known else connection.execute(table.insert(), values).lastrowid
            )
            if adopt:
                self.adopt(number)
        return number

    def adopt(self, number: int, displaced: int | None = None) -> None:
        """Make calibration `number` the active one, which its chip's runs use.

        An import passes the id of the previously active calibration as `displaced`.
        """
        with self.database.writing() as connection:
            row = {"calibration_id": number, "at": time.time(), "displaced_id": displaced}
            connection.execute(schema.adoptions.insert(), row)

    def displaced(self, chip: str) -> Calibration | None:
        """The chip's previous calibration, if the active one was adopted by an import."""
        table, adoptions = schema.calibrations, schema.adoptions
        query = select(adoptions.c.displaced_id).join(table).where(table.c.chip == chip)
        with self.database.reading() as connection:
            number = connection.scalar(query.order_by(adoptions.c.id.desc()).limit(1))
        return None if number is None else self.load(number)

    def summaries(self, chip: str | None = None) -> list[CalibrationSummary]:
        """All calibrations, or those of one `chip`, in the order in which they were stored."""
        return self._summaries(*([] if chip is None else [schema.calibrations.c.chip == chip]))

    def summary(self, which: int | str) -> CalibrationSummary:
        """The calibration with that id or uuid, or the newest for "last"."""
        table, name = schema.calibrations, str(which).strip().lower()
        query = select(func.max(table.c.id))
        if name != "last":
            plain = name if name.isascii() else ""
            query = query.where((cast(table.c.id, Text) == plain) | (table.c.uuid == plain))
        with self.database.reading() as connection:
            number = connection.scalar(query)
        if number is None:
            raise InputError(
                f"{self.database.path} has no calibration {which}; see `labctl calibration list`"
            )
        return self._summaries(table.c.id == number)[0]

    def _summaries(self, *conditions: ColumnElement[bool]) -> list[CalibrationSummary]:
        table, adoptions = schema.calibrations, schema.adoptions
        listed = select(table.c.id, table.c.uuid, table.c.chip, table.c.sweep_id, table.c.summary)
        adopted = select(table.c.chip, table.c.id).join(adoptions).order_by(adoptions.c.id)
        with self.database.reading() as connection:
            active = {row.chip: row.id for row in connection.execute(adopted)}
            rows = connection.execute(listed.where(*conditions).order_by(table.c.id)).all()
        # Earlier releases left the dead heaters out of the stored summary.
        dead = self._dead_channels(row.id for row in rows if "dead_channels" not in row.summary)
        return [
            CalibrationSummary(
                row.id,
                row.uuid,
                row.chip,
                active.get(row.chip) == row.id,
                row.sweep_id,
                **{"dead_channels": dead.get(row.id, [])} | row.summary,
            )
            for row in rows
        ]

    def _dead_channels(self, numbers: Iterable[int]) -> dict[int, list[int]]:
        found = {}
        for number, (dead, channels) in self.fields(
            numbers, "model.dead", "model.channels"
        ).items():
            with suppress(*DAMAGE_ERRORS):
                found[number] = [channels[heater] for heater in dead or ()]
        return found

    def fields(self, numbers: Iterable[int], *keys: str) -> dict[int, list[Any]]:
        """Two or more of the stored values of those calibrations, by id and unchecked.

        This is far quicker than `load`, since the large matrices are not read into Python. `keys`
        are dotted. A missing value is None, and a damaged calibration is left out.
        """
        if not (wanted := list(numbers)):
            return {}
        table = schema.calibrations
        values = func.json_extract(table.c.content, *(f"$.{key}" for key in keys), type_=JSON)
        query = select(table.c.id, values.label("found")).where(table.c.id.in_(wanted))
        rows = read_rows(self.database, table, query, lambda row: (row["id"], row["found"]))
        return dict(row for row in rows if not isinstance(row, DamagedRow))

    def runs_using(self, uuid: str) -> list[int]:
        """The ids of the runs that were taken with the calibration of that `uuid`, newest first."""
        table = schema.setups
        is_named = func.json_extract(table.c.bench, "$.calibration") == uuid
        query = select(table.c.run_id).where(case((func.json_valid(table.c.bench), is_named)))
        with self.database.reading() as connection:
            return list(connection.scalars(query.order_by(table.c.run_id.desc())))

    def load(self, which: int | str) -> Calibration:
        """The full calibration with that id or uuid, or the newest for "last"."""
        table, number = schema.calibrations, self.summary(which).calibration
        query = select(table.c.content).where(table.c.id == number)
        (found,) = read_rows(self.database, table, query, lambda row: Calibration(**row["content"]))
        if isinstance(found, DamagedRow):
            raise StoreError(f"{self.database.path}: calibration {number} cannot be used: {found}")
        return found

    def active_summary(self, chip: str) -> CalibrationSummary | None:
        """The summary of the calibration that `chip` adopted last."""
        return next((each for each in self.summaries(chip) if each.active), None)

    def active(self, chip: str) -> Calibration | None:
        """The calibration that `chip` adopted last."""
        found = self.active_summary(chip)
        return self.load(found.calibration) if found else None


@dataclass(frozen=True)
class Sweep:
    """The plan and raw readings of one attempt to calibrate a chip, finished or not."""

    number: int
    plan: AnyPlan
    readings: dict[str, Reading]


class SweepStore:
    """The sweeps of one database."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def create(self, plan: AnyPlan) -> Sweep:
        """Begin a sweep."""
        row = {"uuid": uuid4().hex, "chip": plan.chip, "created_at": time.time()}
        with self.database.writing() as connection:
            values = {**row, "plan": plan.model_dump(mode="json")}
            return Sweep(connection.execute(schema.sweeps.insert(), values).lastrowid, plan, {})

    def add(self, sweep: Sweep, name: str, reading: Reading) -> None:
        """Commit `reading` under `name`, and add it to `sweep.readings`."""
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
        kind = ProcessorPlan if isinstance(plan, dict) and "processor" in plan else SweepPlan
        return Sweep(number, kind.model_validate(plan), dict(undamaged_rows(self.database, rows)))

    def unfinished(self, chip: str) -> int | None:
        """The id of the chip's newest sweep, unless a calibration has been made from it."""
        table, made = schema.sweeps, schema.calibrations
        # Ordered by id and not by time, since the clock may have been set back.
        begun_here = table.c.chip == chip, table.c.from_archive.is_(None)
        newest = select(table.c.id).where(*begun_here).order_by(table.c.id.desc())
        with self.database.reading() as connection:
            number = connection.scalar(newest.limit(1))
            done = connection.scalar(select(made.c.id).where(made.c.sweep_id == number).limit(1))
        return None if done else number
