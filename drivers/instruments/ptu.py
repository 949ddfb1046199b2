"""PicoQuant PTU recordings, in T2 or T3 mode."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
# PicoQuant's code for this type of record, in which the sync is an ordinary channel.
_PICOHARP_300_T2 = 0x00010203
# The time was over, the user stopped it, the reason is unknown, or the file was converted.
_CLEAN_STOPS = (0, 1, -1, -3)
# A bit of the header's TTResult_MDescWarningFlags.
_EVENTS_DROPPED = 0x80
# A resolution outside 10 fs to 0.1 s means a damaged header.
_SHORTEST_TICK_PS, _LONGEST_TICK_PS = 0.01, 1e11


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import ptufile
    except ImportError as error:
        raise ConfigError("PTU files need labctl's extra `picoquant`") from error
    try:
        if path.stat().st_size > MAX_GB * 2**30:
            raise ValueError(f"it is past the limit of {MAX_GB} GB")
        with ptufile.PtuFile(path) as recording:
            yield recording
    except Exception as error:
        # ptufile meets a damaged header with errors of every kind.
        raise ConfigError(f"{path}: not a usable PTU recording: {error}") from error


def sync_period_ps(path: Path) -> float | None:
    """The sync period of a T3 recording, which holds only the sync before each click, or None."""
    with _opened(path) as recording:
        return _tick_ps(recording.global_resolution) if recording.is_t3 else None


def read_tags(path: Path) -> Iterator[tuple[Array, Array]]:
    """Chunks of (times in ps, channels). Inputs count from 0; a separate sync input is -1."""
    with _opened(path) as recording:
        records, wrapped = _whole_records(recording, path), 0
        if recording.is_t3:
            yield np.zeros(1, dtype=np.int64), np.full(1, SYNC_CHANNEL)
        for start in range(0, records, CHUNK_RECORDS):
            count = min(CHUNK_RECORDS, records - start)
            raw = np.fromfile(path, "<u4", count, offset=recording.record_offset + 4 * start)
            # A last record at time 0 reads out the wraps that this chunk has added.
            decoded = recording.decode_records(np.append(raw, np.uint32(0)))
            ticks = decoded["time"].astype(np.int64) + wrapped
            wrapped = int(ticks[-1])
            is_tag = decoded["channel"][:-1] >= 0
            times = _in_ps(ticks[:-1][is_tag], recording.global_resolution)
            tags = decoded[:-1][is_tag]
            channels = tags["channel"].astype(np.int16)
            if recording.is_t3:
                clicks = times + _in_ps(tags["dtime"], recording.tcspc_resolution)
                times = np.column_stack([times, clicks]).ravel()
                channels = np.column_stack([np.full_like(channels, SYNC_CHANNEL), channels]).ravel()
            elif recording.record_type != _PICOHARP_300_T2:
                # ptufile reports both the sync input and the first detector as channel 0.
                # The top seven bits of a sync record are the special flag and six zeros.
                channels[raw[is_tag] >> 25 == 0x40] = SYNC_CHANNEL
            yield times, channels


def _whole_records(recording: Any, path: Path) -> int:
    """The number of records, if none has been lost."""
    if (reason := recording.tags.get("TTResult_StopReason", 0)) not in _CLEAN_STOPS:
        raise ValueError(f"it stopped on an overflow or an error (stop reason {reason})")
    if recording.tags.get("TTResult_MDescWarningFlags", 0) & _EVENTS_DROPPED:
        raise ValueError("its header says that events were dropped, so its counts are too low")
    records = int(path.stat().st_size - recording.record_offset) // 4
    if records < recording.number_records:
        raise ValueError("the file is cut short")
    if records > recording.number_records:
        log.warning(
            "%s holds %d records, but its header counts %d. All of them are read",
            *(path, records, recording.number_records),
        )
    return records


def _tick_ps(resolution_s: float) -> float:
    if not _SHORTEST_TICK_PS <= resolution_s * 1e12 <= _LONGEST_TICK_PS:
        raise ValueError(f"its resolution of {resolution_s:g} s makes no sense")
    return resolution_s * 1e12


def _in_ps(ticks: Array, resolution_s: float) -> Array:
    tick_ps = _tick_ps(resolution_s)
    if ticks.max(initial=0) * tick_ps > 2**62:
        raise ValueError("its times are too large")
    if abs(tick_ps - round(tick_ps)) < 1e-9:
        return np.asarray(ticks.astype(np.int64) * round(tick_ps))
    return np.asarray(np.rint(ticks * tick_ps).astype(np.int64))
