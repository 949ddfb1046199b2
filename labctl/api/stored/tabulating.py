"""A table of the results of many runs."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import Any

from labctl.api.shared import PathLike, open_store
from labctl.display.lab_book.overview import overview
from labctl.display.lab_book.rows import (
    Entry,
    bare_entry,
    entries_of,
    table_of,
)
from labctl.errors import require_extra
from labctl.formats.sheets import write_sheet
from labctl.plain_numbers import plain
from labctl.store.brief_analyses import brief_analyses
from labctl.store.catalogue import RunSummary
from labctl.store.conditions import Where
from labctl.store.pooling.stored import is_pooled
from labctl.store.run_filter import RunFilter
from labctl.store.runs import RunStore
from labctl.store.sqlite.location import database_path

# Without these types, one empty cell would make pandas turn the column into floats or objects.
_NULLABLE_TYPES = {
    **dict.fromkeys(("analysis", "events", "point", "schmidt_number"), "Int64"),
    **dict.fromkeys(("simulated", "fit_good", "scan_fit_good", "entangled"), "boolean"),
}


class ResultTable:
    """The results of some runs. `print` shows its main columns.

    Attributes:
        columns: The names of the columns. Those of the metadata begin with "metadata.".
        rows: A dictionary for each row, with every column. An empty cell is None.
    """

    def __init__(self, entries: list[Entry]) -> None:
        self._entries = entries
        self.columns, self.rows = table_of(entries)

    def __repr__(self) -> str:
        return overview(self._entries)

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`. An empty figure is NaN, and `created` is a time."""
        require_extra("pandas", "pandas")
        pandas = import_module("pandas")
        frame = pandas.DataFrame(self.rows, columns=self.columns)
        figures = {each.key: "float64" for entry in self._entries for each in entry.quantities}
        types = figures | {"fit_p_value": "float64"} | _NULLABLE_TYPES
        frame = frame.astype({name: kind for name, kind in types.items() if name in frame})
        return frame.assign(created=pandas.to_datetime(frame["created"], utc=True))

    def save(self, out: PathLike) -> None:
        """Write the table to a .csv file (UTF-8 with a byte order mark), or to a .xlsx workbook."""
        write_sheet(Path(out), self.columns, ([row[c] for c in self.columns] for row in self.rows))


def results(
    runs: int | str | Iterable[int | str] | None = None,
    *,
    label: str = "",
    since: date | str | None = None,
    until: date | str | None = None,
    status: str | None = None,
    kind: str | None = None,
    where: Where | None = None,
    note: str = "",
    all_analyses: bool = False,
    points: bool = False,
    db: PathLike | None = None,
) -> ResultTable:
    """A table with a row for each run's newest analysis, oldest run first.

    A run without an analysis has a row too. A figure that is undetermined has no number.

    Args:
        runs: A run's number or "last", or several. By default all runs.
        label, since, until, status, kind, where, note: Only the runs that pass these filters, which
            are those of `labctl.runs`.
        all_analyses: Give every analysis a row. One that pools runs has it with the first of them.
        points: Give each point of a scan a row, in place of the scan's own.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.

    Returns:
        Its `columns` and `rows` are plain values. `to_pandas()` gives a DataFrame, and `save(FILE)`
        writes a .csv or .xlsx file.
    """
    wanted = RunFilter.of(label, since, until, status, kind, where, note)
    if runs is None and not database_path(db).exists():
        return ResultTable([])
    with open_store(db) as store:
        chosen = wanted.runs(store.database)
        if runs is not None:
            named = _numbers(store, plain(runs), {run.run for run in chosen})
            chosen = [run for run in chosen if run.run in named]
        return ResultTable(_entries(store, chosen, all_analyses, points))


def _numbers(store: RunStore, runs: Any, known: set[int]) -> set[int]:
    """The numbers of `runs`. Only those that are not `known` to exist are looked up."""
    names = runs if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    return {name if name in known else store.summary(name).run for name in map(plain, names)}


def _entries(
    store: RunStore, runs: list[RunSummary], all_analyses: bool, points: bool
) -> list[Entry]:
    by_number = {run.run: run for run in runs}
    found: dict[int, dict[int, list[Entry]]] = defaultdict(dict)
    pools: dict[tuple[int, int], str] = {}
    analyses = brief_analyses(store, by_number, newest_only=not all_analyses, with_points=points)
    for number, analysis, result in analyses:
        run = by_number[number]
        if result is None:
            warning = f"This analysis is damaged. Run `labctl analyze {number}`."
            found[number][analysis] = [bare_entry(run, analysis, warning)]
            continue
        found[number][analysis] = list(entries_of(run, analysis, result, points))
        if is_pooled(result):
            pools[number, analysis] = result.model_dump_json(exclude={"run", "analysis"})
    # A pooled analysis is stored with each of its runs, and must not count as several results.
    first_runs: dict[str, int] = {}
    for (number, analysis), pool in sorted(pools.items()):
        if first_runs.setdefault(pool, number) != number:
            del found[number][analysis]
    return [
        entry
        for run in runs
        for _, entries in sorted(found[run.run].items()) or [(0, [bare_entry(run)])]
        for entry in entries
    ]
