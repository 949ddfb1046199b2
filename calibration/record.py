"""A calibration as it is stored, exported and imported, and the range check of an imported one."""

import re
import time
from collections.abc import Iterator
from typing import Annotated, Any, Final, Literal

from pydantic import Field, NonNegativeFloat, PositiveInt, SerializeAsAny, field_validator

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.chip.processor_model import ProcessorModel
from drivers import Config
from drivers.detection import Bucket, Leak

# The version of the stored record. Earlier ones are still read, and later ones are refused.
FORMAT: Final = 6
# A number outside its range cannot have been measured. The first pattern that matches its dotted
# key applies. The ranges are far wider than any chip needs, so that a failed calibration can be
# passed on too. They are not validators of the models, because a fit must be free to try any value.
_RANGES = (
    (r"_db$", -1e3, 1e3),
    (r"_rad$|\.phase$|rad_per_mw$|rise_per_mw$", -1e6, 1e6),
    (r"resistance_ohm$", 1e-6, 1e15),
    (r"^detector\.(efficiency|dark_counts)$", 0.0, 1.0),
    (r"fidelity$|threshold$", -2.0, 2.0),
    (r"", -1e15, 1e15),
)


class Fringe(Config):
    """One heater's fringe: light = mean + amplitude cos(rad_per_mw P + phase), with P in mW.

    `residual` is the rms error of that curve. A `flat` fringe is too weak to be trusted.
    """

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
    """The model's test on settings that it was not fitted to, with one fidelity for each setting.

    `reference_fidelity` is for the coherent reference, and so also tests the input phases. To pass,
    both mean fidelities must reach `threshold`, and the expected error must be within `pass_error`.
    """

    amplitude_fidelity: list[float] = Field(min_length=1)
    reference_fidelity: list[float] = Field(default_factory=list)
    threshold: float
    passed: bool
    pass_error: float | None = None


class Settling(Config):
    """After a change the light was last seen to move at `moving_s`, and steady at `steady_s`."""

    steady_s: NonNegativeFloat
    moving_s: NonNegativeFloat | None = None


class Uncertainty(Config):
    """How far the chip may be from its model.

    `fitted` is the statistical error, from the noise of the fitted readings. `unexplained` is the
    further error that the validation shows.
    """

    fitted: ErrorSizes
    unexplained: ErrorSizes


class SourceCalibration(Config):
    """The source as the detectors saw it. An analysis measures its own figures, where it can.

    `transmission` is a photon's probability of giving a click. `surplus` is its probability of
    coming with a second photon. It is g2 / 2, as for a quantum dot, whatever the kind of source.
    `surplus_std` is its statistical error.
    """

    transmission: float = Field(gt=0, le=1)
    surplus: float = Field(ge=0, le=1)
    surplus_std: float | None = Field(default=None, ge=0, le=1)


class DetectorCalibration(Config):
    """The detectors of each bucket, without the chip's output losses. None means not measured.

    `buckets` is the whole description, with each channel. Format 1 has only the two lists.
    `efficiency_std` has the relative error of each channel's efficiency, bucket by bucket, or one
    for the whole bucket. Before format 3 it is None, and a tagger without a sync channel has only
    half its dark counts. Before format 6 there is no `source`.
    """

    efficiency: list[float]
    dark_counts: list[float] | None = None
    delays_ps: dict[int, int] | None = None
    buckets: tuple[Bucket, ...] | None = None
    efficiency_std: list[Annotated[list[NonNegativeFloat], Field(min_length=1)]] | None = None
    crosstalk: list[Leak] = Field(default_factory=list)
    source: SourceCalibration | None = None


class Calibration(Config):
    """One calibration of the chip named `chip`. It is never changed once it is stored.

    Attributes:
        model: The chip. From format 6 on it may be a `ProcessorModel`.
        instruments: What each device said it was, by the name of its table.
        expected_error: The rms error that its uncertainty gives an entry of rho_HW.
        expected_error_for: The modes and photons of that rho_HW; from format 6 on.
        bench_s: The time for which it held the bench, unless it was resumed; from format 6 on.
        laser_model: The model from the laser alone, if photons have refined it into `model`.
        photon_inputs: The inputs in which photons have been through the chip, if any have.
        visibility: The Hong-Ou-Mandel visibility of those photons.
        coupler_shift_rad: How the photons' couplers differ from `model`, if that was seen but could
            not be fitted.
    """

    format: Literal[1, 2, 3, 4, 5, 6] = FORMAT
    uuid: str = Field(pattern=r"^[0-9a-f]{32}$")
    chip: str
    kind: Literal["simulated", "measured", "imported"]
    method: Literal["table", "fit", "refit", "drift", "refine"]
    created_at: float = Field(ge=0, le=1e10)
    model: SerializeAsAny[ChipModel]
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
    expected_error: NonNegativeFloat | None = None
    settling: Settling | None = None
    laser_model: ChipModel | None = None
    photon_inputs: list[int] = Field(default_factory=list)
    visibility: float | None = None
    coupler_shift_rad: float | None = None
    expected_error_for: tuple[PositiveInt, PositiveInt] | None = None
    bench_s: NonNegativeFloat | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _of_either_kind(cls, stored: Any) -> Any:
        is_processor = isinstance(stored, dict) and "processor" in stored
        return ProcessorModel.model_validate(stored) if is_processor else stored

    @property
    def processor(self) -> ProcessorModel | None:
        """The `model`, if the chip is a processor that sets its own mesh. It has no heaters."""
        return self.model if isinstance(self.model, ProcessorModel) else None

    def warnings(self, settle_s: float) -> list[str]:
        """The warnings for every run with this calibration, on a bench that waits `settle_s`."""
        found = []
        settling = self.settling
        if settling and settling.moving_s is not None and settle_s < settling.steady_s:
            found.append(
                f"chip.settle_s = {settle_s:g} is too short: the light still moved "
                f"{settling.moving_s:.2g} s after a change. Set it to "
                f"{1.05 * settling.steady_s:.3g} or more."
            )
        if self.coupler_shift_rad is not None:
            found.append(
                f"The couplers differ by {100 * self.coupler_shift_rad:+.1f} points between the "
                "laser and the photons, by their wavelength or polarisation. That is not "
                "corrected. Match the laser to the photons, or state [source] inputs and calibrate "
                "again."
            )
        return found

    @property
    def age_s(self) -> float:
        """The time since the calibration was made."""
        return time.time() - self.created_at


def require_in_range(calibration: Calibration) -> None:
    """Raise `ValueError`, with the key, for the first number that is out of its range."""
    for key, numbers in _numbers(calibration.model_dump(), ""):
        low, high = next(limits for pattern, *limits in _RANGES if re.search(pattern, key))
        for number in (min(numbers), max(numbers)):
            if not low <= number <= high:
                raise ValueError(f"{key}: must be from {low:g} to {high:g} (found {number!s:.30})")


def _numbers(value: Any, key: str) -> Iterator[tuple[str, list[float]]]:
    """Each number or list of numbers within `value`, by its dotted key."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _numbers(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, int | float):
        yield key, [value]
    elif isinstance(value, list | tuple) and value:
        if all(isinstance(inner, int | float) for inner in value):
            yield key, list(value)
        else:
            for inner in value:
                yield from _numbers(inner, key)
