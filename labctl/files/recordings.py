"""Importing a run that was saved as one recording of time tags for each configuration."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from pydantic import Field

from drivers import ConfigError, Counts, SpoiledExposure
from drivers.instruments import ptu
from drivers.interfaces.detector import counts_of
from drivers.interfaces.device import Array
from drivers.tags.checks import Remark, channel_remarks, timing_remarks
from drivers.tags.detector import InputRate, joined, rates_of
from drivers.tags.pulses import counter_for
from drivers.tags.rules import TagRules
from labctl.errors import InputError
from labctl.files.counts import configurations_of
from labctl.files.settings import Document
from labctl.files.tag_tables import SLACK_PS, read_tag_table
from labctl.formats.table import Table
from labctl.schedules import Schedule

# Pieces of a recording, each as (times in ps, channels).
Chunks = Iterable[tuple[Array, Array]]

# Tags kept from all files together, to check the timing. More would cost memory and time; fewer
# would make the histograms of delays noisier.
_SAMPLE_TAGS = 1_000_000
# A gap of 0.1 s between the files' samples, so that no coincidence spans two files.
_BETWEEN_SAMPLES_PS = 10**11


class RecordingRules(TagRules):
    """The contents of a rules file: `TagRules`, and two more keys for plain tables of tags.

    `tick_ps` is the unit of a table's times. `sync_rate_hz` is the laser's repetition rate, for a
    table that holds only the sync tags next to a click.
    """

    tick_ps: float | None = Field(default=None, ge=1e-3, le=1e12)
    sync_rate_hz: float | None = Field(default=None, ge=10, le=1e10)


def load_rules(path: Path) -> RecordingRules:
    """The channels, window and delays in a TOML file."""
    document = Document.read(path)
    return document.check(RecordingRules, document.tables)


class Recordings:
    """Counts the events in recordings, and samples the start of each to check the `rules`.

    The sample is shared among that many `files`. `decimal` is the decimal mark of text tables.
    """

    def __init__(self, rules: RecordingRules, files: int = 1, decimal: str | None = None) -> None:
        self._rules = rules
        self._decimal = decimal
        self._sample_size = _SAMPLE_TAGS // files
        self._samples: list[tuple[Array, Array]] = []
        self._tags: Counter[int] = Counter()
        self._seconds = 0.0
        self._period_ps: float | None = None

    def count(self, path: Path) -> Counts:
        """The events of one whole recording."""
        chunks, period_ps = self._open(path)
        counter = counter_for(self._rules, period_ps)
        last_ps = None
        try:
            for times, channels in chunks:
                if last_ps is None:
                    self._keep_sample(times, channels)
                counter.feed(times, channels)
                numbers, tags = np.unique(channels, return_counts=True)
                self._tags.update(dict(zip(numbers.tolist(), tags.tolist(), strict=True)))
                last_ps = int(times[-1])
            patterns = counter.finish()
        except SpoiledExposure as error:
            raise ConfigError(f"{path}: {error}") from error
        seconds = 1e-12 * (last_ps or 0)
        self._seconds += seconds
        self._period_ps = period_ps or self._period_ps
        return counts_of(patterns, self._rules.describe_buckets(), seconds, counter.accidentals)

    def _open(self, path: Path) -> tuple[Chunks, float | None]:
        """The tags in order, and the laser's period if they hold the sync only next to a click."""
        rules = self._rules
        if _is_ptu(path):
            period_ps = ptu.sync_period_ps(path)
            slack_ps = SLACK_PS + round(period_ps or 0)
            return _in_order(path, ptu.read_tags(path), slack_ps), period_ps
        tags = read_tag_table(path, rules.tick_ps, rules.window_ps, self._decimal)
        return [tags], 1e12 / rules.sync_rate_hz if rules.sync_rate_hz else None

    def _keep_sample(self, times_ps: Array, channels: Array) -> None:
        start_ps = self._samples[-1][0][-1] + _BETWEEN_SAMPLES_PS if self._samples else 0
        kept = slice(self._sample_size)
        self._samples.append((times_ps[kept] - times_ps[0] + start_ps, channels[kept].copy()))

    def remarks(self) -> list[Remark]:
        """Signs, in the recordings so far, that the rules have wrong channels or timing."""
        if not self._samples:
            return []
        first = rates_of(*self._samples[0], seconds=1.0)
        rates = {c: InputRate(n / max(self._seconds, 1e-12), False) for c, n in self._tags.items()}
        rates |= {channel: rate for channel, rate in first.items() if rate.is_clock}
        sync = self._rules.sync_channel if self._rules.sync_rate_hz else ptu.SYNC_CHANNEL
        if self._period_ps is not None and sync in rates:
            rates[sync] = InputRate(1e12 / self._period_ps, is_clock=True)
        found = channel_remarks(rates, self._rules)
        if any(remark.is_mistake for remark in found):
            return found
        return found + timing_remarks(*joined(self._samples), self._rules, self._period_ps)


def _is_ptu(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".ptu" or file.read(8).startswith(ptu.SIGNATURE)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _in_order(path: Path, chunks: Chunks, slack_ps: int) -> Iterator[tuple[Array, Array]]:
    """The tags of `chunks`, sorted. None may come more than `slack_ps` late."""
    held = joined([])
    for chunk in chunks:
        times, channels = joined([held, chunk])
        if not len(times):
            continue
        latest = np.maximum.accumulate(times)
        for late in np.flatnonzero(latest - times > slack_ps)[:1]:
            raise ConfigError(
                f"{path}: the tag on channel {channels[late]} at {1e-12 * times[late]:.9f} s comes "
                f"{latest[late] - times[late]:,} ps out of order, so the file is damaged there"
            )
        order = np.argsort(times, kind="stable")
        ready, rest = np.split(order, [np.searchsorted(times[order], latest[-1] - slack_ps)])
        held = times[rest], channels[rest]
        if len(ready):
            yield times[ready], channels[ready]
    if len(held[0]):
        yield held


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
