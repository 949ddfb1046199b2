"""A calibration as it is stored, exported and imported."""

import time
from typing import Annotated, Final, Literal

from pydantic import Field, NonNegativeFloat

from calibration.error_terms import ErrorSizes
from calibration.model import ChipModel
from drivers import Config
from drivers.detection import Bucket, Leak

FORMAT: Final = 3


class Fringe(Config):
    """One heater's sweep: light = mean + amplitude cos(rad_per_mw P + phase), unless it is flat."""

    heater: int
    power_mw: list[float]
    light: list[float]
    mean: float
    amplitude: float
    rad_per_mw: float
    phase: float
    residual: float
    flat: bool


class Validation(Config):
    """Fresh random unitaries against what the meters saw, with one fidelity for each unitary.

    `reference_fidelity` is for the coherent reference, and so also tests the input phases.
    """

    amplitude_fidelity: list[float] = Field(min_length=1)
    reference_fidelity: list[float] = Field(default_factory=list)
    threshold: float
    passed: bool


class Uncertainty(Config):
    """How far the chip may be from its model.

    `fitted` comes from the noise of the readings that were fitted. `unexplained` is what the
    validation shows beyond that.
    """

    fitted: ErrorSizes
    unexplained: ErrorSizes


class DetectorCalibration(Config):
    """For each bucket, without the chip's output ports. What was not measured is None.

    `buckets` is the whole description, with each channel. Format 1 has only the two lists.
    `efficiency_std` has the relative error of each channel's efficiency, bucket by bucket, or one
    for the whole bucket. Before format 3 it is None, and a tagger without a sync channel has only
    half its dark counts.
    """

    efficiency: list[float]
    dark_counts: list[float] | None = None
    delays_ps: dict[int, int] | None = None
    buckets: tuple[Bucket, ...] | None = None
    efficiency_std: list[Annotated[list[NonNegativeFloat], Field(min_length=1)]] | None = None
    crosstalk: list[Leak] = Field(default_factory=list)


class Calibration(Config):
    """One version of what is known of the chip `chip`. It is never changed.

    `instruments` is what each device said it was, by the name of its table.
    """

    format: Literal[1, 2, 3] = FORMAT
    uuid: str = Field(pattern=r"^[0-9a-f]{32}$")
    chip: str
    kind: Literal["simulated", "measured", "imported"]
    method: Literal["table", "fit", "refit", "drift"]
    created_at: float = Field(ge=0, le=1e10)
    model: ChipModel
    instruments: dict[str, str] = Field(default_factory=dict)
    detector: DetectorCalibration | None = None
    validation: Validation | None = None
    uncertainty: Uncertainty | None = None
    fringes: list[Fringe] = Field(default_factory=list)
    settings: int = 0
    readings: int = 0
    fit_s: float = 0.0
    residual: float | None = None
    problems: list[str] = Field(default_factory=list)

    @property
    def age_s(self) -> float:
        """The time since it was made."""
        return time.time() - self.created_at
