"""The S-Fifteen TDC1, with two click detectors on each bucket: inputs 1, 2 on A and 3, 4 on B."""

import re
import time
from collections.abc import Iterator

import numpy as np

from drivers.device import Array
from labctl.physics import fock
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable
from sim_backend.source import Source, SourceConfig
from sim_backend.statistics import bucket_effects

EFFICIENCY = (0.85, 0.7)
DARK_RATE_HZ = 500.0
CABLES_PS = (0, 6000, 14000, 4000)
PULSE_RATE_HZ = 200_000

_TICKS_PER_S = 500_000_000
_HALF_WRAP = 1 << 26
_PIECE_S = 0.02


class Tdc1Emulator(Emulator):
    """Follows each photon to its detector. Its counter runs freely from gate to gate."""

    separators = rb"[\r\n;]"

    def __init__(self, table: OpticalTable) -> None:
        self.table = table
        self._source = Source(SourceConfig(), table.setup)
        self._arrivals = fock.photon_modes(3, self._source.photons)
        self._rng = np.random.default_rng([8, table.seed])
        self._gate_ms, self._mode = 1000, 0

    def answer(self, command: bytes) -> Iterator[bytes]:
        word = command.decode("latin-1").lower()
        replies = {"*idn?": "S-Fifteen TDC1 EMULATED", "mode?": self._mode, "time?": self._gate_ms}
        if word in replies:
            yield f"{replies[word]}\r\n".encode()
        elif found := re.fullmatch(r"time (\d{1,5})", word):
            self._gate_ms = int(found[1])
        elif word == "counts?" and self._mode == 3:
            yield from self._gate(self._gate_ms / 1000)
        else:
            self._mode = {"singles": 0, "pairs": 1, "timestamp": 3}.get(word, self._mode)

    def _gate(self, seconds: float) -> Iterator[bytes]:
        started = time.monotonic()
        edges = np.linspace(0, seconds, 1 + int(np.ceil(seconds / _PIECE_S)))
        ticks = int(started * _TICKS_PER_S) + (edges * _TICKS_PER_S).astype(np.int64)
        for start, end, due in zip(ticks, ticks[1:], edges[1:], strict=False):
            words = self._words(start, end)
            time.sleep(max(started + due - time.monotonic(), 0))
            yield words.astype("<u4").tobytes()

    def _words(self, start: int, end: int) -> Array:
        rng, period = self._rng, _TICKS_PER_S // PULSE_RATE_HZ
        effects = bucket_effects(self.table.photon_transfer(), self.table.setup.wiring.buckets)
        chances = self._source.arrivals(effects[None])[0]
        pulses = np.arange(start + period // 2, end - period // 4, period)
        bucket = self._arrivals[rng.choice(len(chances), len(pulses), p=chances / chances.sum())]
        pulse, photon = np.nonzero(rng.random(bucket.shape) < np.array([*EFFICIENCY, 0])[bucket])
        inputs = 2 * bucket[pulse, photon] + rng.integers(2, size=len(pulse))
        ticks = pulses[pulse] + np.array(CABLES_PS)[inputs] // 2000
        darks = rng.poisson(2 * DARK_RATE_HZ * (end - start) / _TICKS_PER_S)
        ticks = np.concatenate([ticks, rng.integers(start, end, darks)])
        inputs = np.concatenate([inputs, rng.integers(4, size=darks)])
        times, word = np.unique(ticks, return_inverse=True)
        bits = np.zeros(len(times), dtype=np.int64)
        np.bitwise_or.at(bits, word, 1 << inputs)
        # Dummy words mark each half wrap, and carry input bits that mean nothing.
        dummies = np.arange(-(-start // _HALF_WRAP) * _HALF_WRAP, end, _HALF_WRAP)
        words = np.concatenate([times << 5 | bits, dummies << 5 | 0x11])
        return np.asarray(np.sort(words) & 0xFFFFFFFF)
