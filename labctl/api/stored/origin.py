"""What an import takes from the exported run that its counts come from."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from drivers.detection import Bucket, Patterns, wiring_of
from labctl.errors import InputError
from labctl.experiment import Experiment, kind_of, with_metadata
from labctl.files.counts import read_counts, read_patterns
from labctl.files.exported import ExportedRun
from labctl.files.settings import Document
from labctl.formats.arrays import Arrays
from labctl.formats.table import Table
from labctl.schedules import Schedule
from labctl.schedules.custom import take_unitaries_as_settings
from labctl.store.bench_record import BenchRecord, has_halved_dark_counts, stated_kind
from labctl.store.catalogue import SIMULATED_IMPORT
from labctl.store.records import Measurement, RunSetup
from labctl.store.runs import storable

log = logging.getLogger(__name__)

_WITHOUT_CALIBRATION = (
    "The error bars lack the errors of the calibration, which the exported file does not hold. A "
    ".labctl archive of the run has them."
)


class Origin:
    """The run in an `exported` file. A scan and a script's record are refused.

    Attributes:
        experiment: Its experiment, without the metadata that it started with.
        buckets, ports: Its detectors, and the outputs that fed each.
    """

    def __init__(self, exported: ExportedRun) -> None:
        self._exported, self._described = exported, exported.description
        described, name = self._described, str(exported.path)
        # The run's own metadata come later, since they may have been changed after its start.
        tables = described.experiment | {"metadata": None}
        self.experiment = Document(name, {}).check(Experiment, tables, "experiment")
        if self.experiment.scan is not None or kind_of(self.experiment).from_script:
            what = "a scan" if self.experiment.scan else "the record of a script"
            raise InputError(
                f"{name} holds {what}, whose counts must not be added up. It moves as an archive: "
                "`labctl export RUN run.labctl`"
            )
        self._bench = BenchRecord(name=name, settings=dict(described.bench.settings))
        self.buckets = described.buckets
        if has_halved_dark_counts(self._bench, described.versions):
            self.buckets = tuple(bucket.with_darks_doubled() for bucket in self.buckets)
        self.ports = described.bench.wiring.buckets if described.bench.wiring else None

    @classmethod
    def of(cls, path: Path, arrays: Arrays) -> "Origin | None":
        """The run in the `arrays` of the file at `path`, if `labctl export` has written it."""
        exported = ExportedRun.of(path, arrays)
        return None if exported is None else cls(exported)

    def counts(self) -> Table:
        """Its own table of counts."""
        if (table := self._exported.table("counts")) is None:
            raise InputError(f"{self._exported.path} holds no counts")
        return table

    def names_configurations_as(self, table: Table) -> bool:
        """Not if `table` has renamed its unitaries as the settings of the custom schedule."""
        return not (kind_of(self.experiment).whole_chip and table.has("setting"))

    def completed(
        self, setup: RunSetup, counts: list[Measurement], declared: Sequence[Bucket]
    ) -> tuple[RunSetup, list[Measurement]]:
        """An import's `setup` and `counts`, with what only this run knows of them.

        `declared` are the detectors by which the table was read.
        """
        name, doubts = storable(self._exported.path.name), []
        if tuple(declared) != self.buckets:
            doubts.append(
                f"The detectors are those of --tags, which differ from those in {name}. Without "
                "--tags, the import takes the run's own."
            )
        if self._has(counts, setup.schedule):
            counts = self._with_exposures(counts, setup.schedule)
            if wiring_of(declared) == wiring_of(self.buckets):
                counts = self._with_clicks(counts, setup.schedule)
        else:
            doubts.append(
                f"The counts are not those of the run in {name}, but are analysed with its bench. "
                "`labctl analyze RUN RUN` joins runs, each with its own."
            )
        for doubt in doubts:
            log.warning("%s", doubt)
        caveats = [*setup.caveats, *doubts, *self._caveats(len(counts) == len(setup.schedule))]
        bench = setup.bench
        if kind := stated_kind(self._bench):
            bench = bench.model_copy(update={"settings": {"source": {"kind": kind}}})
        return replace(
            setup,
            experiment=self._with_facts(setup.experiment),
            bench=bench,
            caveats=list(dict.fromkeys(map(storable, caveats))),
            input_phases=self._described.input_phases,
        ), counts

    def _with_facts(self, experiment: Experiment) -> Experiment:
        """`experiment` with this run's visibility and metadata, wherever it states none."""
        changes: dict[str, Any] = {"metadata": None}
        if kind_of(experiment).whole_chip and experiment.visibility is None:
            changes["visibility"] = self._described.visibility
        carried = with_metadata(experiment.model_copy(update=changes), self._described.metadata)
        return with_metadata(carried, experiment.metadata)

    def _caveats(self, has_every_configuration: bool) -> list[str]:
        described = self._described
        caveats = list(described.caveats)
        if described.kind == "simulated":
            caveats.append(SIMULATED_IMPORT)
        if described.bench.calibration is not None:
            caveats.append(_WITHOUT_CALIBRATION)
        # An import that lacks a configuration says by itself that it is unfinished.
        if described.completed < described.total and has_every_configuration:
            caveats.append(
                f"The exported run was unfinished: {described.completed} of {described.total} "
                "stored."
            )
        return caveats

    def _table(self, name: str, schedule: Schedule) -> Table | None:
        table = self._exported.table(name)
        if table is not None and schedule.kind.import_only:
            take_unitaries_as_settings(table)
        return table

    def _has(self, counts: list[Measurement], schedule: Schedule) -> bool:
        """Whether each of `counts` is just what this run counted in that configuration."""
        if (table := self._table("counts", schedule)) is None:
            return False
        try:
            own = read_counts(table, schedule)
        except InputError:
            # It has another schedule.
            return False
        return all(_nonzero(m.counts) == _nonzero(own.get(m.configuration, {})) for m in counts)

    def _with_clicks(self, counts: list[Measurement], schedule: Schedule) -> list[Measurement]:
        """`counts` with this run's click patterns and delayed window, unless they have theirs."""

        def read(name: str) -> Mapping[int, Patterns]:
            table = self._table(name, schedule)
            return {} if table is None else read_patterns(table, schedule, self.buckets)

        patterns, accidentals = read("patterns"), read("accidentals")
        return [
            replace(
                m,
                patterns=m.patterns or patterns.get(m.configuration),
                accidentals=m.accidentals or accidentals.get(m.configuration),
            )
            for m in counts
        ]

    def _with_exposures(self, counts: list[Measurement], schedule: Schedule) -> list[Measurement]:
        """`counts` with their counting times, if the schedule's result has rates."""
        seconds = self._described.exposure_s or []
        if not schedule.kind.whole_chip or len(seconds) != len(schedule):
            return counts
        return [replace(m, exposure_s=seconds[m.configuration] or None) for m in counts]


def _nonzero(histogram: Mapping[tuple[int, ...], int]) -> dict[tuple[int, ...], int]:
    return {outcome: count for outcome, count in histogram.items() if count}
