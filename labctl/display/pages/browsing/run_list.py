"""One page of the list of runs. Only the results of the runs on that page are read."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from labctl.display.pages.browsing.run_search import Search, whole_number
from labctl.display.pages.serving.recent import Recent
from labctl.display.text.used import counts_used, is_simulated
from labctl.display.verdict.judging import Verdict, verdict_of
from labctl.metadata import assignment_texts
from labctl.reconstruct import Result
from labctl.schedules.table import KINDS
from labctl.store.brief_analyses import analysis_ids, brief_analyses
from labctl.store.catalogue import RunSummary
from labctl.store.run_filter import notes_by_run
from labctl.store.runs import RunStore
from labctl.store.up_to_date import is_up_to_date

RUNS_ON_A_PAGE = 25
_KEPT_RESULTS = 20 * RUNS_ON_A_PAGE
# A row shows this many notes and keys of metadata, and this many characters of each. The run's own
# page has them all.
_MAX_NOTES, _MAX_KEYS, _MAX_LENGTH = 2, 8, 160
# The characters that an excerpt keeps before the word that was searched for.
_LEAD_IN = 40


class ListedResult(NamedTuple):
    """What the list says of a run's newest analysis.

    Attributes:
        verdict: None if there is no figure to show. `lack` then says why.
        analysis, analyses: The number of that analysis, and how many the run has.
        scope: What the run's own row does not tell of it, such as that it is of only a part.
    """

    verdict: Verdict | None = None
    lack: str = ""
    analysis: int | None = None
    analyses: int = 0
    scope: str = ""


class Excerpts(NamedTuple):
    """The texts that a row has room for, and the number of those that are `left_out`."""

    texts: list[str]
    left_out: int


class Row(NamedTuple):
    """One run of the list."""

    run: RunSummary
    result: ListedResult
    metadata: Excerpts
    notes: Excerpts


@dataclass(frozen=True)
class ListPage:
    """The `rows` on page `number`, of the `found` runs among the `stored` ones.

    Attributes:
        doubts: A clause for each condition that may not do what was meant.
        named: The run whose number is all that was searched for. It may be on a later page.
    """

    rows: list[Row] = field(default_factory=list)
    number: int = 1
    found: int = 0
    stored: int = 0
    doubts: list[str] = field(default_factory=list)
    named: int | None = None

    @property
    def last(self) -> int:
        """The number of the last page."""
        return _last_page(self.found)


class RunList:
    """Makes the pages of the list. It keeps each result until its run or its analyses change."""

    def __init__(self) -> None:
        self._results: Recent[ListedResult] = Recent(_KEPT_RESULTS)

    def page(self, store: RunStore, search: Search) -> ListPage:
        """The page that `search` asks for, or the last if there are fewer. Newest runs first."""
        wanted = search.filter()
        found = wanted.find(store.database)
        number = min(search.page, _last_page(len(found.runs)))
        first = (number - 1) * RUNS_ON_A_PAGE
        runs = found.runs[::-1][first : first + RUNS_ON_A_PAGE]
        results = self._results_of(store, runs)
        notes = notes_by_run(store.database, [run.run for run in runs])
        sought = (*wanted.words, *(each.key.casefold() for each in wanted.conditions))
        rows = [
            Row(
                run,
                results[run.run],
                _excerpts(assignment_texts(run.metadata), sought, _MAX_KEYS),
                _excerpts(notes.get(run.run, [])[::-1], wanted.words, _MAX_NOTES),
            )
            for run in runs
        ]
        typed = whole_number(search.words)
        named = typed if any(run.run == typed for run in found.runs) else None
        return ListPage(rows, number, len(found.runs), found.stored, found.doubts, named)

    def _results_of(self, store: RunStore, runs: list[RunSummary]) -> dict[int, ListedResult]:
        ids = analysis_ids(store, [run.run for run in runs])
        keys = {r.run: (r.uuid, r.status, r.completed, r.total, *ids[r.run]) for r in runs}
        results = {n: kept for n, key in keys.items() if (kept := self._results.get(key))}
        missing = {run.run: run for run in runs if run.run not in results}
        # No analysis of a run that is still growing is current, so none is read at every poll.
        ended = [number for number, run in missing.items() if run.status != "running"]
        read = brief_analyses(store, ended, newest_only=True, with_points=False) if ended else []
        newest = {each.run: each for each in read}
        for number, run in missing.items():
            analyses = len(ids[number])
            if number in newest:
                listed = _listed(store, run, newest[number].result)
                listed = listed._replace(analysis=newest[number].number, analyses=analyses)
            else:
                listed = ListedResult(lack=_why_none(run, analyses))
            results[number] = self._results.keep(keys[number], listed)
        return results


def _last_page(runs: int) -> int:
    return max(math.ceil(runs / RUNS_ON_A_PAGE), 1)


def _listed(store: RunStore, run: RunSummary, result: Result | None) -> ListedResult:
    if result is None:
        return ListedResult(lack="analysis damaged")
    if not is_up_to_date(store, run, result):
        return ListedResult(lack="analysis out of date: counts were added since")
    scope = [
        "of simulated counts" if run.kind != "simulated" and is_simulated(result) else "",
        "of a part of the run" if counts_used(result) else "",
        "with another target" if result.other_target else "",
    ]
    return ListedResult(verdict_of(result, run), scope=", ".join(filter(None, scope)))


def _why_none(run: RunSummary, analyses: int) -> str:
    kind = KINDS.get(run.schedule)
    if kind is not None and kind.from_script:
        return "a script's record, which has no result"
    if run.status == "running":
        return "still measuring"
    return "analysed only with other runs" if analyses else "not analysed"


def _excerpts(texts: list[str], words: tuple[str, ...], most: int) -> Excerpts:
    """At `most` that many of the `texts`, in their order. Those with any of the `words` stay."""
    places = [_first_place(text, words) for text in texts]
    kept = sorted(sorted(range(len(texts)), key=lambda i: places[i] is None)[:most])
    return Excerpts([_around(texts[i], places[i] or 0) for i in kept], len(texts) - len(kept))


def _first_place(text: str, words: tuple[str, ...]) -> int | None:
    folded = text.casefold()
    return min((folded.index(word) for word in words if word in folded), default=None)


def _around(text: str, place: int) -> str:
    start = max(min(place - _LEAD_IN, len(text) - _MAX_LENGTH), 0)
    end = start + _MAX_LENGTH
    return f"{'…' if start else ''}{text[start:end]}{'…' if end < len(text) else ''}"
