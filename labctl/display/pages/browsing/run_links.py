"""Where a run's live page leads: to each of its analyses, and to its calibrations."""

from typing import NamedTuple

from labctl.display.comparison.setups import analysis_options
from labctl.display.text.used import counts_used
from labctl.display.verdict.judging import Verdict, verdict_of
from labctl.reconstruct import Result
from labctl.store.calibrations import CalibrationStore
from labctl.store.catalogue import RunSummary
from labctl.store.records import RunSetup
from labctl.store.sqlite.database import Database
from labctl.store.up_to_date import events_known_to


class AnalysisLink(NamedTuple):
    """A stored analysis in brief. It `is_outdated` if the run has had counts added since."""

    number: int
    estimator: str
    options: str
    counts: str
    verdict: Verdict
    is_outdated: bool


class CalibrationLink(NamedTuple):
    """A calibration that a run used. Its `number` is None if it is not in this database."""

    uuid: str
    number: int | None

    def __str__(self) -> str:
        if self.number is None:
            return f"calibration {self.uuid[:8]}, which is not in this database"
        return f"calibration {self.number}"


def analysis_links(run: RunSummary, analyses: list[Result], events: int) -> list[AnalysisLink]:
    """The `analyses` of a `run` that now has that many `events`, oldest first."""
    links = []
    for result in sorted(analyses, key=lambda result: result.analysis or 0):
        is_outdated = events_known_to(result, run) != events
        whole = f"{result.events:,} of {events:,}" if is_outdated else f"all {events:,}"
        options = analysis_options(result).items()
        link = AnalysisLink(
            number=result.analysis or 0,
            estimator=result.estimator,
            options=" ".join(
                flag if text == "true" else f"{flag} {text}" for flag, text in options
            ),
            counts=counts_used(result) or f"{whole} events",
            verdict=verdict_of(result, run),
            is_outdated=is_outdated,
        )
        links.append(link)
    return links


def calibration_links(database: Database, setup: RunSetup) -> list[CalibrationLink]:
    """The calibration that a run started with, and any other that it was resumed with."""
    benches = [setup.bench, *(resume.bench for resume in setup.resumes)]
    uuids = dict.fromkeys(bench.calibration for bench in benches if bench.calibration)
    stored = CalibrationStore(database).summaries() if uuids else []
    numbers = {each.uuid: each.calibration for each in stored}
    return [CalibrationLink(uuid, numbers.get(uuid)) for uuid in uuids]
