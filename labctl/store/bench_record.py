"""What a run keeps of the bench that it was measured on."""

from typing import Any

from pydantic import BaseModel, Field


class WiringRecord(BaseModel, frozen=True):
    """The chip's input for each mode, and the outputs of each bucket."""

    inputs: list[int]
    buckets: list[list[int]]


class BenchRecord(BaseModel, frozen=True):
    """For an imported table, `name` and `sha256` are those of its file.

    Attributes:
        settings: Each table of the bench file, with its defaults. Drivers define their own keys.
        instruments: What each device said it was, by the name of its table.
        calibration: The uuid of the chip's calibration, which was `calibration_age_s` old.
        resistance_ohm: Each heater's cold resistance, by channel, as measured at the start.
    """

    name: str
    sha256: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    instruments: dict[str, str] = Field(default_factory=dict)
    wiring: WiringRecord | None = None
    calibration: str | None = None
    calibration_age_s: float | None = None
    resistance_ohm: dict[int, float] = Field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The keys that were given, as they are stored and shown."""
        return self.model_dump(mode="json", exclude_unset=True)


class Resume(BaseModel, frozen=True):
    """The bench and the software with which a run went on, after `stored` configurations."""

    at: str
    stored: int
    bench: BenchRecord
    versions: dict[str, str]
