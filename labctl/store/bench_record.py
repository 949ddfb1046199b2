"""The description of the bench that is stored with each run."""

from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, Field

from labctl.reconstruct.counts.systematics import SourceKind

# The key in a run's `versions` for the database schema at its start. Older runs lack it.
SCHEMA_KEY = "schema"
# The keys that every time tagger's [detector] table had before schema 0005, and its buckets' keys.
_OLD_TAGGER_KEYS = {"buckets", "delays_ps", "gate_s", "sync_channel", "window_ps"}
_OLD_BUCKET_KEYS = {"channels", "dark_rate_hz", "efficiency", "kind"}


class WiringRecord(BaseModel, frozen=True):
    """The chip's input for each mode, and the outputs of each bucket."""

    inputs: list[int]
    buckets: list[list[int]]


class BenchRecord(BaseModel, frozen=True):
    """A snapshot of a bench. For an imported table, `name` and `sha256` are those of its file.

    Attributes:
        settings: Each table of the bench file, with its defaults. Drivers define their own keys.
        instruments: Each device's identification, by the name of its table.
        calibration: The uuid of the chip's calibration, which was `calibration_age_s` old.
        resistance_ohm: Each heater's cold resistance, by channel, as measured at the start.
        positions: Where a scan found its actuator, by its name.
    """

    name: str
    sha256: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    instruments: dict[str, str] = Field(default_factory=dict)
    wiring: WiringRecord | None = None
    calibration: str | None = None
    calibration_age_s: float | None = None
    resistance_ohm: dict[int, float] = Field(default_factory=dict)
    positions: dict[str, float] = Field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The keys that were given, as they are stored and shown."""
        return self.model_dump(mode="json", exclude_unset=True)


class Resume(BaseModel, frozen=True):
    """The bench and the software with which a run was resumed, after `stored` configurations."""

    at: str
    stored: int
    bench: BenchRecord
    versions: dict[str, str]


def stated_kind(bench: BenchRecord) -> SourceKind | None:
    """The `kind` of the [source] table that a run was started with."""
    kind = bench.settings.get("source", {}).get("kind")
    return next((known for known in get_args(SourceKind) if known == kind), None)


def has_halved_dark_counts(bench: BenchRecord, versions: Mapping[str, str]) -> bool:
    """Whether the stored dark counts are half their true value, as in some old runs.

    Without a sync, a dark count joins an event if it comes within one window before or after it.
    Runs from before schema 0005 allowed for one side only. They do not state their schema, so they
    are recognised by the keys of their [detector] table.
    """
    detector = bench.settings.get("detector", {})
    if SCHEMA_KEY in versions or "herald_channels" in detector:
        return False
    if not _has_keys(detector, _OLD_TAGGER_KEYS) or detector["sync_channel"] is not None:
        return False
    buckets = detector["buckets"]
    return isinstance(buckets, list) and all(_has_keys(each, _OLD_BUCKET_KEYS) for each in buckets)


def _has_keys(table: object, keys: set[str]) -> bool:
    return isinstance(table, dict) and keys <= table.keys()
