"""PicoQuant PTU recordings in T2 mode."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drivers.detector import Counts, counts_of
from drivers.device import Array
from drivers.errors import ConfigError, SpoiledExposure
from drivers.tag_rules import TagRules
from drivers.tags import TagCounter

log = logging.getLogger(__name__)

SYNC_CHANNEL = -1
CHUNK_RECORDS = 1 << 20
_PICOHARP_300 = 0x00010203
_CLEAN_STOPS = (0, 1)


def read_tags(path: Path) -> Iterator[tuple[Array, Array]]:
    """Chunks of (times in ps, channels). Inputs count from 0; a separate sync input is -1."""
    try:
        import ptufile
    except ImportError as error:
        raise ConfigError("PTU files need labctl's extra `picoquant`") from error
    try:
        with ptufile.PtuFile(path) as recording:
            yield from _chunks(recording, path)
    except (OSError, ValueError, KeyError) as error:
        raise ConfigError(f"{path}: not a usable PTU recording: {error}") from error


def _chunks(recording: Any, path: Path) -> Iterator[tuple[Array, Array]]:
    if recording.is_t3:
        raise ValueError("it was taken in T3 mode, and T2 is needed")
    if (reason := recording.tags.get("TTResult_StopReason", 0)) not in _CLEAN_STOPS:
        raise ValueError(f"it stopped on an overflow or an error (stop reason {reason})")
    records = (path.stat().st_size - recording.record_offset) // 4
    if records < recording.number_records:
        raise ValueError("the file is cut short")
    if records > recording.number_records:
        log.warning(
            "%s holds %d records, but its header counts %d. All of them are read",
            *(path, records, recording.number_records),
        )
    tick_ps, wrapped = recording.global_resolution * 1e12, 0
    for start in range(0, records, CHUNK_RECORDS):
        count = min(CHUNK_RECORDS, records - start)
        raw = np.fromfile(path, "<u4", count, offset=recording.record_offset + 4 * start)
        # A last record at time 0 reads out the wraps that this chunk has added.
        decoded = recording.decode_records(np.append(raw, np.uint32(0)))
        ticks = decoded["time"].astype(np.int64) + wrapped
        wrapped, channels = int(ticks[-1]), decoded["channel"][:-1].astype(np.int16)
        is_tag = channels >= 0
        if recording.record_type != _PICOHARP_300:
            # ptufile reports both the sync input and the first detector as channel 0.
            channels[raw >> 25 == 0x40] = SYNC_CHANNEL
        whole = abs(tick_ps - round(tick_ps)) < 1e-9
        times = ticks * round(tick_ps) if whole else np.rint(ticks * tick_ps).astype(np.int64)
        yield times[:-1][is_tag], channels[is_tag]


def count_recording(path: Path, rules: TagRules) -> Counts:
    """The events of a whole recording."""
    counter, last_ps = TagCounter(rules), 0
    try:
        for times, channels in read_tags(path):
            counter.feed(times, channels)
            last_ps = int(times[-1]) if len(times) else last_ps
    except SpoiledExposure as error:
        raise ConfigError(f"{path}: {error}") from error
    patterns = counter.finish()
    return counts_of(patterns, rules.describe_buckets(), last_ps * 1e-12, counter.accidentals)
