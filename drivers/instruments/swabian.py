"""Swabian Instruments Time Tagger, through the vendor's library."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from pydantic import Field

from drivers.device import Array
from drivers.errors import ConfigError, InstrumentFault, SpoiledExposure
from drivers.tag_detector import TagDetector, TagDetectorConfig
from drivers.tag_rules import ChannelNumber

_POLL_S = 0.02


class SwabianConfig(TagDetectorConfig):
    """Driver `swabian`. Without `serial`, the first tagger found is taken."""

    serial: str = Field(default="", pattern=r"^\w*$")
    trigger_levels_v: dict[ChannelNumber, float] = Field(default_factory=dict)
    buffer_tags: int = Field(default=10_000_000, ge=1000, le=10**9)
    timeout_s: float = Field(default=5.0, gt=0, le=600)


class Swabian(TagDetector):
    """Channel n is the rising edge of input n, and -n its falling edge."""

    config_model = SwabianConfig
    config: SwabianConfig

    def __init__(self, config: SwabianConfig) -> None:
        super().__init__(config)
        self._tagger: Any = None

    @property
    def address(self) -> str:
        return f"Time Tagger {self.config.serial}".strip()

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (InstrumentFault, SpoiledExposure):
            raise
        except (RuntimeError, ValueError) as error:
            raise InstrumentFault(f"{self.address}: {error}") from error

    def open(self) -> None:
        try:
            self._library = import_module("Swabian.TimeTagger")
        except ImportError as error:
            raise ConfigError("the swabian driver needs labctl's extra `swabian`") from error
        with self._faults():
            self._tagger = self._library.createTimeTagger(self.config.serial)
            for channel, volts in self.config.trigger_levels_v.items():
                self._tagger.setTriggerLevel(channel, volts)

    def close(self) -> None:
        tagger, self._tagger = self._tagger, None
        if tagger is not None:
            self._library.freeTimeTagger(tagger)

    def identify(self) -> str:
        with self._faults():
            return f"{self._tagger.getModel()} {self._tagger.getSerial()}"

    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        size = self.config.buffer_tags
        with self._faults():
            stream = self._library.TimeTagStream(self._tagger, size, self.rules.channels)
            try:
                # Tags from before the chip had settled may still be in the pipeline.
                if self._tagger.sync(int(1000 * self.config.timeout_s)) is False:
                    raise InstrumentFault(f"{self.address} does not respond")
                stream.startFor(round(seconds * 1e12), clear=True)
                deadline = time.monotonic() + seconds + self.config.timeout_s
                running = True
                while running:
                    time.sleep(_POLL_S)
                    running = stream.isRunning()
                    buffer = stream.getData()
                    # A full buffer loses tags without setting hasOverflows.
                    if buffer.hasOverflows or buffer.size >= size or buffer.getEventTypes().any():
                        raise SpoiledExposure("the Time Tagger overflowed or lost its time base")
                    if running and time.monotonic() > deadline:
                        raise InstrumentFault(f"{self.address}: the gate does not end")
                    yield buffer.getTimestamps(), buffer.getChannels()
            finally:
                stream.stop()
