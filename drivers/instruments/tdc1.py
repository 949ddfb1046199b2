"""S-Fifteen TDC1 in timestamp mode."""

import re
import time
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from drivers.errors import ConfigError, SpoiledExposure
from drivers.instruments.linked import Linked
from drivers.interfaces.device import Array
from drivers.links.transport import SerialConfig, SerialLink
from drivers.tags.detector import TagDetector, TagDetectorConfig
from drivers.tags.rise_times import require_resolved

# A word of the stream has 32 bits: 27 of time in ticks of 2 ns, a dummy flag, and 4 input levels.
TICK_PS = 2000
WRAP_TICKS = 1 << 27  # 268 ms
DUMMY = 0x10  # The flag of a word that only marks the time.
# Too short a default counts a long pulse twice; too long a one misses a quick second click.
LONGEST_PULSE_PS = 50_000
_ID = r"[ -~]*TDC1[ -~]*"


class Tdc1Config(SerialConfig, TagDetectorConfig):
    """An S-Fifteen TDC1 time tagger, with the channels 1 to 4.

    Attributes:
        level: The standard of the detectors' pulses, or a trigger level in volts. A negative level
            is for negative pulses.
        longest_pulse_ps: The longest that a detector's pulse lasts. The TDC1 reports the level of
            every input at each edge, and an input that is still high within this time is not
            counted again. Too short a time counts a pulse twice, and too long a time misses a quick
            second click.
        quiet_s: The silence after which a gate's stream of tags is taken to have ended.
    """

    level: Literal["TTL", "NIM"] | float
    longest_pulse_ps: int = Field(default=LONGEST_PULSE_PS, ge=0, le=10**7)
    quiet_s: float = Field(default=0.05, gt=0, le=10)


class StreamDecoder:
    """Turns the bytes of one gate into tags.

    The stream has no checksum. It counts as corrupt if its times overrun the gate by more than 1 %
    and 2 ms, or if a word has neither an input nor the dummy flag.
    """

    def __init__(self, seconds: float, longest_pulse_ps: int = LONGEST_PULSE_PS) -> None:
        self._longest_pulse_ps = longest_pulse_ps
        self._last_levels, self._last_ps = 0, 0
        self._max_ticks = (seconds * 1.01 + 0.002) * 1e12 / TICK_PS
        self._partial_word = b""
        self._first: int | None = None
        self._ticks = 0

    def decode(self, data: bytes) -> tuple[Array, Array]:
        """The (times in ps, channels) of the words that `data` completes."""
        data = self._partial_word + data
        words = np.frombuffer(data, dtype="<u4", count=len(data) // 4)
        self._partial_word = data[words.nbytes :]
        ticks = (words >> 5).astype(np.int64)
        if len(words):
            if self._first is None:
                self._first = self._ticks = int(ticks[0])
            # Dummy words come twice in each wrap, so no step can hide a whole one.
            ticks = self._ticks + np.cumsum(np.diff(ticks, prepend=self._ticks) % WRAP_TICKS)
            self._ticks = int(ticks[-1])
            if self._ticks - self._first > self._max_ticks or not (words & 0x1F).all():
                raise SpoiledExposure("the TDC1 stream is corrupt: its times overrun the gate")
        # A dummy word may have input bits set, which mean nothing.
        real = words & DUMMY == 0
        times_ps = ticks[real] * TICK_PS
        edges = self._edges(times_ps, (words[real] & 0xF).astype(np.uint8))
        word, bit = np.nonzero(np.unpackbits(edges[:, None], axis=1, count=4, bitorder="little"))
        return times_ps[word], bit + 1

    def _edges(self, times_ps: Array, levels: Array) -> Array:
        """The inputs that rose at each word.

        A word has the level of every input, so a pulse shows again while it lasts. An input that
        is high alone must have risen.
        """
        if not len(levels):
            return levels
        before = np.append(np.uint8(self._last_levels), levels[:-1])
        is_soon = np.diff(times_ps, prepend=self._last_ps) <= self._longest_pulse_ps
        may_last = is_soon & (np.bitwise_count(levels) > 1)
        self._last_levels, self._last_ps = int(levels[-1]), int(times_ps[-1])
        return np.where(may_last, levels & ~before, levels)

    def finish(self) -> None:
        """Check that the stream ended on a whole word."""
        if self._partial_word:
            raise SpoiledExposure("the TDC1 stream ended in the middle of a word")


class Tdc1(Linked, TagDetector):
    """An S-Fifteen TDC1 time tagger, with inputs 1 to 4."""

    config_model = Tdc1Config
    config: Tdc1Config
    link: SerialLink

    def __init__(self, config: Tdc1Config) -> None:
        super().__init__(config)
        if not set(config.channels) <= {1, 2, 3, 4}:
            raise ConfigError(f"a TDC1 has inputs 1 to 4, not {config.channels}")
        require_resolved(config, TICK_PS)
        self.link = SerialLink(config, terminator="\r\n")
        self._is_synchronised = False

    def open(self) -> None:
        self.link.open()
        self._recover()
        level = self.config.level
        if not isinstance(level, str):
            self.link.send(f"{'NEG' if level < 0 else 'POS'} {level:g}")
        else:
            self.link.send(level)
        self.link.send("timestamp")
        self.link.read_until_quiet(self.config.quiet_s)
        self.link.expect("3", self.link.query("mode?"))
        self.identity = self.link.expect(_ID, self.link.query("*IDN?"))[0]

    def _recover(self) -> None:
        self.link.send("abort")
        self.link.synchronise("*IDN?", _ID)
        self.link.read_until_quiet(self.config.quiet_s)
        self._is_synchronised = True

    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        if not self._is_synchronised:
            self._recover()
        self._is_synchronised = False
        decoder = StreamDecoder(seconds, self.config.longest_pulse_ps)
        self.link.send(f"INPKT;time {round(seconds * 1000)};counts?;")
        heard = end = time.perf_counter() + seconds
        while time.perf_counter() < heard + self.config.quiet_s:
            if data := self.link.read_bytes():
                heard = max(end, time.perf_counter())
                yield decoder.decode(data)
            if heard > end + 3 * self.config.timeout_s:
                raise SpoiledExposure("the TDC1 sends tags faster than they can be read")
        # Nothing marks the end of the stream. If more of it is on its way, it precedes this reply.
        self.link.expect(re.escape(self.identity), self.link.query("*IDN?"))
        decoder.finish()
        self._is_synchronised = True
