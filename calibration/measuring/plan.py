"""The configuration and the plan of a calibration. The plan is stored with the readings."""

from typing import Literal

from pydantic import BaseModel, Field, model_validator

from calibration.chip.model import with_default_layout
from calibration.measuring.probe import ProbeConfig
from calibration.mesh.layout import Layout
from drivers import Config, Wiring
from drivers.detection import Bucket
from drivers.heating.limits import Limits
from drivers.interfaces.heaters import Drive
from drivers.readout import HasReadout

LightName = Literal["laser", "photons"]

# The share of the total power limit that a calibration uses. The rest is a margin for the error of
# a model that is still being learnt.
POWER_SHARE = 0.95


class CalibrationConfig(Config):
    """The [calibration] table says how long a calibration measures, and how good it must be.

    The expected error is the rms error that the calibration's uncertainty adds to an entry of
    rho_HW.

    Attributes:
        target_error: Measuring stops when the expected error is this small. A larger value saves
            bench time.
        pass_error: A calibration with a larger expected error fails, and is not adopted. After the
            usual number of settings, measuring goes on only to reach this value.
        events, exposure_s: With photons, a setting is counted until it has this many events or has
            taken this long. The first, random settings get a tenth as much, and those that adjust
            an existing model up to eight times as much.
        max_settings: A calibration of an unknown chip stops measuring after this many settings, and
            is then validated. Without it, the limit is two to four times the usual number.
    """

    target_error: float = Field(default=0.001, gt=0, le=1)
    pass_error: float = Field(default=0.005, gt=0, le=1)
    events: int = Field(default=5000, ge=100, le=10**9)
    exposure_s: float = Field(default=30.0, ge=0.01, le=3600)
    max_settings: int | None = Field(default=None, ge=20, le=50_000)


class DetectorGroup(Config, HasReadout):
    """Detectors that see the same `outputs`: those `bits` of a click pattern, or a whole `bucket`.

    `detectors` is their number, or None if they resolve photon number, perhaps with a `readout`.
    """

    outputs: list[int]
    bucket: int
    bits: int | None
    detectors: int | None


class SweepPlan(BaseModel):
    """All that a refit or a resume needs to know of the bench. A sweep is a calibration's readings.

    Attributes:
        photons: The photons in one event of the source, or None if the detectors are left out.
        base: The calibration that the chip had before.
        power_share: How much of the total power limit the settings may take.
        wiring, buckets, groups: The ports and the detectors, as the bench file declares them.
        source_inputs: The input of each photon, if the bench file states them.
        has_stray_photons: Whether a second photon in an input is distinguishable from all others,
            as it is from a quantum dot.
    """

    format: Literal[1, 2] = 2
    chip: str
    kind: Literal["simulated", "measured"]
    method: Literal["fit", "drift", "refine"]
    modes: int
    channels: list[int]
    drive: Drive
    limits: Limits
    probe: ProbeConfig | None
    seed: int
    photons: int | None
    base: str | None
    power_share: float = 1.0
    light: LightName = "laser"
    calibration: CalibrationConfig = Field(default_factory=CalibrationConfig)
    wiring: Wiring | None = None
    buckets: tuple[Bucket, ...] = ()
    groups: list[DetectorGroup] = Field(default_factory=list)
    source_inputs: list[int] = Field(default_factory=list)
    has_stray_photons: bool = False
    layout: Layout

    _default_layout = model_validator(mode="before")(with_default_layout)
