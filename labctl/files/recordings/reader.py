"""Importing a run that was saved as one recording of time tags for each configuration."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

import numpy as np
from pydantic import Field

from drivers import ConfigError, Counts, SpoiledExposure
from drivers.instruments import ptu, tdc1
from drivers.interfaces.detector import counts_of
from drivers.interfaces.device import Array
from drivers.tags.checks import Remark, channel_remarks, timing_remarks
from drivers.tags.detector import InputRate, joined, rates_of
from drivers.tags.rise_time_checks import rise_time_remarks
from drivers.tags.rules import TagRules
from labctl.errors import InputError
from labctl.files.counts import configurations_of
from labctl.files.recordings.binary_tags import QUTAG_MARK, Format, read_binary_tags
from labctl.files.recordings.click_ledger import AuditedCounter, Ledger
from labctl.files.recordings.click_remarks import Finding, findings_of, remarks_of
from labctl.files.recordings.tag_stream import SLACK_PS, Chunks, Recording, in_order
from labctl.files.recordings.tag_tables import read_tag_table
from labctl.files.settings import Document
from labctl.formats import packed
from labctl.formats.table import Table
from labctl.formats.text import is_binary
from labctl.schedules import Schedule

log = logging.getLogger(__name__)

# Tags kept from all files together, to check the timing. More would cost memory and time; fewer
# would make the histograms of delays noisier.
_SAMPLE_TAGS = 1_000_000
# A gap of 0.1 s between the files' samples, so that no coincidence spans two files.
_BETWEEN_SAMPLES_PS = 10**11
# A run may have a thousand files with the same fault, and every report repeats its caveats.
_MOST_REMARKS = 10
# Enough of a file to tell its format.
_START_BYTES = 4096
# How the binary files begin that hold a table: workbooks and archives, NumPy's and MATLAB's.
_TABLE_MARKS = (packed.ZIP_MARK, packed.GZIP_MARK, b"\x93NUMPY", b"MATLAB")


class RecordingRules(TagRules):
    """A rules file says how recorded time tags become events, and what the recordings do not state.

    Attributes:
        format: The recordings' binary format, if the files have no mark by which to recognise it.
        tick_ps: The unit of the recorded times, if the files do not state it.
        sync_rate_hz: The laser's repetition rate, to five digits or more. Give it if the time
            tagger kept only the sync tags next to a click. A T3 recording has it in its header.
        longest_pulse_ps: For the format "tdc1": an input that is still high this soon after its
            last word is not a new click.
    """

    format: Format | None = None
    tick_ps: float | None = Field(default=None, ge=1e-3, le=1e12)
    sync_rate_hz: float | None = Field(default=None, ge=10, le=1e10)
    longest_pulse_ps: int = Field(default=tdc1.LONGEST_PULSE_PS, ge=0, le=10**7)


def load_rules(path: Path) -> RecordingRules:
    """The channels, window and delays in a TOML file."""
    document = Document.read(path)
    return document.check(RecordingRules, document.tables)


def open_recording(path: Path, rules: RecordingRules, decimal: str | None = None) -> Recording:
    """The tags in a file of any format. `decimal` is the decimal mark of a text table."""
    try:
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if path.suffix.lower() == ".ptu" or start.startswith(ptu.SIGNATURE):
        header = ptu.read_header(path)
        slack_ps = SLACK_PS + round(header.sync_period_ps or 0)
        tags = in_order(path, ptu.read_tags(header), slack_ps)
        return Recording([tags], header.resolution_ps, header.sync_period_ps)
    if rules.format or start.startswith(QUTAG_MARK):
        name = rules.format or "qutag"
        return read_binary_tags(path, name, rules.tick_ps, rules.longest_pulse_ps)
    try:
        return read_tag_table(path, rules.tick_ps, rules.window_ps, decimal)
    except InputError as error:
        if start.startswith(_TABLE_MARKS) or not is_binary(start):
            raise
        raise InputError(
            f"{path}: this binary file does not say its format. Name it in the rules file: "
            'format = "tdc1", "tdc2" or "tdc2-legacy" for S-Fifteen, or "qutag" for qutools\' raw '
            "format. Save any other as a table of time and channel"
        ) from error


class Recordings:
    """Counts the events in recordings, and samples the start of each to check the `rules`.

    The sample is shared among that many `files`. `decimal` is the decimal mark of text tables.
    `ledgers` says where each recording's clicks went.
    """

    def __init__(self, rules: RecordingRules, files: int = 1, decimal: str | None = None) -> None:
        self._rules = rules
        self._decimal = decimal
        self._sample_size = _SAMPLE_TAGS // files
        self._samples: list[tuple[Array, Array]] = []
        self._tags: Counter[int] = Counter()
        self._seconds = 0.0
        self._period_ps: float | None = None
        self._findings: list[Finding] = []
        self._remarks: list[Remark] = []
        self._names_by_digest: dict[bytes, str] = {}
        self.ledgers: dict[Path, Ledger] = {}

    def count(self, path: Path) -> Counts:
        """The events of one whole recording."""
        rules = self._rules
        recording = open_recording(path, rules, self._decimal)
        period_ps = recording.sync_period_ps
        if period_ps is None and rules.sync_rate_hz:
            period_ps = 1e12 / rules.sync_rate_hz
        counter = AuditedCounter(rules, period_ps)
        first_chunk: list[tuple[Array, Array]] = []
        try:
            for stretch in recording.stretches:
                counter.count(self._watched(stretch, first_chunk))
        except SpoiledExposure as error:
            raise ConfigError(f"{path}: {error}") from error
        self.ledgers[path] = ledger = counter.ledger
        log.info("%s: %s", path, ledger)
        self._remarks += [*recording.remarks, *self._tick_remarks(recording.tick_ps)]
        for sample in first_chunk:
            self._keep_sample(*sample)
            self._note_copy(path.name, sample, ledger)
            self._findings += findings_of(path.name, ledger, sample, rules, period_ps)
        seconds = 1e-12 * ledger.span_ps
        self._seconds += seconds
        self._period_ps = period_ps or self._period_ps
        accidentals = dict(counter.accidentals) if rules.accidental_delay_ps else None
        return counts_of(counter.patterns, rules.describe_buckets(), seconds, accidentals)

    def _watched(
        self, stretch: Chunks, first_chunk: list[tuple[Array, Array]]
    ) -> Iterator[tuple[Array, Array]]:
        """Pass on the chunks and tally their channels. An empty `first_chunk` gets the first."""
        for times, channels in stretch:
            if not first_chunk:
                first_chunk.append((times[:_SAMPLE_TAGS], channels[:_SAMPLE_TAGS]))
            numbers, tags = np.unique(channels, return_counts=True)
            self._tags.update(dict(zip(numbers.tolist(), tags.tolist(), strict=True)))
            yield times, channels

    def _keep_sample(self, times_ps: Array, channels: Array) -> None:
        start_ps = self._samples[-1][0][-1] + _BETWEEN_SAMPLES_PS if self._samples else 0
        kept = slice(self._sample_size)
        self._samples.append((times_ps[kept] - times_ps[0] + start_ps, channels[kept].copy()))

    def _note_copy(self, name: str, sample: tuple[Array, Array], ledger: Ledger) -> None:
        """No two measurements give the same times, so equal files count their events twice."""
        numbers = np.concatenate([*sample, astuple(ledger)], dtype=np.int64)
        digest = hashlib.sha256(numbers.tobytes()).digest()
        if digest in self._names_by_digest and ledger.clicks:
            text = (
                f"{name} has the same tags as {self._names_by_digest[digest]}. Each configuration "
                "needs a recording of its own"
            )
            self._remarks.append(Remark(True, text))
        self._names_by_digest.setdefault(digest, name)

    def _tick_remarks(self, tick_ps: float) -> list[Remark]:
        """Simultaneous clicks may be a tick apart, and a trigger's window reaches half each way."""
        least_ps = round(tick_ps * (2 if self._rules.triggers else 1))
        if self._rules.window_ps >= least_ps:
            return []
        text = (
            f"the times come in steps of {tick_ps:g} ps, so the window misses clicks that are one "
            f"step apart. Write window_ps = {least_ps} or more"
        )
        return [Remark(True, text)]

    def remarks(self) -> list[Remark]:
        """What the recordings so far have lost, and signs of wrong channels or timing."""
        of_files = list(dict.fromkeys(self._remarks))
        of_files.sort(key=lambda remark: not remark.is_mistake)
        if more := of_files[_MOST_REMARKS:]:
            text = f"{len(more):,} more such remarks on single files are not shown"
            of_files[_MOST_REMARKS:] = [Remark(more[0].is_mistake, text)]
        return self._rule_remarks() + of_files + remarks_of(self._findings, self._rules)

    def _rule_remarks(self) -> list[Remark]:
        if not self._samples:
            return []
        first = rates_of(*self._samples[0], seconds=1.0)
        rates = {c: InputRate(n / max(self._seconds, 1e-12), False) for c, n in self._tags.items()}
        rates |= {channel: rate for channel, rate in first.items() if rate.is_clock}
        sync = self._rules.sync_channel if self._rules.sync_rate_hz else ptu.SYNC_CHANNEL
        if self._period_ps is not None and sync in rates:
            rates[sync] = InputRate(1e12 / self._period_ps, is_clock=True)
        found = channel_remarks(rates, self._rules)
        is_divided = any(finding.kind == "divided" for finding in self._findings)
        if is_divided or any(remark.is_mistake for remark in found):
            return found
        sample = joined(self._samples)
        found += timing_remarks(*sample, self._rules.as_click_detectors(), self._period_ps)
        return found + rise_time_remarks(*sample, self._rules, self._period_ps)


def read_recordings(
    table: Table, schedule: Schedule, rules: RecordingRules, decimal: str | None
) -> tuple[dict[int, Counts], list[Remark]]:
    """Count each configuration's recording. Return the counts, and any remarks on the rules.

    Args:
        table: Its column `file` names the recordings, relative to the table's folder.
        schedule: The configurations that the rows refer to.
        rules: How tags are grouped into events.
        decimal: The decimal mark, where text leaves it in doubt.
    """
    configurations = configurations_of(table, schedule)
    paths = [(table.path.parent / name.replace("\\", "/")).resolve() for name in table.text("file")]
    first_row: dict[int | Path, int] = {}
    for row, (configuration, path) in enumerate(zip(configurations, paths, strict=True)):
        if not path.is_file():
            raise table.error(row, f"there is no file {path}", "file")
        for key in (configuration, path):
            if first_row.setdefault(key, row) != row:
                raise table.error(row, f"duplicate of line {table.lines[first_row[key]]}")
    recordings = Recordings(rules, len(paths), decimal)
    counts = dict(zip(configurations, map(recordings.count, paths), strict=True))
    return counts, recordings.remarks()
