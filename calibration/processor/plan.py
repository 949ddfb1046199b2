"""The plan of a processor's calibration, which is stored with its readings."""

from typing import Literal

from pydantic import BaseModel, Field

from calibration.measuring.plan import CalibrationConfig, DetectorGroup, LightName
from calibration.measuring.probe import ProbeConfig
from drivers import Wiring
from drivers.detection import Bucket

# After a laser, photons are counted at this many settings. The miss of each setting then averages
# to under a percent in the detectors' efficiencies.
SETTINGS_AFTER_LASER = 64


class ProcessorPlan(BaseModel):
    """All that a refit or a resume needs to know. Most fields are as in `SweepPlan`.

    Attributes:
        settings: How many settings `light` measures. They come in pairs, so the number is even.
        min_fidelity, pass_error: The pass marks. A processor has no `pass_error` unless its bench
            file states one.
        changes_angles: Whether the driver compiles angles that are far from those asked for.
    """

    processor: Literal[True] = True
    method: Literal["fit"] = "fit"
    chip: str
    kind: Literal["simulated", "measured"]
    modes: int
    light: LightName
    settings: int
    seed: int
    photons: int | None
    probe: ProbeConfig | None
    calibration: CalibrationConfig
    min_fidelity: float
    pass_error: float | None
    wiring: Wiring | None = None
    buckets: tuple[Bucket, ...] = ()
    groups: list[DetectorGroup] = Field(default_factory=list)
    source_inputs: list[int] = Field(default_factory=list)
    has_stray_photons: bool = False
    changes_angles: bool = False
