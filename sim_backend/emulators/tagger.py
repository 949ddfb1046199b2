"""A time tagger with a channel for each detector, and the driver for it.

No vendor's tagger with more than four inputs has an open protocol, so this one is labctl's own.
`*IDN?` is answered by a line. `GATE ms` is answered by frames, each a count and a CRC-32 as
little-endian uint32, and then that many tags: an int64 time in ps and an int16 channel. A frame
without tags ends the gate.
"""

import re
import struct
import time
import zlib
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from drivers import SerialConfig, SerialLink, SpoiledExposure, TagDetector, TagDetectorConfig
from drivers.instruments.linked import Linked
from drivers.interfaces.device import Array
from sim_backend.detectors.lab_config import LabConfig
from sim_backend.detectors.tag_stream import TAG, TagStream
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable

_IDENTITY = "labctl emulated tagger"
_HEADER = struct.Struct("<II")
# Tags are made in pieces this long. Shorter ones follow the chip more closely, and cost more CPU.
_PIECE_S = 0.02
# About 4 m of coaxial cable: more than a coincidence window, so the delays must be calibrated.
_LONGEST_CABLE_PS = 20_000


class TaggerEmulator(Emulator):
    """The `detectors` on the cables of their truth, or else on cables of random length."""

    def __init__(self, table: OpticalTable, detectors: LabConfig) -> None:
        self.table = table
        self._rng = np.random.default_rng([12, table.seed])
        self.cables_ps = self._rng.integers(
            _LONGEST_CABLE_PS, size=len(detectors.detector_channels)
        )
        if detectors.truth and detectors.truth.cables_ps:
            self.cables_ps = np.array(detectors.truth.cables_ps)
        self._stream = TagStream(detectors, table.setup, self.cables_ps)

    def answer(self, command: bytes) -> Iterator[bytes]:
        if command == b"*IDN?":
            yield f"{_IDENTITY}\n".encode()
        elif found := re.fullmatch(rb"GATE (\d{1,5})", command):
            yield from self._gate(int(found[1]) / 1000)

    def _gate(self, seconds: float) -> Iterator[bytes]:
        started = self.table.clock.now()
        phases = self._stream.source.fibre_phases(self._rng)
        edges = np.linspace(0, seconds, 1 + int(np.ceil(seconds / _PIECE_S)))
        for start, due in pairwise(edges.tolist()):
            law = self._stream.law(self.table.photon_transfer() * phases)
            tags = self._stream.tags(law, round(start * 1e12), round(due * 1e12), self._rng)
            self.table.clock.sleep_until(started + due)
            if data := tags.tobytes():
                yield _HEADER.pack(len(tags), zlib.crc32(data)) + data
        yield _HEADER.pack(0, 0)


class EmulatedTaggerConfig(SerialConfig, TagDetectorConfig):
    """The emulated time tagger of `labctl sim serve`, which speaks a protocol of labctl's own."""


class EmulatedTagger(Linked, TagDetector):
    """The driver of `TaggerEmulator`. Its tags are counted by the same code as a real tagger's."""

    config_model = EmulatedTaggerConfig
    config: EmulatedTaggerConfig
    link: SerialLink
    simulated = True

    def __init__(self, config: EmulatedTaggerConfig) -> None:
        super().__init__(config)
        self.link = SerialLink(config)
        self._unread = b""
        self._in_step = False

    def open(self) -> None:
        self.link.open()
        self._synchronise()

    def _synchronise(self) -> None:
        self.link.read_until_quiet(2 * _PIECE_S)
        self.identity = self.link.synchronise("*IDN?", _IDENTITY)
        self._unread = b""
        self._in_step = True

    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        if not self._in_step:
            self._synchronise()
        self._in_step = False
        self.link.send(f"GATE {round(seconds * 1000)}")
        deadline = time.monotonic() + seconds
        while True:
            count, checksum = _HEADER.unpack(self._read(_HEADER.size, deadline))
            data = self._read(count * TAG.itemsize, deadline)
            if zlib.crc32(data) != checksum:
                raise SpoiledExposure("a frame of time tags is corrupt")
            if not count:
                break
            tags = np.frombuffer(data, dtype=TAG)
            yield tags["time_ps"], tags["channel"]
        self._in_step = True

    def _read(self, size: int, gate_end: float) -> bytes:
        """The next `size` bytes. Silence counts towards the time-out only after `gate_end`."""
        heard = max(time.monotonic(), gate_end)
        while len(self._unread) < size:
            if more := self.link.read_bytes():
                self._unread += more
                heard = max(time.monotonic(), gate_end)
            elif time.monotonic() > heard + self.config.timeout_s:
                raise self.link.fault("the stream of time tags broke off")
        data, self._unread = self._unread[:size], self._unread[size:]
        return data
