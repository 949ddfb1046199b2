"""The keys of a simulated bench with a time tagger: what a lab declares, and what is true."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from drivers import Config
from drivers.detection import Bucket
from drivers.readout import Matrix
from drivers.tags.rules import Port, TagRules
from sim_backend.detectors.nanowire import Nanowire
from sim_backend.source.clicks import MAX_CHANNELS
from sim_backend.source.source import SourceConfig

_BY_CHANNEL = ("efficiency", "dark_rate_hz", "outputs")

Chance = Annotated[float, Field(ge=0, le=1)]


class Truth(Config):
    """The true properties of the detectors and the tagger, which only the simulation sees.

    A list with a value for each channel goes through the buckets in order.

    Attributes:
        efficiency: The true efficiency of each channel.
        dark_rate_hz: The true rate of dark counts of each channel.
        readout: A true readout matrix for each bucket of the kind `number`, and `[]` for any bucket
            that is as declared.
        outputs: The output that each channel really watches.
        cables_ps: The delay of each channel's cable. Only for `sim-tags`.
        crosstalk: Rows of three numbers: a channel, another that its click sets off, and the chance
            of that.
        dead_time_ps: How long a detector is blind after a click. Only for `sim-tags`.
        afterpulsing: The chance of a second click, about 100 ns after the dead time. Only for
            `sim-tags`.
        nanowires: A table for each bucket of the kind `rise_time`. Only for `sim-tags`.
        tagger_jitter_ps: The tagger's own rms jitter on every tag, the sync's included. Only for
            `sim-tags`.
        resolution_ps: The tagger rounds each time down to a multiple of this. Only for `sim-tags`.
    """

    efficiency: list[float] | None = None
    dark_rate_hz: list[float] | None = None
    readout: list[Matrix] | None = None
    outputs: list[Port] | None = None
    cables_ps: list[int] | None = None
    crosstalk: list[tuple[int, int, Chance]] = Field(default_factory=list)
    dead_time_ps: int = Field(default=0, ge=0)
    afterpulsing: Chance = 0.0
    nanowires: list[Nanowire] | None = None
    tagger_jitter_ps: float = Field(default=0.0, ge=0, le=1e6)
    resolution_ps: int = Field(default=1, ge=1, le=10**6)


class LabConfig(TagRules):
    """A simulated time tagger. It takes the keys of a real one, as a lab would declare them.

    Attributes:
        truth: True values that differ from the declared ones. Without this table, the declared ones
            are true.
        source: The true photon source, which only the simulation sees.
    """

    window_ps: int = Field(default=2000, gt=0, le=10**9)
    truth: Truth | None = None
    source: SourceConfig = Field(default_factory=SourceConfig)

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        channels = self.detector_channels
        truth = self.truth
        if len(channels) > MAX_CHANNELS:
            raise ValueError(f"at most {MAX_CHANNELS} detector channels are simulated")
        if self.herald_channels and self.source.kind != "heralded":
            raise ValueError('herald_channels need a simulated source of the kind "heralded"')
        if truth is None:
            return self
        for name in (*_BY_CHANNEL, "cables_ps"):
            if (values := getattr(truth, name)) is not None and len(values) != len(channels):
                raise ValueError(f"truth.{name} needs {len(channels)} values, one for each channel")
        if truth.readout is not None and len(truth.readout) != len(self.buckets):
            raise ValueError(
                f"truth.readout needs {len(self.buckets)} matrices, one for each bucket. "
                "Write [] for a bucket that is as declared"
            )
        if any(a == b or not {a, b} <= set(channels) for a, b, _ in truth.crosstalk):
            raise ValueError("a row of truth.crosstalk needs two different detector channels")
        self.true_buckets()
        return self

    @model_validator(mode="after")
    def _rise_times_can_be_simulated(self) -> Self:
        truth = self.truth or Truth()
        if self.rise_times and self.source.continuous:
            raise ValueError(
                "a rise time is a delay after the laser's pulse, and a continuous source has none"
            )
        if truth.nanowires is not None and len(truth.nanowires) != len(self.rise_times):
            raise ValueError(
                'truth.nanowires needs a table for each bucket of the kind "rise_time": '
                f"{len(self.rise_times)}, and not {len(truth.nanowires)}"
            )
        for bucket, readout in zip(self.buckets, truth.readout or (), strict=False):
            if readout and bucket.kind == "rise_time":
                raise ValueError(
                    'the true readout of the kind "rise_time" follows from its thresholds and '
                    "truth.nanowires. Write [] for it in truth.readout"
                )
        return self

    def true_nanowires(self) -> dict[int, Nanowire]:
        """The detector of each bucket of the kind "rise_time", by its channel."""
        given = self.truth.nanowires if self.truth else None
        return dict(zip(self.rise_times, given or [Nanowire()] * len(self.rise_times), strict=True))

    def true_buckets(self) -> tuple[Bucket, ...]:
        """The declared buckets, with the values in `truth` in place of the declared ones."""
        if self.truth is None:
            return self.describe_buckets()
        truth = self.truth.model_dump(include=set(_BY_CHANNEL), exclude_none=True)
        readouts = self.truth.readout or [()] * len(self.buckets)
        buckets = []
        first = 0
        for declared, readout in zip(self.buckets, readouts, strict=True):
            own = slice(first, first + len(declared.channels))
            values = {name: listed[own] for name, listed in truth.items()}
            if readout:
                values |= {"readout": readout, "readout_std": None}
            true = type(declared).model_validate(declared.model_dump() | values)
            buckets.append(true.describe(self.dark_window_s))
            first = own.stop
        return tuple(buckets)
