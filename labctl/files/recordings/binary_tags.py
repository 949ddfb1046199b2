"""The binary files of time tags that qutools' and S-Fifteen's software writes.

Each is a series of little-endian records of one size. Only qutools' files begin with a mark, and
even that does not tell the unit of time. So the rules file names what the bytes leave open.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from drivers.instruments import tdc1
from drivers.instruments.ptu import MAX_GB
from drivers.interfaces.device import Array
from labctl.errors import InputError
from labctl.files.recordings.tag_stream import LONGEST_PS, SLACK_PS, Recording, in_order

Format = Literal["qutag", "qutag-compressed", "tdc1", "tdc2", "tdc2-legacy"]

QUTAG_MARK = b"\x87\xb3\x91\xfa"
# Records are read a few MB at a time, so that the memory does not grow with the file.
CHUNK_RECORDS = 1 << 19

_RECORDS: dict[Format, np.dtype[np.generic]] = {
    "qutag": np.dtype([("time", "<i8"), ("channel", "<u2")]),
    "qutag-compressed": np.dtype([("low", "<u4"), ("high", "u1")]),
    "tdc1": np.dtype("<u4"),
    "tdc2": np.dtype([("low", "<u4"), ("high", "<u4")]),
    "tdc2-legacy": np.dtype([("high", "<u4"), ("low", "<u4")]),
}
_QUTAG_HEADER_BYTES = 40
# The start input and up to 32 stop inputs. The markers and a millisecond tick come from 100 on.
_QUTAG_INPUTS, _QUTAG_MARKERS = range(33), range(100, 109)
_TDC2_TICK_PS = 1000 / 256


def read_binary_tags(
    path: Path, name: Format, tick_ps: float | None, longest_pulse_ps: int
) -> Recording:
    """The tags in a file of the format `name`. Its records are checked as they are read.

    Args:
        path: The file.
        name: Its format.
        tick_ps: The unit of its times. qutools' formats need it, and S-Fifteen's have their own.
        longest_pulse_ps: As for the driver of a TDC1.
    """
    records = _Records(path, name)
    if name in ("qutag", "qutag-compressed"):
        if tick_ps is None:
            raise InputError(
                f"{path}: qutools' files do not state their unit of time. Give tick_ps in the "
                "rules file: 1 for a quTAG, and its time base of about 81 for a quTAU"
            )
        decode = _qutag if name == "qutag" else _qutag_compressed
        return Recording([in_order(path, decode(records, tick_ps))], tick_ps)
    own_tick_ps = tdc1.TICK_PS if name == "tdc1" else _TDC2_TICK_PS
    if tick_ps is not None and not math.isclose(tick_ps, own_tick_ps, rel_tol=1e-3):
        raise InputError(
            f"{path}: the format {name} counts {own_tick_ps:g} ps, but the rules say "
            f"tick_ps = {tick_ps:g}"
        )
    chunks = _tdc1(records, longest_pulse_ps) if name == "tdc1" else _tdc2(records)
    return Recording([in_order(path, chunks)], own_tick_ps)


class _Records:
    """A file's records in chunks, and errors that name the record at fault."""

    def __init__(self, path: Path, name: Format) -> None:
        self._path, self._name, self._type = path, name, _RECORDS[name]
        with path.open("rb") as file:
            has_header = file.read(len(QUTAG_MARK)) == QUTAG_MARK
        if has_header and not name.startswith("qutag"):
            raise InputError(f'{path}: this is a file of qutools, but the rules say "{name}"')
        self._offset = _QUTAG_HEADER_BYTES if has_header else 0
        size = path.stat().st_size
        if size > MAX_GB * 2**30:
            raise InputError(f"{path}: the file is past the limit of {MAX_GB} GB")
        self._count, spare = divmod(size - self._offset, self._type.itemsize)
        if self._count < 1:
            raise InputError(f"{path}: the file holds no record")
        if spare:
            raise InputError(
                f"{path}: it ends in the middle of a record of {self._type.itemsize} bytes. "
                f"{self._doubt()} If it was only cut short, remove its last {spare} bytes"
            )
        self._start = 0

    def __iter__(self) -> Iterator[Array]:
        for start in range(0, self._count, CHUNK_RECORDS):
            self._start = start
            count = min(CHUNK_RECORDS, self._count - start)
            offset = self._offset + start * self._type.itemsize
            yield np.fromfile(self._path, self._type, count, offset=offset)

    def refuse(self, is_wrong: Array, cause: str) -> None:
        """Raise at the first record of the current chunk that `is_wrong`."""
        for record in np.flatnonzero(is_wrong)[:1]:
            place = f"{self._path}, record {self._start + record + 1:,}"
            raise InputError(f"{place}: {cause}. {self._doubt()}")

    def _doubt(self) -> str:
        others = [name for name in _RECORDS if name != self._name and name[:3] == self._name[:3]]
        listed = " or ".join(f'"{name}"' for name in others)
        return f'The file is damaged, or its format is not "{self._name}" but perhaps {listed}.'


class _Clock:
    """Turns the readings of a counter of `bits` bits into ps since its first reading.

    A step back by up to `back_ticks` is a tag out of order. A longer one is a wrap of the counter.
    """

    def __init__(self, records: _Records, bits: int, tick_ps: float, back_ticks: int) -> None:
        self._records, self._tick_ps = records, tick_ps
        self._mask, self._back_ticks = 2**bits - 1, back_ticks
        self._last_reading: int | None = None
        self._ticks = 0

    def steps(self, readings: Array) -> Array:
        """The ticks from each reading's predecessor to it."""
        before = readings[0] if self._last_reading is None else self._last_reading
        self._last_reading = int(readings[-1])
        steps = np.diff(readings, prepend=before)
        return np.asarray(((steps + self._back_ticks) & self._mask) - self._back_ticks)

    def times_ps(self, readings: Array, is_tag: Array) -> Array:
        """The time of each tag among a chunk's records. The others' readings are not trusted."""
        if not is_tag.any():
            return np.empty(0, dtype=np.int64)
        steps = np.zeros(len(readings), dtype=np.int64)
        steps[is_tag] = self.steps(readings[is_tag])
        # In floating point first, where a sum of nonsense cannot overflow.
        rough_ps = (self._ticks + np.cumsum(steps, dtype=float)) * self._tick_ps
        self._records.refuse(np.abs(rough_ps) >= LONGEST_PS, "its time is past 20 hours")
        is_back = steps * self._tick_ps < -SLACK_PS
        self._records.refuse(is_back, "its time goes back, or on by over half its counter's range")
        ticks = self._ticks + np.cumsum(steps[is_tag])
        self._ticks = int(ticks[-1])
        whole_ps, fraction_ps = divmod(self._tick_ps, 1)
        return np.asarray(ticks * int(whole_ps) + np.rint(ticks * fraction_ps).astype(np.int64))


def _qutag(records: _Records, tick_ps: float) -> Iterator[tuple[Array, Array]]:
    """8 bytes of time and 2 of channel. Markers and the millisecond tick are no tags."""
    clock = _Clock(records, 62, tick_ps, back_ticks=2**61)
    for chunk in records:
        channels = chunk["channel"]
        is_tag = np.isin(channels, _QUTAG_INPUTS)
        records.refuse(~is_tag & ~np.isin(channels, _QUTAG_MARKERS), "no input has its channel")
        records.refuse(np.abs(chunk["time"] >> 60) > 1, "no tagger runs for as long as its time")
        yield clock.times_ps(chunk["time"], is_tag), channels[is_tag].astype(np.int16)


def _qutag_compressed(records: _Records, tick_ps: float) -> Iterator[tuple[Array, Array]]:
    """37 bits of time, and above them 3 of channel.

    Nothing marks a wrap, so a pause of over half a wrap cannot be told from a step back.
    """
    clock = _Clock(records, 37, tick_ps, back_ticks=2**36)
    for chunk in records:
        readings = (chunk["high"] & 0x1F).astype(np.int64) << 32 | chunk["low"]
        channels = (chunk["high"] >> 5).astype(np.int16)
        yield clock.times_ps(readings, np.ones(len(chunk), dtype=bool)), channels


def _tdc1(records: _Records, longest_pulse_ps: int) -> Iterator[tuple[Array, Array]]:
    """The stream that the driver reads, saved as it came."""
    clock = _Clock(records, 27, tdc1.TICK_PS, back_ticks=0)
    decoder = tdc1.StreamDecoder(math.inf, longest_pulse_ps)
    first_ps = None
    for words in records:
        records.refuse(words & 0x1F == 0, "it has neither an input nor the dummy flag")
        # Dummy words come twice in each wrap, so a step of much over half a wrap is one back.
        steps = clock.steps((words >> 5).astype(np.int64))
        records.refuse(steps > 0.75 * tdc1.WRAP_TICKS, "its time goes back")
        if first_ps is None:
            first_ps = int(words[0] >> 5) * tdc1.TICK_PS
        times_ps, channels = decoder.decode(words.tobytes())
        yield times_ps - first_ps, channels


def _tdc2(records: _Records) -> Iterator[tuple[Array, Array]]:
    """From the top: 54 bits of time, 5 others, the dummy flag, and inputs 4 to 1.

    One record may have several inputs. The legacy format has the two halves swapped.
    """
    clock = _Clock(records, 54, _TDC2_TICK_PS, back_ticks=2**53)
    for chunk in records:
        readings = chunk["high"].astype(np.int64) << 22 | chunk["low"] >> 10
        inputs = (chunk["low"] & 0xF).astype(np.uint8)
        is_dummy = chunk["low"] & tdc1.DUMMY > 0
        records.refuse(~is_dummy & (inputs == 0), "it has neither an input nor the dummy flag")
        times_ps = clock.times_ps(readings, ~is_dummy)
        bits = np.unpackbits(inputs[~is_dummy, None], axis=1, count=4, bitorder="little")
        record, bit = np.nonzero(bits)
        yield times_ps[record], bit + 1
