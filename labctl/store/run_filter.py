"""Choosing runs by their label, day, status, kind, metadata and notes."""

import logging
from dataclasses import dataclass
from datetime import date
from typing import Any

from sqlalchemy import select

from labctl.errors import InputError, first_few
from labctl.metadata import nearest_key_advice
from labctl.store.catalogue import KINDS, STATUSES, RunSummary, summaries
from labctl.store.conditions import Condition, Where, conditions_of
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunFilter:
    """The filters of `labctl.runs`, checked. The days are ISO dates."""

    label: str
    first_day: str
    last_day: str
    status: str | None
    kind: str | None
    conditions: list[Condition]
    note: str

    @classmethod
    def of(
        cls,
        label: str,
        since: date | str | None,
        until: date | str | None,
        status: str | None,
        kind: str | None,
        where: Where | None,
        note: str,
    ) -> "RunFilter":
        """The filter for the arguments that `labctl.runs` describes."""
        first, last = _day(since or date.min), _day(until or date.max)
        for name, value, known in (("status", status, STATUSES), ("kind", kind, KINDS)):
            if value not in (None, *known):
                raise InputError(f"there is no {name} {value!r}; choose from {', '.join(known)}")
        return cls(label, first, last, status, kind, conditions_of(where), note)

    def runs(self, database: Database) -> list[RunSummary]:
        """The runs that pass, oldest first. A condition that may not do what was meant warns."""
        every = summaries(database)
        found = [
            run
            for run in every
            if self.label.casefold() in run.label.casefold()
            and self.first_day <= run.created[:10] <= self.last_day
            and self.status in (None, run.status)
            and self.kind in (None, run.kind)
        ]
        if self.note:
            noted = _runs_with_note(database, self.note)
            found = [run for run in found if run.run in noted]
        for condition in self.conditions:
            _warn_of_unknown_key(condition.key, every)
            _warn_of_other_values(condition, found)
        return [run for run in found if all(c.holds_for(run.metadata) for c in self.conditions)]


def _day(day: date | str) -> str:
    try:
        return (date.fromisoformat(day) if isinstance(day, str) else day).isoformat()[:10]
    except ValueError:
        raise InputError(f"{day!r} is not a date; write it as 2027-01-31") from None


def _runs_with_note(database: Database, text: str) -> set[int]:
    """The runs with a note that holds `text`. SQLite's LIKE would fold only ASCII's case."""

    def folded(row: dict[str, Any]) -> tuple[int, str]:
        return row["run_id"], row["message"].casefold()

    table, wanted = schema.log, text.casefold()
    query = select(table.c.run_id, table.c.message).where(table.c.level == "note")
    notes = undamaged_rows(database, read_rows(database, table, query, folded))
    return {run for run, note in notes if wanted in note}


def _warn_of_unknown_key(key: str, runs: list[RunSummary]) -> None:
    known = {each for run in runs for each in run.metadata}
    if key not in known:
        log.warning("no run has the key %s in its metadata%s", key, nearest_key_advice(key, known))


def _warn_of_other_values(condition: Condition, runs: list[RunSummary]) -> None:
    others = [
        f"run {run.run} ({run.metadata[condition.key]!r:.40})"
        for run in runs
        if condition.cannot_compare(run.metadata)
    ]
    if others:
        message = "left out, since %s cannot be compared with %s: %s"
        log.warning(message, condition.key, condition.text, first_few(others))
