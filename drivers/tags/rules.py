"""The channels of a time tagger, and the rules by which their tags form events."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from drivers.detection import Bucket, Channel
from drivers.interfaces.detector import BucketResponse, responses_of
from drivers.interfaces.device import Config
from drivers.interfaces.thresholds import HasThresholds, missing_thresholds
from drivers.readout import HasReadout
from drivers.tags.dark_readings import with_dark_readings

# Room for synchronised taggers (101, 201, ...), while a look-up table by channel stays small.
MAX_CHANNEL_NUMBER = 9999
ChannelNumber = Annotated[int, Field(ge=-MAX_CHANNEL_NUMBER, le=MAX_CHANNEL_NUMBER)]
Port = Annotated[int, Field(ge=0, le=255)]

# The counter gives each channel a 6-bit code, and two of the 64 codes are reserved.
MAX_CHANNELS = 62
# Accidentals are counted in this many delayed windows for each event, which halves their noise.
DELAYED_WINDOWS = 4


class TagBucket(Config, HasThresholds):
    """The channels of a time tagger that make up one bucket.

    Attributes:
        channels: Its channels on the tagger. All buckets, the sync and the heralds may have 62
            together, where a rise-time channel counts once for each threshold.
        outputs: The chip output that each channel watches. Channels on one output share its light
            equally. Leave this key out only if the bucket's outputs really are merged, so that all
            its channels share the same light.
        kind: With `multiplexed`, each channel is a click detector. With `number`, a tag on the n-th
            channel listed means n photons. With `rise_time`, the delay of one channel's tag after
            the sync tells the photon number.
        efficiency: The chance that a photon is registered: one number, or a list with one for each
            channel. Calibrated efficiencies replace it.
        dark_rate_hz: The rate of dark counts of the whole bucket, or a list with one for each
            channel. Calibrated rates replace it, except in the readout of a rise-time bucket.
        thresholds: For the kind `rise_time`, the falling delays in ps that part one photon number
            from the next. A delay is the tag's time minus its sync's, both as recorded. The first
            is the latest delay that is still a photon, and `labctl pulses` finds them all.
    """

    channels: list[ChannelNumber] = Field(min_length=1)
    outputs: list[Port] | None = None
    kind: Literal["multiplexed", "number", "rise_time"] = "multiplexed"
    efficiency: float | list[float] = 1.0
    dark_rate_hz: float | list[float] = 0.0

    @field_validator("efficiency", "dark_rate_hz", mode="wrap")
    @classmethod
    def _in_range(
        cls, given: Any, read: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> float | list[float]:
        try:
            value: float | list[float] = read(given)
        except ValidationError:
            raise ValueError("give a number, or a list with a number for each channel") from None
        values = value if isinstance(value, list) else [value]
        if info.field_name == "efficiency" and not all(0 < each <= 1 for each in values):
            raise ValueError("an efficiency must be greater than 0 and at most 1")
        if any(each < 0 for each in values):
            raise ValueError("a dark rate must not be negative")
        return value

    @model_validator(mode="after")
    def _one_for_each_channel(self) -> Self:
        for name in ("outputs", "efficiency", "dark_rate_hz"):
            given = getattr(self, name)
            if isinstance(given, list) and len(given) != len(self.channels):
                raise ValueError(
                    f"{name} lists {len(given)} values for {len(self.channels)} channels"
                )
            if isinstance(given, list) and self.kind == "number" and len(set(given)) > 1:
                raise ValueError(f'the kind "number" is one detector, so its {name} cannot differ')
        if self.readout is not None and self.kind == "multiplexed":
            raise ValueError("readout is for a bucket that resolves photon number: state its kind")
        rows = len(self.channels) + 1
        if self.readout is not None and self.kind == "number" and len(self.readout) != rows:
            raise ValueError(
                f"the channels give the readings 0 to {rows - 1}, so readout needs {rows} rows, "
                f"but it has {len(self.readout)}"
            )
        return self

    @model_validator(mode="after")
    def _thresholds_are_of_a_rise_time(self) -> Self:
        if self.kind != "rise_time" and self.thresholds is not None:
            raise ValueError('thresholds are for a bucket of the kind "rise_time"')
        if self.kind == "rise_time" and len(self.channels) > 1:
            raise ValueError('the kind "rise_time" is one detector on one channel')
        if self.thresholds is not None and self.thresholds[0] < self.thresholds[-1]:
            raise ValueError("thresholds must fall, since more photons give an earlier tag")
        return self

    @property
    def top_reading(self) -> int:
        """The most photons that it can read, which is also its number of bits in a pattern."""
        return len(self.thresholds or self.channels)

    def describe(self, window_s: float) -> Bucket:
        """This bucket as a `Bucket`, with dark counts = dark rate * `window_s`.

        A rise-time channel is listed once for each threshold, like the channels of a "number".
        """
        size = self.top_reading
        efficiencies = np.broadcast_to(self.efficiency, size)
        if isinstance(self.dark_rate_hz, list) and len(self.dark_rate_hz) == size:
            rates = self.dark_rate_hz
        else:
            rates = [float(np.sum(self.dark_rate_hz)) / size] * size
        if sum(rates) * window_s > 1:
            raise ValueError("dark_rate_hz gives more than one dark count in a window")
        repeats = size // len(self.channels)
        outputs = (self.outputs or []) * repeats
        channels = [
            Channel(
                number=number,
                output=outputs[i] if outputs else None,
                efficiency=efficiencies[i],
                dark_counts=rates[i] * window_s,
            )
            for i, number in enumerate(self.channels * repeats)
        ]
        bucket = Bucket.of_channels(channels, resolves_number=self.kind != "multiplexed")
        readout = HasReadout(readout=self.described_readout(), readout_std=self.readout_std)
        return bucket.with_readout_of(readout)


class TagRules(Config):
    """The rules by which time tags are grouped into events.

    Attributes:
        buckets: A table for bucket A and one for bucket B, or one for each mode.
        window_ps: The coincidence window. Without a sync or herald, an event is a chain of tags
            that are at most this far apart.
        sync_channel: The channel of the laser's clock, or of a herald. An event is then a tag on
            it, with the tags within half a window on either side.
        delays_ps: The time that is added to each channel's tags to make up for its cable, as in `{
            2 = -4000 }`. Calibrated delays replace these, except on a rise-time channel.
        herald_channels: An event counts only if all of these channels fire in it, so list every
            herald. Without a `sync_channel`, the first takes its place.
        dead_time_ps: An event is left out if any detector fired within this time before it. Give a
            little over the detectors' dead time, or more to shut out afterpulses. It costs events
            at high rates.
        accidental_delay_ps: For a continuous pump: four windows this far before each event are
            counted too, and stored with each configuration. They measure the accidental
            coincidences, dark counts included. With a pulsed source, state `kind` under `[source]`
            instead.
    """

    buckets: list[TagBucket] = Field(min_length=2)
    window_ps: int = Field(gt=0, le=10**9)
    sync_channel: ChannelNumber | None = None
    delays_ps: dict[ChannelNumber, Annotated[int, Field(ge=-(10**10), le=10**10)]] = Field(
        default_factory=dict
    )
    herald_channels: list[ChannelNumber] = Field(default_factory=list)
    dead_time_ps: int = Field(default=0, ge=0, le=10**9)
    accidental_delay_ps: int | None = Field(default=None, gt=0, le=10**10)

    @property
    def detector_channels(self) -> list[int]:
        """The channels of all buckets, in the order of a pattern's bits."""
        return [channel for bucket in self.buckets for channel in bucket.channels]

    @property
    def triggers(self) -> list[int]:
        """The channels that must all fire in an event. The first one opens its window."""
        sync = [] if self.sync_channel is None else [self.sync_channel]
        return sync + self.herald_channels

    @property
    def channels(self) -> list[int]:
        """The channels of all buckets, and then the sync channel and the heralds."""
        return self.detector_channels + self.triggers

    @property
    def rise_times(self) -> dict[int, TagBucket]:
        """The buckets of the kind "rise_time", by their channel."""
        return {each.channels[0]: each for each in self.buckets if each.kind == "rise_time"}

    def window_of(self, channel: int) -> tuple[int, int]:
        """The first and last recorded time after a sync tag, in ps, of `channel` in its event."""
        middle_ps = self.delays_ps.get(self.triggers[0], 0) - self.delays_ps.get(channel, 0)
        first_ps = middle_ps - self.window_ps // 2
        return first_ps, first_ps + self.window_ps

    def require_thresholds(self) -> None:
        """Raise `ConfigError` if a bucket of the kind "rise_time" has no thresholds."""
        lacking = [each.kind == "rise_time" and not each.thresholds for each in self.buckets]
        if any(lacking):
            raise missing_thresholds(np.flatnonzero(lacking).tolist())

    def as_click_detectors(self) -> Self:
        """These rules, with each rise-time bucket as a click detector that takes any delay."""
        buckets = [
            TagBucket(channels=each.channels) if each.kind == "rise_time" else each
            for each in self.buckets
        ]
        return self.model_copy(update={"buckets": buckets})

    @property
    def dark_window_s(self) -> float:
        """The time in which a dark count joins an event.

        Without a trigger it is two windows, since a dark count can come before or after a click.
        """
        return self.window_ps * 1e-12 * (1 if self.triggers else 2)

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        """The description of each bucket as a whole, without its channels."""
        return responses_of(self.describe_buckets())

    def describe_buckets(self) -> tuple[Bucket, ...]:
        """The buckets with each of their channels."""
        return tuple(self._described(bucket) for bucket in self.buckets)

    def _described(self, bucket: TagBucket) -> Bucket:
        described = bucket.describe(self.dark_window_s)
        if bucket.thresholds is None:
            return described
        return with_dark_readings(described, bucket.thresholds, self.window_of(bucket.channels[0]))

    @model_validator(mode="after")
    def _rise_times_can_be_read(self) -> Self:
        if self.rise_times and self.sync_channel is None:
            raise ValueError('the kind "rise_time" needs a sync_channel, from which delays count')
        if sum(bucket.top_reading for bucket in self.buckets) + len(self.triggers) > MAX_CHANNELS:
            raise ValueError(f"there may be at most {MAX_CHANNELS} thresholds and channels in all")
        for channel, bucket in self.rise_times.items():
            if bucket.thresholds is not None:
                self._require_in_window(channel, bucket.thresholds)
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.channels)) < len(self.channels) or len(self.channels) > MAX_CHANNELS:
            raise ValueError(f"a channel may be used once, and at most {MAX_CHANNELS} in all")
        least_ps = 2 * self.window_ps + self.dead_time_ps
        if self.accidental_delay_ps is not None and self.accidental_delay_ps < least_ps:
            raise ValueError(
                f"accidental_delay_ps must be at least {least_ps}: two windows and the dead time"
            )
        if unused := set(self.delays_ps) - set(self.channels):
            raise ValueError(f"delays_ps names channels that are not used: {sorted(unused)}")
        watched = [output for bucket in self.describe_buckets() for output in bucket.outputs]
        if len(set(watched)) < len(watched):
            raise ValueError("the channels that watch one output must be in the same bucket")
        return self

    def _require_in_window(self, channel: int, thresholds: list[float]) -> None:
        first_ps, last_ps = self.window_of(channel)
        if first_ps < thresholds[-1] and thresholds[0] <= last_ps:
            return
        middle_ps = round((thresholds[0] + thresholds[-1]) / 2)
        raise ValueError(
            f"the thresholds of channel {channel} lie from {thresholds[-1]:.10g} to "
            f"{thresholds[0]:.10g} ps after the sync, but its window is from {first_ps} to "
            f"{last_ps} ps. Widen window_ps, or centre the window with {channel} = "
            f"{self.delays_ps.get(self.triggers[0], 0) - middle_ps} in delays_ps"
        )
