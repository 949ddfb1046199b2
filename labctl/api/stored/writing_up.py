"""A methods paragraph and a table of results for a paper."""

from dataclasses import dataclass

from labctl.api.shared import PathLike, open_store
from labctl.api.stored.browsing import load_result
from labctl.display.lab_book.methods import write_up
from labctl.display.lab_book.notation import Latex, Plain
from labctl.display.lab_book.usage import used_parts
from labctl.plain_numbers import takes_numpy
from labctl.store.brief_analyses import analysis_versions


@dataclass(frozen=True)
class Methods:
    """A methods paragraph and a table of results for one analysis.

    Attributes:
        run, analysis: The numbers of the run and of its analysis.
        kind: Whether the counts are "measured", "simulated" or "imported".
        text: The paragraph and the table as plain text.
        latex: The same as LaTeX, which needs no package.
    """

    run: int
    analysis: int
    kind: str
    text: str
    latex: str

    def __str__(self) -> str:
        return self.text


@takes_numpy
def methods(
    run: int | str = "last", analysis: int | None = None, *, db: PathLike | None = None
) -> Methods:
    """A methods paragraph and a table of results, from what is stored of a run and its analysis.

    What is not stored is left out. Simulated or imported counts, a bad fit and warnings are marked.

    Args:
        run: A run's number, or "last".
        analysis: The number of the analysis, counted from 1. By default the newest.
        db: The database file. By default $LABCTL_DB, or else labctl.db in the working folder.

    Returns:
        Both as plain `text`, and as `latex` that needs no package.
    """
    result = load_result(run, analysis, db=db)
    assert result.run is not None and result.analysis is not None
    numbers = [part.run for part in used_parts(result) if part.run is not None] or [result.run]
    with open_store(db) as store:
        kind = store.summary(result.run).kind
        runs = [store.load(number) for number in numbers]
        versions = analysis_versions(store, result.run, result.analysis)
    text, latex = (write_up(result, runs, versions, each) for each in (Plain(), Latex()))
    return Methods(result.run, result.analysis, kind, text, latex)
