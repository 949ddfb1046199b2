"""Choosing runs by their label, day, status, kind, metadata and notes."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import select

from labctl.errors import InputError, first_few
from labctl.metadata import assignment_texts, nearest_key_advice
from labctl.store.catalogue import KINDS, STATUSES, RunSummary, summaries
from labctl.store.conditions import Condition, Where, conditions_of
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import read_rows, undamaged_rows
from labctl.store.sqlite.database import Database

log = logging.getLogger(__name__)

_PHRASE_OR_WORD = re.compile(r'"([^"]+)"|(\S+)')


class Found(NamedTuple):
    """The `runs` that pass a filter, oldest first, out of `stored` runs.

    `doubts` has a clause for each condition that may not do what was meant.
    """

    runs: list[RunSummary]
    stored: int
    doubts: list[str]


@dataclass(frozen=True)
class RunFilter:
    """The filters of `labctl.runs`, checked. The days are ISO dates.

    Each of the `words`, which are case-folded, must be the run's number, or else occur in its
    label, notes, metadata or schedule.
    """

    label: str
    first_day: str
    last_day: str
    status: str | None
    kind: str | None
    conditions: list[Condition]
    note: str
    words: tuple[str, ...] = ()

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

    @classmethod
    def of_search(cls, text: str, where: Where | None) -> "RunFilter":
        """The filter for the words in `text` and the conditions. Words in quotes stay together."""
        words = (phrase or word for phrase, word in _PHRASE_OR_WORD.findall(text.casefold()))
        every_day = _day(date.min), _day(date.max)
        return cls("", *every_day, None, None, conditions_of(where), "", tuple(words))

    def runs(self, database: Database) -> list[RunSummary]:
        """The runs that pass, oldest first. A condition that may not do what was meant warns."""
        found = self.find(database)
        for doubt in found.doubts:
            log.warning("%s", doubt)
        return found.runs

    def find(self, database: Database) -> Found:
        """As `runs`, but it returns its warnings.

        Text is matched here and not by SQLite, whose LIKE would fold only ASCII's case.
        """
        every = summaries(database)
        notes = notes_by_run(database) if self.note or self.words else {}
        found = [run for run in every if self._describes(run, notes.get(run.run, []))]
        doubts = []
        for condition in self.conditions:
            doubts += [_unknown_key(condition.key, every), _other_values(condition, found)]
        found = [run for run in found if all(c.holds_for(run.metadata) for c in self.conditions)]
        return Found(found, len(every), [doubt for doubt in doubts if doubt])

    def _describes(self, run: RunSummary, notes: list[str]) -> bool:
        """Whether `run` passes all but the conditions."""
        return (
            self.label.casefold() in run.label.casefold()
            and self.first_day <= run.created[:10] <= self.last_day
            and self.status in (None, run.status)
            and self.kind in (None, run.kind)
            and (not self.note or any(self.note.casefold() in note.casefold() for note in notes))
            and (not self.words or self._has_words(run, notes))
        )

    def _has_words(self, run: RunSummary, notes: list[str]) -> bool:
        texts = [run.label, run.schedule, *assignment_texts(run.metadata), *notes]
        text = "\n".join(texts).casefold()
        return all(word == str(run.run) or word in text for word in self.words)


def notes_by_run(database: Database, runs: Collection[int] | None = None) -> dict[int, list[str]]:
    """The notes of those `runs`, or of all, oldest first."""

    def note(row: dict[str, Any]) -> tuple[int, str]:
        if not isinstance(row["message"], str):
            raise TypeError("its message is no text")
        return row["run_id"], row["message"]

    table, notes = schema.log, defaultdict(list)
    query = select(table.c.run_id, table.c.message).where(table.c.level == "note")
    if runs is not None:
        query = query.where(table.c.run_id.in_(runs))
    for run, message in undamaged_rows(database, read_rows(database, table, query, note)):
        notes[run].append(message)
    return dict(notes)


def _day(day: date | str) -> str:
    try:
        return (date.fromisoformat(day) if isinstance(day, str) else day).isoformat()[:10]
    except ValueError:
        raise InputError(f"{day!r} is not a date; write it as 2027-01-31") from None


def _unknown_key(key: str, runs: list[RunSummary]) -> str:
    known = {each for run in runs for each in run.metadata}
    if key in known:
        return ""
    return f"no run has the key {key} in its metadata{nearest_key_advice(key, known)}"


def _other_values(condition: Condition, runs: list[RunSummary]) -> str:
    others = [
        f"run {run.run} ({run.metadata[condition.key]!r:.40})"
        for run in runs
        if condition.cannot_compare(run.metadata)
    ]
    if not others:
        return ""
    key, value = condition.key, condition.text
    return f"left out, since {key} cannot be compared with {value}: {first_few(others)}"
