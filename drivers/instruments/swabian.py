"""Swabian Instruments Time Tagger, through the vendor's library."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any, Self

from pydantic import Field, model_validator

from drivers.errors import ConfigError, InstrumentFault, SpoiledExposure
from drivers.interfaces.device import Array
from drivers.tags.detector import InputRate, TagDetector, TagDetectorConfig, joined, rates_of
from drivers.tags.rules import ChannelNumber

# The buffer is emptied this often. Longer risks an overflow, and delays the end of a gate.
_POLL_S = 0.02
# The slowest link carries 9 million tags a second, and the clicks need their share.
_FAST_SYNC_HZ = 4e6
# While rates are measured, an input above `_BUSY_HZ` passes one tag in `_DIVIDER`, so that
# the link carries even an 80 MHz sync.
_BUSY_HZ, _DIVIDER = 2e5, 64
# A gate for a rough rate. Divided, an input at `_BUSY_HZ` still gives about 60 tags in it.
_QUICK_GATE_S = 0.02
# Synchronised units number their channels from 101, 201 and so on.
_CHANNELS_PER_UNIT = 100
_ONE_UNIT = (
    "the conditional filter works within one unit, so connect the sync and every detector to the "
    "same one"
)


class SwabianConfig(TagDetectorConfig):
    """A Swabian Instruments Time Tagger. It needs labctl's extra `swabian`.

    Channel n is the rising edge of input n, and channel -n is its falling edge.

    Attributes:
        serial: The tagger's serial number. Without `serial` or `server`, the first tagger found is
            taken.
        server: The address of a tagger that is shared over the network, as in `host:41101`.
        filter_sync: Whether the tagger passes a sync tag only after a click, so that a fast sync
            does not overflow its link. Without this key, that is done for a sync above 4 MHz, but
            not on a shared tagger or across synchronised units.
        trigger_levels_v: The trigger level of each channel, as in `{ 1 = 0.1 }`. Other channels are
            left as they are.
        buffer_tags: The number of tags that may wait to be read. A full buffer spoils the exposure.
        timeout_s: The longest wait for the tagger to respond, or to end a gate that is due.
    """

    serial: str = Field(default="", pattern=r"^\w*$")
    server: str = Field(default="", pattern=r"^([\w.-]+(:\d+)?)?$")
    filter_sync: bool | None = None
    trigger_levels_v: dict[ChannelNumber, float] = Field(default_factory=dict)
    buffer_tags: int = Field(default=10_000_000, ge=1000, le=10**9)
    timeout_s: float = Field(default=5.0, gt=0, le=600)

    @model_validator(mode="after")
    def _can_be_served(self) -> Self:
        if self.serial and self.server:
            raise ValueError("give serial or server, not both")
        if self.filter_sync and self.sync_channel is None:
            raise ValueError("filter_sync needs a sync_channel")
        if self.filter_sync and self.spans_units:
            raise ValueError(f"filter_sync cannot be used: {_ONE_UNIT}")
        return self

    @property
    def spans_units(self) -> bool:
        """Whether the channels are on several synchronised units."""
        return len({abs(channel) // _CHANNELS_PER_UNIT for channel in self.channels}) > 1


class Swabian(TagDetector):
    """A Time Tagger. Channel n is the rising edge of input n, and -n its falling edge."""

    config_model = SwabianConfig
    config: SwabianConfig

    def __init__(self, config: SwabianConfig) -> None:
        super().__init__(config)
        self._tagger: Any = None
        self._period_ps: float | None = None
        self._has_seen_sync = False

    @property
    def address(self) -> str:
        return f"Time Tagger {self.config.serial or self.config.server}".strip()

    @contextmanager
    def _faults(self, advice: str = "") -> Iterator[None]:
        try:
            yield
        except (InstrumentFault, SpoiledExposure, ConfigError):
            raise
        except (RuntimeError, ValueError) as error:
            raise InstrumentFault(f"{self.address}: {error}{advice}") from error

    def open(self) -> None:
        try:
            self._library = import_module("Swabian.TimeTagger")
        except ImportError as error:
            raise ConfigError("the swabian driver needs labctl's extra `swabian`") from error
        self.close()
        if self.config.server:
            self._open_shared()
        else:
            advice = " Windows needs the Opal Kelly USB driver, from the vendor's installer"
            with self._faults(advice if sys.platform == "win32" else ""):
                self._tagger = self._library.createTimeTagger(self.config.serial)
        with self._faults():
            for channel, volts in self.config.trigger_levels_v.items():
                self._tagger.setTriggerLevel(channel, volts)

    def _open_shared(self) -> None:
        with self._faults():
            self._tagger = self._library.createTimeTaggerNetwork(self.config.server)
            self._refuse_foreign_filter()

    def _filter(self) -> tuple[set[int], set[int]]:
        """The trigger channels and the filtered channels, as the tagger has them now."""
        triggers = self._tagger.getConditionalFilterTrigger()
        return set(triggers), set(self._tagger.getConditionalFilterFiltered())

    def _has_own_filter(self) -> bool:
        """Whether the filter is the one that this bench sets. A killed run leaves it behind."""
        sync = self.rules.sync_channel
        return self._may_filter and self._filter() == (set(self.rules.channels) - {sync}, {sync})

    def _refuse_foreign_filter(self) -> None:
        """A shared tagger has one filter for all its users, and setting it replaces it whole."""
        _, filtered = self._filter()
        if not self.config.filter_sync:
            filtered &= set(self.rules.channels)
        if filtered and not self._has_own_filter():
            raise ConfigError(
                f"{self.address} has a conditional filter on channels {sorted(filtered)}, which "
                "may be another user's. labctl leaves it alone, and cannot count until it is "
                "cleared"
            )

    def close(self) -> None:
        if self._tagger is not None:
            with suppress(RuntimeError):
                self._clear_filter()
            tagger, self._tagger = self._tagger, None
            self._library.freeTimeTagger(tagger)

    def identify(self) -> str:
        with self._faults():
            return f"{self._tagger.getModel()} {self._tagger.getSerial()}"

    def _clear_filter(self) -> None:
        self._period_ps, self._has_seen_sync = None, False
        if self._has_own_filter():
            self._tagger.clearConditionalFilter()

    @property
    def _may_drop_tags(self) -> bool:
        """Whether a divider or a filter may be set. On a shared tagger they affect other users."""
        return not self.config.server or bool(self.config.filter_sync)

    @property
    def _may_filter(self) -> bool:
        is_allowed = self._may_drop_tags and self.config.filter_sync is not False
        return is_allowed and not self.config.spans_units

    def filtered_sync_period_ps(self) -> float | None:
        sync = self.rules.sync_channel
        if sync is not None and self._may_filter and not self._has_seen_sync:
            with self._faults():
                self._filter_if_fast(sync)
        return self._period_ps

    def _filter_if_fast(self, sync: int) -> None:
        self._clear_filter()
        if (rate := self._rates([sync], [sync], _QUICK_GATE_S).get(sync)) is None:
            return
        if rate.is_clock and (self.config.filter_sync or rate.hz > _FAST_SYNC_HZ):
            if self.config.server:
                self._refuse_foreign_filter()
            clicking = [channel for channel in self.rules.channels if channel != sync]
            self._tagger.setConditionalFilter(clicking, [sync])
            self._period_ps = 1e12 / rate.hz
        elif self.config.filter_sync:
            raise SpoiledExposure(f"filter_sync needs a steady clock on channel {sync}")
        self._has_seen_sync = True

    def rates_by_input(self, seconds: float) -> dict[int, InputRate]:
        if not self._may_drop_tags:
            return super().rates_by_input(seconds)
        with self._faults():
            self._clear_filter()
            used = self.rules.channels
            rising = self._tagger.getChannelList(self._library.ChannelEdge.Rising)
            channels = sorted({*used, *(channel for channel in rising if -channel not in used)})
            rough = self._rates(channels, channels, _QUICK_GATE_S)
            busy = [channel for channel, rate in rough.items() if rate.hz > _BUSY_HZ]
            return self._rates(channels, busy, seconds)

    def _rates(self, channels: list[int], busy: list[int], seconds: float) -> dict[int, InputRate]:
        """The rates of `channels`, measured with the event divider set on the `busy` ones."""
        with ExitStack() as changed:
            for channel in busy:
                before = self._tagger.getEventDivider(channel)
                changed.callback(self._tagger.setEventDivider, channel, before)
                self._tagger.setEventDivider(channel, _DIVIDER)
            rates = rates_of(*joined(self._stream(channels, seconds)), seconds)
        for channel in set(busy) & set(rates):
            rates[channel] = rates[channel]._replace(hz=_DIVIDER * rates[channel].hz)
        return rates

    def tags(self, seconds: float) -> Iterator[tuple[Array, Array]]:
        try:
            with self._faults():
                yield from self._stream(self.rules.channels, seconds)
                if self.config.server:
                    self._confirm_shared_filter()
        except SpoiledExposure:
            self._has_seen_sync = False
            raise

    def _confirm_shared_filter(self) -> None:
        self._refuse_foreign_filter()
        if self._period_ps is not None and not self._has_own_filter():
            raise SpoiledExposure(f"another user cleared the conditional filter of {self.address}")

    def _stream(self, channels: list[int], seconds: float) -> Iterator[tuple[Array, Array]]:
        size = self.config.buffer_tags
        stream = self._library.TimeTagStream(self._tagger, size, channels)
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
                    raise SpoiledExposure(self._overflowed())
                if running and time.monotonic() > deadline:
                    raise InstrumentFault(f"{self.address}: the gate does not end")
                yield buffer.getTimestamps(), buffer.getChannels()
        finally:
            stream.stop()

    def _overflowed(self) -> str:
        is_unfiltered = self.rules.sync_channel is not None and self._period_ps is None
        if not is_unfiltered:
            advice = "try less light"
        elif self.config.spans_units:
            advice = f"a fast sync needs filtering, and {_ONE_UNIT}"
        else:
            advice = "a fast sync needs filter_sync = true"
        return f"the Time Tagger overflowed or lost its time base; {advice}"
