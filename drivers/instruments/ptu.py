"""PicoQuant PTU recordings, in T2 or T3 mode.

ptufile reads the header. The records are decoded here, by the layouts that PicoQuant publishes,
because ptufile 2026.2.6 does three things that change counts. It gives the sync input the first
detector's number. It loses time at a T2 record of 128 or more overflows, which is a pause of 4 ms.
And it takes an undefined special record for another click on the last channel.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import ConfigError
from drivers.interfaces.device import Array

log = logging.getLogger(__name__)

SIGNATURE = b"PQTTTR"
# The separate sync input has no number of its own, and the other inputs count from 0.
SYNC_CHANNEL = -1
# Records are read 4 MB at a time, so that the memory does not grow with the file.
CHUNK_RECORDS = 1 << 20
# A guard against a file that would take hours to count. Memory sets no limit.
MAX_GB = 64
# The time was over, the user stopped it, the reason is unknown, or the file was converted.
_CLEAN_STOPS = (0, 1, -1, -3)
# The bits "events dropped" and "counts dropped" of the header's TTResult_MDescWarningFlags.
_EVENTS_DROPPED = 0x80 | 0x2000
# A resolution outside 10 fs to 0.1 s means a damaged header.
_SHORTEST_TICK_PS, _LONGEST_TICK_PS = 0.01, 1e11
# The header ends with a tag of this name and size.
_HEADER_END, _TAG_BYTES = b"Header_End", 48


class _Layout(NamedTuple):
    """A type of record. An overflow adds `wrap` ticks, times its time field if `counts_wraps`."""

    is_t3: bool
    is_picoharp_300: bool
    time_bits: int
    wrap: int
    counts_wraps: bool


# By PicoQuant's code. The last two lines are HydraHarp 2, TimeHarp 260 N and P, and MultiHarp.
_LAYOUTS = {
    0x00010203: _Layout(False, True, 28, 210_698_240, False),
    0x00010303: _Layout(True, True, 16, 2**16, False),
    0x00010204: _Layout(False, False, 25, 33_552_000, False),
    0x00010304: _Layout(True, False, 10, 2**10, False),
    **dict.fromkeys(
        (0x01010204, 0x10205, 0x10206, 0x10207), _Layout(False, False, 25, 2**25, True)
    ),
    **dict.fromkeys((0x01010304, 0x10305, 0x10306, 0x10307), _Layout(True, False, 10, 2**10, True)),
}


class _Fields(NamedTuple):
    """What each record is. `delays` is a T3 click's time since its sync, in steps."""

    channels: Array
    delays: Array
    is_tag: Array
    is_overflow: Array
    is_marker: Array


@dataclass(frozen=True)
class Header:
    """Where a recording's `records` start, and their units.

    The time field counts `tick_ps`, which in T3 mode is the sync's period. `resolution_ps` is the
    step of a click's time.
    """

    path: Path
    layout: _Layout
    offset: int
    records: int
    tick_ps: float
    resolution_ps: float

    @property
    def sync_period_ps(self) -> float | None:
        """The sync period of a T3 recording, which holds only the sync before a click, or None."""
        return self.tick_ps if self.layout.is_t3 else None


def read_header(path: Path) -> Header:
    """The header of a recording. One that has lost records is refused."""
    try:
        import ptufile
    except ImportError as error:
        raise ConfigError("PTU files need labctl's extra `picoquant`") from error
    with _blaming(path):
        if path.stat().st_size > MAX_GB * 2**30:
            raise ValueError(f"it is past the limit of {MAX_GB} GB")
        # Given a path, ptufile can leave a damaged file open, which locks it on Windows.
        with _without_log_of("ptufile"), path.open("rb") as file:
            recording = ptufile.PtuFile(file)
            tags, offset = recording.tags, int(recording.record_offset)
        _require_end_of_header(path, offset)
        kind = tags["TTResultFormat_TTTRRecType"]
        layout = _LAYOUTS.get(kind)
        if layout is None or layout.is_t3 != (tags["Measurement_Mode"] == 3):
            raise ValueError(f"its type of record, {kind:#010x}, is unknown or not of its mode")
        tick_ps = _tick_ps(tags["MeasDesc_GlobalResolution"])
        resolution_ps = _tick_ps(tags["MeasDesc_Resolution"]) if layout.is_t3 else tick_ps
        records = _whole_records(path, tags, offset)
        return Header(path, layout, offset, records, tick_ps, resolution_ps)


def read_tags(header: Header) -> Iterator[tuple[Array, Array]]:
    """Chunks of (times in ps, channels). Inputs count from 0; a separate sync input is -1.

    Overflows and markers are no tags. A T3 click comes with the sync before it.
    """
    layout = header.layout
    fields_of = _picoharp_fields if layout.is_picoharp_300 else _hydraharp_fields
    if layout.is_t3:
        yield np.zeros(1, dtype=np.int64), np.full(1, SYNC_CHANNEL)
    wraps_before = 0
    with _blaming(header.path):
        for start in range(0, header.records, CHUNK_RECORDS):
            count = min(CHUNK_RECORDS, header.records - start)
            raw = np.fromfile(header.path, "<u4", count, offset=header.offset + 4 * start)
            fields = fields_of(raw, layout.is_t3)
            is_defined = fields.is_tag | fields.is_overflow | fields.is_marker
            for record in np.flatnonzero(~is_defined)[:1]:
                raise ValueError(
                    f"record {start + record + 1:,} ({raw[record]:#010x}) is no click, overflow "
                    "or marker, so the file is damaged there"
                )
            ticks = (raw & (2**layout.time_bits - 1)).astype(np.int64)
            added = fields.is_overflow * (np.maximum(ticks, 1) if layout.counts_wraps else 1)
            wraps = wraps_before + np.cumsum(added)
            wraps_before = int(wraps[-1])
            if (wraps_before + 2) * layout.wrap * max(header.tick_ps, 1) > 2**62:
                raise ValueError("its times are too large")
            times = _in_ps((ticks + wraps * layout.wrap)[fields.is_tag], header.tick_ps)
            channels = fields.channels[fields.is_tag]
            if layout.is_t3:
                clicks = times + _in_ps(fields.delays[fields.is_tag], header.resolution_ps)
                times = np.column_stack([times, clicks]).ravel()
                channels = np.column_stack([np.full_like(channels, SYNC_CHANNEL), channels]).ravel()
            yield times, channels


def _picoharp_fields(raw: Array, is_t3: bool) -> _Fields:
    """From the top: 4 bits of channel, then 28 of time, or in T3 mode 12 of delay and 16 of time.

    Channel 15 is special: markers, or an overflow if no marker is set. T2 has the sync on channel
    0 and a router's inputs on 1 to 4. T3 has only those four, which are numbered from 0 here.
    """
    channels = (raw >> 28).astype(np.int16)
    delays = raw >> 16 & 0xFFF
    is_special = channels == 15
    has_markers = (delays if is_t3 else raw & 0xF) > 0
    first = 1 if is_t3 else 0
    is_tag = (channels >= first) & (channels <= 4)
    is_overflow = is_special & ~has_markers
    return _Fields(channels - first, delays, is_tag, is_overflow, is_special & has_markers)


def _hydraharp_fields(raw: Array, is_t3: bool) -> _Fields:
    """From the top: a special flag, 6 bits of channel, then 25 of time, or 15 of delay and 10.

    A special record is an overflow on channel 63, markers on 1 to 15, and in T2 the sync on 0.
    """
    channels = (raw >> 25 & 0x3F).astype(np.int16)
    is_special = raw >> 31 == 1
    is_sync = is_special & (channels == 0) & (not is_t3)
    is_overflow = is_special & (channels == 63)
    is_marker = is_special & (channels >= 1) & (channels <= 15)
    channels[is_sync] = SYNC_CHANNEL
    return _Fields(channels, raw >> 10 & 0x7FFF, ~is_special | is_sync, is_overflow, is_marker)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ConfigError(
            f"{path}: not a usable PTU recording: no {error} in its header"
        ) from error
    except Exception as error:
        # ptufile meets a damaged header with errors of every kind.
        raise ConfigError(f"{path}: not a usable PTU recording: {error}") from error


@contextmanager
def _without_log_of(library: str) -> Iterator[None]:
    """ptufile logs an error for each gap in a list of the header, such as the lasers' names.

    PicoQuant's own software leaves such gaps. What the counts depend on is checked in this module.
    """

    def drop(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger(library).addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger(library).removeFilter(drop)


def _require_end_of_header(path: Path, offset: int) -> None:
    """ptufile stops at a tag of an unknown type, and the rest would be taken for records."""
    with path.open("rb") as file:
        file.seek(max(offset - _TAG_BYTES, 0))
        if not file.read(_TAG_BYTES).startswith(_HEADER_END):
            raise ValueError(f"its header is damaged before byte {offset}")


def _whole_records(path: Path, tags: dict[str, Any], offset: int) -> int:
    """The number of records, if none has been lost."""
    if (reason := tags.get("TTResult_StopReason", 0)) not in _CLEAN_STOPS:
        raise ValueError(f"it stopped on an overflow or an error (stop reason {reason})")
    if tags.get("TTResult_MDescWarningFlags", 0) & _EVENTS_DROPPED:
        raise ValueError("its header says that events were dropped, so its counts are too low")
    records = (path.stat().st_size - offset) // 4
    stated = tags.get("TTResult_NumberOfRecords", 0)
    if records < stated:
        raise ValueError(f"the file is cut short, with {records:,} of its {stated:,} records")
    if records > stated:
        log.warning(
            "%s holds %d records, but its header counts %d. All of them are read",
            *(path, records, stated),
        )
    return records


def _tick_ps(resolution_s: float) -> float:
    if not _SHORTEST_TICK_PS <= resolution_s * 1e12 <= _LONGEST_TICK_PS:
        raise ValueError(f"its resolution of {resolution_s:g} s makes no sense")
    return resolution_s * 1e12


def _in_ps(ticks: Array, tick_ps: float) -> Array:
    if abs(tick_ps - round(tick_ps)) < 1e-9:
        return np.asarray(ticks.astype(np.int64) * round(tick_ps))
    return np.asarray(np.rint(ticks * tick_ps).astype(np.int64))
