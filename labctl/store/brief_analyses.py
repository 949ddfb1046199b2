"""Reading the analyses of many runs at once, without the arrays that a table has no use for."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Text, case, func, select, type_coerce

from labctl.errors import DatabaseBusy, StoreError
from labctl.reconstruct import Result
from labctl.store.pooling.stored import is_pooled, renumbered
from labctl.store.runs import ERROR_BARS_KEY, RunStore
from labctl.store.sqlite import schema
from labctl.store.sqlite.damage import DamagedRow, read_rows, undamaged_rows

# SQLite leaves these out far faster than Python would parse them.
_LEFT_OUT = (
    "fit.expected",
    "error_budget",
    "raw",
    "operators",
    "operators_std",
    "rho_hw_std",
    "rho_fock_std",
    "target_rho_hw",
    "target_rho_fock",
)
# The rows of one query. It bounds the memory, since a scan's analysis can take megabytes.
_BATCH = 50


class BriefAnalysis(NamedTuple):
    """The analysis `number` of a `run`, counted from 1. `result` is None if it is damaged."""

    run: int
    number: int
    result: Result | None


class _Row(NamedTuple):
    id: int
    result: Result
    is_outdated: bool


def brief_analyses(
    store: RunStore, runs: Collection[int], *, newest_only: bool, with_points: bool
) -> Iterator[BriefAnalysis]:
    """The analyses of `runs`, in no order. Unless it is `with_points`, a scan has no `points`.

    A pooled analysis is stored with each of its runs. It is never a run's newest.
    """
    reader, ids = _Reader(store, with_points), analysis_ids(store)
    if not newest_only:
        yield from reader.read({i: (run, n) for run in runs for n, i in enumerate(ids[run], 1)})
        return
    wanted = {run: len(ids[run]) for run in runs if ids[run]}
    while wanted:
        places, wanted = {ids[run][n - 1]: (run, n) for run, n in wanted.items()}, {}
        for found in reader.read(places):
            if found.result is None or not is_pooled(found.result):
                yield found
            elif found.number > 1:
                wanted[found.run] = found.number - 1


def analysis_ids(store: RunStore, runs: Collection[int] | None = None) -> dict[int, list[int]]:
    """The ids of the analyses of a few `runs` or of all, oldest first. It reads only the index."""
    table, by_run = schema.analyses, defaultdict(list)
    query = select(table.c.run_id, table.c.id).order_by(table.c.run_id, table.c.id)
    if runs is not None:
        query = query.where(table.c.run_id.in_(runs))
    with store.database.reading() as connection:
        for run, analysis in connection.execute(query):
            by_run[run].append(analysis)
    return by_run


def analysis_versions(store: RunStore, run: int, number: int) -> dict[str, str]:
    """The versions of the software that made the analysis `number` of `run`."""
    table = schema.analyses
    query = select(table.c.versions).where(table.c.run_id == run).order_by(table.c.id)
    with store.database.reading() as connection:
        return dict(connection.scalar(query.offset(number - 1).limit(1)) or {})


class _Reader:
    def __init__(self, store: RunStore, with_points: bool) -> None:
        self._store, self._brief = store, _brief_result(with_points)
        runs = schema.runs
        with store.database.reading() as connection:
            rows = connection.execute(select(runs.c.uuid, runs.c.id))
            self._numbers = {row.uuid: row.id for row in rows}

    def read(self, places: dict[int, tuple[int, int]]) -> Iterator[BriefAnalysis]:
        """The analyses whose run and number `places` has, by their ids."""
        table, database, ids = schema.analyses, self._store.database, sorted(places)
        query = select(table.c.id, table.c.versions, self._brief)
        for first in range(0, len(ids), _BATCH):
            batch = query.where(table.c.id.in_(ids[first : first + _BATCH]))
            rows = read_rows(database, table, batch, _row)
            yield from (self._as_of_today(*places[r.id], r) for r in undamaged_rows(database, rows))
            damaged = (row.rowid for row in rows if isinstance(row, DamagedRow))
            yield from (BriefAnalysis(*places[rowid], None) for rowid in damaged)

    def _as_of_today(self, run: int, number: int, row: _Row) -> BriefAnalysis:
        result = row.result
        marks: dict[str, Any] = {"run": run, "analysis": number}
        if result.used is not None:
            marks["used"] = renumbered(result.used, self._numbers)
        elif row.is_outdated or not result.input_phases:
            return BriefAnalysis(run, number, _with_todays_marks(self._store, run, number))
        return BriefAnalysis(run, number, result.model_copy(update=marks))


def _brief_result(with_points: bool) -> ColumnElement[str]:
    """A result's text without `_LEFT_OUT`; or as it is, if it holds a NaN that SQLite refuses."""
    stored = type_coerce(schema.analyses.c.result, Text)
    brief = func.json_remove(stored, *(f"$.{path}" for path in _LEFT_OUT))
    if not with_points:
        brief = func.json_replace(brief, "$.scan.points", func.json_array())
    return case((func.json_valid(stored) == 1, brief), else_=stored).label("result")


def _row(row: dict[str, Any]) -> _Row:
    result = Result.model_validate(json.loads(row["result"]))
    return _Row(row["id"], result, ERROR_BARS_KEY not in row["versions"])


def _with_todays_marks(store: RunStore, run: int, number: int) -> Result | None:
    """An analysis of an earlier release, with the warnings that `RunStore.analyses` adds."""
    try:
        return next((each for each in store.analyses(run) if each.analysis == number), None)
    except DatabaseBusy:
        raise
    except StoreError:
        return None
