"""Time tags to click patterns, chunk by chunk, in constant memory."""

from collections import Counter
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

from drivers.detection import Bucket, Channel, Patterns
from drivers.detector import BucketResponse, responses_of
from drivers.device import Array, Config
from drivers.errors import SpoiledExposure

ChannelNumber = Annotated[int, Field(ge=-127, le=127)]
Port = Annotated[int, Field(ge=0, le=255)]

_CODE_BITS = 6
_SYNC = 0
_IGNORED = 2**_CODE_BITS - 1
_CHUNK = 1 << 15
_LONGEST_EVENT = 1 << 20


class TagBucket(Config):
    """A bucket's channels: click detectors, or one channel for each photon number.

    `outputs` is the chip output that each channel watches. Without it, the bucket's light is
    merged and shared evenly. `efficiency` and `dark_rate_hz` are for the whole bucket, or lists
    with a value for each channel. For the kind "number", a tag on the n-th channel listed means
    n photons.
    """

    channels: list[ChannelNumber] = Field(min_length=1)
    outputs: list[Port] | None = None
    kind: Literal["multiplexed", "number"] = "multiplexed"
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
        return self

    def describe(self, window_s: float) -> Bucket:
        """The bucket, for events that last `window_s`."""
        size = len(self.channels)
        efficiencies = np.broadcast_to(self.efficiency, size)
        rates = self.dark_rate_hz
        rates = rates if isinstance(rates, list) else [rates / size] * size
        if sum(rates) * window_s > 1:
            raise ValueError("dark_rate_hz gives more than one dark count in a window")
        channels = [
            Channel(
                number=number,
                output=self.outputs[i] if self.outputs else None,
                efficiency=efficiencies[i],
                dark_counts=rates[i] * window_s,
            )
            for i, number in enumerate(self.channels)
        ]
        return Bucket.of_channels(channels, resolves_number=self.kind == "number")


class TagRules(Config):
    """How tags form events. `delays_ps` is added to the times of a channel.

    With a `sync_channel` (laser or herald), an event is a sync tag with the tags within half of
    `window_ps` on either side. Without, it is a chain of tags at most `window_ps` apart.
    """

    buckets: list[TagBucket] = Field(min_length=2)
    window_ps: int = Field(gt=0, le=10**9)
    sync_channel: ChannelNumber | None = None
    delays_ps: dict[ChannelNumber, Annotated[int, Field(ge=-(10**10), le=10**10)]] = Field(
        default_factory=dict
    )

    @property
    def channels(self) -> list[int]:
        """The channels of all buckets, and then the sync channel."""
        sync = [] if self.sync_channel is None else [self.sync_channel]
        return [channel for bucket in self.buckets for channel in bucket.channels] + sync

    @property
    def response(self) -> tuple[BucketResponse, ...]:
        """The buckets without their channels."""
        return responses_of(self.describe_buckets())

    def describe_buckets(self) -> tuple[Bucket, ...]:
        """The buckets with each of their channels."""
        return tuple(bucket.describe(self.window_ps * 1e-12) for bucket in self.buckets)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.channels)) < len(self.channels) or len(self.channels) >= _IGNORED:
            raise ValueError(f"a channel may be used once, and at most {_IGNORED - 1} in all")
        if unused := set(self.delays_ps) - set(self.channels):
            raise ValueError(f"delays_ps names channels that are not used: {sorted(unused)}")
        watched = [output for bucket in self.describe_buckets() for output in bucket.outputs]
        if len(set(watched)) < len(watched):
            raise ValueError("the channels that watch one output must be in the same bucket")
        return self


class TagCounter:
    """Feed it tags in order of their recorded time, and then call `finish`.

    A tag is held as one integer, its corrected time above a code for its channel, so that one
    sort puts tags in order. An event is a mask with a bit for each channel that fired.
    """

    def __init__(self, rules: TagRules) -> None:
        self._rules = rules
        self._synced = rules.sync_channel is not None
        detectors = [channel for bucket in rules.buckets for channel in bucket.channels]
        self._offsets = np.full(256, _IGNORED, dtype=np.int64)
        shifts = []
        for channel in rules.channels:
            is_sync = channel == rules.sync_channel
            shifts.append(rules.delays_ps.get(channel, 0) - is_sync * (rules.window_ps // 2))
            code = _SYNC if is_sync else 1 + detectors.index(channel)
            self._offsets[channel] = (shifts[-1] << _CODE_BITS) + code
        self._earliest = min(shifts)
        self._reorders = self._synced or len(set(shifts)) > 1
        self._bits = np.zeros(_IGNORED + 1, dtype=np.min_scalar_type(2 ** len(detectors) - 1))
        self._bits[1 : len(detectors) + 1] = 1 << np.arange(len(detectors))
        self._pending = np.empty(0, dtype=np.int64)
        self._origin: int | None = None
        self._latest = 0
        self._masks: Counter[int] = Counter()

    def feed(self, times_ps: Array, channels: Array) -> None:
        """Take the next tags."""
        for start in range(0, len(times_ps), _CHUNK):
            self._feed(times_ps[start : start + _CHUNK], channels[start : start + _CHUNK])

    def finish(self) -> Patterns:
        """Close the last event, and return the events by click pattern."""
        self._close_events(self._pending, None)
        return dict(self._masks)

    def _feed(self, times: Array, channels: Array) -> None:
        if self._origin is None:
            self._origin = int(times[0])
        keys = times.astype(np.int64) - self._origin
        if keys[0] < self._latest or np.any(keys[1:] < keys[:-1]):
            raise SpoiledExposure("the time tags are out of order")
        self._latest = int(keys[-1])
        if self._latest >> (62 - _CODE_BITS):
            raise SpoiledExposure("the time tags span more than 20 hours")
        keys <<= _CODE_BITS
        keys += self._offsets.take(channels, mode="wrap")
        if (ignored := keys & _IGNORED == _IGNORED).any():
            keys = keys[~ignored]
        keys = np.concatenate([self._pending, keys])
        if self._reorders:
            # The keys are nearly in order, which a merge sort uses and the default does not.
            keys.sort(kind="stable")
        self._close_events(keys, self._latest + self._earliest)

    def _close_events(self, keys: Array, horizon: int | None) -> None:
        """Count the events that no tag at or after `horizon` can join, and keep the other tags."""
        window = self._rules.window_ps
        times, codes = keys >> _CODE_BITS, keys & _IGNORED
        settled = len(keys) if horizon is None else np.searchsorted(times, horizon - window)
        bits = self._bits.take(codes)
        if self._synced:
            starts = np.flatnonzero(codes == _SYNC)
            if len(starts):
                opened = np.repeat(times[starts], np.diff(starts, append=len(keys)))
                bits[starts[0] :] *= times[starts[0] :] - opened <= window
            done = int(np.searchsorted(starts, settled))
            end = starts[done] if done < len(starts) else len(keys)
            # Tags before the horizon that no open event holds can never join one.
            kept = end if horizon is None else min(end, np.searchsorted(times, horizon))
        else:
            starts = np.flatnonzero(np.diff(times, prepend=times[:1] - 2 * window) > window)
            whole = settled == len(keys)
            done = int(np.searchsorted(starts, settled, side="right")) - (not whole)
            kept = end = len(keys) if whole else starts[done]
        if done:
            self._tally(np.bitwise_or.reduceat(bits[:end], starts[:done]))
        self._pending = keys[kept:]
        if len(self._pending) > _LONGEST_EVENT:
            raise SpoiledExposure("tags come too densely for the window and delays to part them")

    def _tally(self, masks: Array) -> None:
        if masks.itemsize <= 2:
            counts = np.bincount(masks)
            values = np.flatnonzero(counts)
            counts = counts[values]
        else:
            values, counts = np.unique(masks, return_counts=True)
        self._masks.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
