"""The S-Fifteen TDC1, with two click detectors on each bucket: inputs 1, 2 on A and 3, 4 on B."""

import re
from collections.abc import Iterator

import numpy as np

from drivers.interfaces.device import Array
from labctl.physics import fock
from sim_backend.emulators.server import Emulator
from sim_backend.emulators.table import OpticalTable
from sim_backend.source.source import SimulatedSource, SourceConfig
from sim_backend.source.statistics import bucket_effects

# The efficiencies of buckets A and B differ, so that an analysis that ignores them is biased.
EFFICIENCY = (0.85, 0.7)
# The dark count rate of each bucket, which its two detectors share.
DARK_RATE_HZ = 500.0
# The delay of each input: whole ticks, and far enough apart to lose coincidences if uncorrected.
CABLES_PS = (0, 6000, 14000, 4000)
# A faster source would shorten exposures, but every pulse is simulated, in real time.
PULSE_RATE_HZ = 200_000

_MODES = {"singles": 0, "pairs": 1, "timestamp": 3}
# The pairs of inputs, counted from 0, whose coincidences the TDC1 reports.
_PAIRS = ((0, 2), (0, 3), (1, 2), (1, 3))
# The TDC1's time resolution.
_TICK_PS = 2000
_TICKS_PER_S = 10**12 // _TICK_PS
# A time stamp has 27 bits, so it wraps around after twice this many ticks.
_HALF_WRAP = 1 << 26
# Clicks are made in pieces this long. Shorter ones follow the chip more closely, and cost more CPU.
_PIECE_S = 0.02


class Tdc1Emulator(Emulator):
    """Simulates each pulse of the source. The time stamps keep running from gate to gate.

    Attributes:
        pulse_ps: How long a detector's pulse keeps its input high.
        edges: The number of leading edges that each input has had.
    """

    separators = rb"[\r\n;]"

    def __init__(self, table: OpticalTable) -> None:
        self.table = table
        self.pulse_ps = 20_000
        self.edges = np.zeros(4, dtype=int)
        self._source = SimulatedSource(SourceConfig(), table.setup)
        self._arrivals = fock.photon_modes(3, self._source.photons)
        self._rng = np.random.default_rng([8, table.seed])
        self._gate_ms = 1000
        self._mode = _MODES["singles"]
        self._level = "NIM"

    def answer(self, command: bytes) -> Iterator[bytes]:
        word = command.decode("latin-1").lower()
        replies = {
            "*idn?": "S-Fifteen TDC1 EMULATED",
            "mode?": self._mode,
            # The firmware prints the gate as a signed 16-bit number.
            "time?": (self._gate_ms + 2**15) % 2**16 - 2**15,
            "level?": self._level,
        }
        if word in replies:
            yield f"{replies[word]}\r\n".encode()
        elif found := re.fullmatch(r"time (\d{1,5})", word):
            self._gate_ms = int(found[1])
        elif re.fullmatch(r"ttl|nim|(pos|neg) -?[\d.]+", word):
            self._level = word.upper()
        elif word == "counts?" and self._mode == _MODES["timestamp"]:
            yield from (self._words(*piece) for piece in self._gate())
        elif word == "counts?":
            totals = np.sum([self._counts(clicks) for clicks, _ in self._gate()], axis=0)
            yield f"{' '.join(map(str, np.atleast_1d(totals)))}\r\n".encode()
        else:
            self._mode = _MODES.get(word, self._mode)

    def _gate(self) -> Iterator[tuple[list[Array], range]]:
        """As each piece of a gate ends, yield each input's leading edges and the piece's ticks."""
        started = self.table.clock.now()
        seconds = self._gate_ms / 1000
        bounds = np.linspace(0, seconds, 1 + int(np.ceil(seconds / _PIECE_S)))
        ticks = int(started * _TICKS_PER_S) + (bounds * _TICKS_PER_S).astype(np.int64)
        for start, end, due in zip(ticks, ticks[1:], bounds[1:], strict=False):
            clicks = self._clicks(start, end)
            self.edges += [len(own) for own in clicks]
            self.table.clock.sleep_until(started + due)
            yield clicks, range(start, end)

    def _clicks(self, start: int, end: int) -> list[Array]:
        """The ticks of each input's leading edges, from tick `start` to tick `end`.

        Monte Carlo: for each pulse, draw the bucket of each photon (A, B or lost). Keep the photon
        with that bucket's efficiency, and send it to either detector. Add Poisson dark counts.
        """
        rng = self._rng
        period = _TICKS_PER_S // PULSE_RATE_HZ
        effects = bucket_effects(self.table.photon_transfer(), self.table.setup.wiring.buckets)
        chances = self._source.arrivals(effects[None])[0]
        pulses = np.arange(start + period // 2, end - period // 4, period)
        bucket = self._arrivals[rng.choice(len(chances), len(pulses), p=chances / chances.sum())]
        pulse, photon = np.nonzero(rng.random(bucket.shape) < np.array([*EFFICIENCY, 0])[bucket])
        inputs = 2 * bucket[pulse, photon] + rng.integers(2, size=len(pulse))
        ticks = pulses[pulse] + np.array(CABLES_PS)[inputs] // _TICK_PS
        darks = rng.poisson(2 * DARK_RATE_HZ * (end - start) / _TICKS_PER_S)
        ticks = np.concatenate([ticks, rng.integers(start, end, darks)])
        inputs = np.concatenate([inputs, rng.integers(4, size=darks)])
        arrivals = [np.sort(ticks[inputs == i]) for i in range(4)]
        # A photon that comes while its detector's pulse lasts makes no edge.
        return [own[np.diff(own, prepend=-(2**40)) * _TICK_PS > self.pulse_ps] for own in arrivals]

    def _levels(self, clicks: list[Array], ticks: Array) -> Array:
        """The inputs that are high at each of `ticks`, as bit masks."""
        levels = np.zeros(len(ticks), dtype=np.int64)
        for bit, own in enumerate(clicks):
            latest = np.append(-(2**40), own)[np.searchsorted(own, ticks, side="right")]
            levels |= ((ticks - latest) * _TICK_PS < self.pulse_ps) << bit
        return levels

    def _words(self, clicks: list[Array], span: range) -> bytes:
        """A 32-bit word for each leading edge: tick << 5 | dummy << 4 | the inputs' levels."""
        ticks = np.unique(np.concatenate(clicks))
        # Dummy words mark each half wrap, and carry input bits that mean nothing.
        dummies = np.arange(-(-span.start // _HALF_WRAP) * _HALF_WRAP, span.stop, _HALF_WRAP)
        words = np.concatenate([ticks << 5 | self._levels(clicks, ticks), dummies << 5 | 0x11])
        return bytes((np.sort(words) & 0xFFFFFFFF).astype("<u4").tobytes())

    def _counts(self, clicks: list[Array]) -> list[int]:
        """The singles of each input, followed in "pairs" mode by the coincidences of `_PAIRS`."""
        counts = [len(own) for own in clicks]
        if self._mode != _MODES["pairs"]:
            return counts
        for first, second in _PAIRS:
            levels = self._levels(clicks, np.union1d(clicks[first], clicks[second]))
            counts.append(int(np.sum(levels >> first & levels >> second & 1)))
        return counts
