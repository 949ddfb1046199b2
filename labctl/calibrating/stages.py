"""Assembling one calibration from the fits to the laser, the photons and the detectors."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NoReturn
from uuid import uuid4

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.fitting.search import DRIFT, GOOD_FIT_ERROR, WAVELENGTH
from calibration.fitting.uncertainty import largest
from calibration.light.laser import LaserLight
from calibration.light.photons import PhotonLight
from calibration.measuring.plan import SweepPlan
from calibration.measuring.readings import OpticalReading, Reading, SettlingReading
from calibration.measuring.station import Station
from calibration.record import Calibration, DetectorCalibration, Settling, Uncertainty
from calibration.steps.procedure import NOTHING_KNOWN, FittedChip
from calibration.steps.refit import readjust_chip, relearn_chip
from drivers import Counts, Exposure
from labctl.calibrating.expected_error import expected_error, reference_size
from labctl.errors import InputError

# A model to start from, the priors of what may differ from it, and the errors that stay.
Start = tuple[ChipModel, dict[str, float], Uncertainty]


class CalibrationBuilder:
    """Collects the result of each stage of a calibration; `record` gives the whole.

    Args:
        station: The plan, and the means to take readings.
        base: The calibration before this one. Unless the method is "fit", it is the starting point.
        count: Counts photons on the bench.
    """

    def __init__(
        self, station: Station, base: Calibration | None, count: Callable[[Exposure], Counts]
    ) -> None:
        self.station, self.base, self._count = station, base, count
        self.problems: list[str] = []
        self._detector = base.detector if base else None
        self._kept = base if station.plan.method != "fit" else None
        self._laser_model = self._kept.laser_model if self._kept else None
        self._photon_inputs = self._kept.photon_inputs if self._kept else []
        self._learnt: FittedChip | None = None
        self._coupler_shift_rad: float | None = None

    @property
    def model(self) -> ChipModel:
        """The latest model of the chip, at the photons' wavelength if that has been measured."""
        latest = self._learnt or self._kept
        assert latest is not None
        return latest.model

    @property
    def uncertainty(self) -> Uncertainty:
        """The uncertainty of `model`."""
        latest = self._learnt or self._kept
        return (latest.uncertainty if latest else None) or NOTHING_KNOWN

    @property
    def settling(self) -> Settling | None:
        """The chip's settling, which only the method "fit" measures."""
        latest = self._kept or self._learnt
        return latest.settling if latest else None

    @property
    def is_roughly_right(self) -> bool:
        """Whether the model is good enough to measure the detectors with."""
        return self._learnt is not None and self._learnt.residual < 2 * GOOD_FIT_ERROR

    def error_of(self, model: ChipModel, uncertainty: Uncertainty) -> float | None:
        """The expected error of rho_HW on this bench."""
        return expected_error(self.station.plan, self.station.most_mw, model, uncertainty)

    def photon_light(self) -> PhotonLight:
        """The photon source, as the light for a calibration routine."""
        return PhotonLight(self.station, self._count)

    def laser_start(self) -> Start:
        """The starting point for fitting a drift with the laser."""
        return self._laser_model or self.model, DRIFT, self._fit_uncertainty()

    def photon_start(self) -> Start:
        """The starting point for adjusting the model with photons."""
        if self.station.plan.method == "drift" and self._photon_inputs:
            uncertainty = self.uncertainty if self._learnt else self._fit_uncertainty()
            return self.model, DRIFT, uncertainty
        if self._learnt:
            return self.model, WAVELENGTH, self.uncertainty
        # After some time, or with only a heater table, the offsets too may be further off.
        return self.model, WAVELENGTH | DRIFT, self._fit_uncertainty()

    def _fit_uncertainty(self) -> Uncertainty:
        return Uncertainty(fitted=self.uncertainty.fitted, unexplained=ErrorSizes())

    def add_laser_fit(self, learnt: FittedChip) -> None:
        """Take the laser's fit. A model that photons have refined takes only its drift:

        offset_photons += offset_laser - (the previous offset_laser)
        """
        if self._laser_model is not None:
            drifted = learnt.model.offset_rad - self._laser_model.offset_rad
            refined = self.model.changed(offset_rad=self.model.offset_rad + drifted)
            self._laser_model, learnt = learnt.model, replace(learnt, model=refined)
        self._learnt = learnt

    def add_photon_fit(self, learnt: FittedChip) -> None:
        """Take the photons' fit. After a laser's, both validations must have passed."""
        is_first = self.station.plan.method == "fit" and self._learnt is None
        if not is_first and not self._photon_inputs and self.model.sight is None:
            self._laser_model = self.model
        if (laser := self._learnt) is not None:
            validation = laser.validation
            if validation and learnt.validation and not learnt.validation.passed:
                validation = validation.model_copy(update={"passed": False})
            learnt = replace(
                laser,
                model=learnt.model,
                uncertainty=learnt.uncertainty,
                expected_error=learnt.expected_error,
                validation=validation,
                visibility=learnt.visibility,
                fit_s=laser.fit_s + learnt.fit_s,
                problems=laser.problems + learnt.problems,
            )
        self._learnt = learnt
        self._photon_inputs = sorted({*self._photon_inputs, *self.station.plan.source_inputs})

    def add_coupler_shift(self, shift_rad: float | None) -> None:
        """Count an uncorrected shift between the laser's and the photons' couplers as an error."""
        self._coupler_shift_rad, learnt = shift_rad, self._learnt
        if shift_rad is None or learnt is None:
            return
        unexplained = largest(self.uncertainty.unexplained, ErrorSizes(coupler_rad=abs(shift_rad)))
        uncertainty = Uncertainty(fitted=self.uncertainty.fitted, unexplained=unexplained)
        error, validation = self.error_of(learnt.model, uncertainty), learnt.validation
        if validation and error and error > self.station.plan.calibration.pass_error:
            validation = validation.model_copy(update={"passed": False})
        self._learnt = replace(
            learnt, uncertainty=uncertainty, expected_error=error, validation=validation
        )

    def add_detectors(self, measured: DetectorCalibration | None) -> None:
        """Take the detectors' values, if they could be measured."""
        self._detector = measured or self._detector

    def record(
        self,
        method: str,
        readings: Mapping[str, Reading],
        instruments: dict[str, str],
        bench_s: float | None,
    ) -> Calibration:
        """The finished calibration.

        Args:
            method, readings: How it was made, and from what.
            instruments: The identity of each instrument.
            bench_s: How long it held the bench, if that is known.
        """
        plan, learnt = self.station.plan, self._learnt
        assert learnt is not None
        fields = {name: value for name, value in vars(learnt).items() if name != "readings"}
        fields |= {
            "uuid": uuid4().hex,
            "chip": plan.chip,
            "kind": plan.kind,
            "method": method,
            "created_at": time.time(),
            "settings": len(readings),
            "readings": sum(map(reading_count, readings.values())),
            "instruments": instruments,
            "bench_s": bench_s,
            "expected_error_for": reference_size(plan, learnt.model),
            "detector": self._detector,
            "laser_model": self._laser_model,
            "photon_inputs": self._photon_inputs,
            "coupler_shift_rad": self._coupler_shift_rad,
            "settling": self.settling,
            "problems": learnt.problems + self.problems,
        }
        return Calibration.model_validate(fields)


def reading_count(reading: Reading) -> int:
    """How many single measurements `reading` holds."""
    if isinstance(reading, SettlingReading):
        return sum(light is not None for light in reading.light)
    return len(reading.lights) if isinstance(reading, OpticalReading) else 1


def refit(
    plan: SweepPlan, stored: Mapping[str, Reading], made: Calibration, base: Calibration | None
) -> Calibration:
    """Fit the `stored` readings of `plan` again. They gave `made`, starting from `base`."""

    def no_bench(*_: object) -> NoReturn:
        raise AssertionError("a refit measures nothing")

    if plan.method != "fit" and base is None:
        raise InputError("the calibration that these readings adjusted is not in this database")
    builder = CalibrationBuilder(Station(plan, lambda name, _: stored[name]), base, no_bench)
    if plan.method == "fit":
        has_laser = plan.light == "laser"
        light = LaserLight(builder.station) if has_laser else builder.photon_light()
        loads = base.model if base else made.model
        learnt = relearn_chip(light, stored, made.model, loads, builder.error_of)
        if has_laser:
            builder.add_laser_fit(learnt)
        else:
            builder.add_photon_fit(learnt)
    elif plan.light == "laser":
        light = LaserLight(builder.station)
        builder.add_laser_fit(
            readjust_chip(light, stored, *builder.laser_start(), builder.error_of)
        )
    if made.photon_inputs and any(name.startswith("photons/") for name in stored):
        start = builder.photon_start()
        builder.add_photon_fit(
            readjust_chip(builder.photon_light(), stored, *start, builder.error_of)
        )
    builder.add_detectors(made.detector)
    builder.add_coupler_shift(made.coupler_shift_rad)
    return builder.record("refit", stored, made.instruments, made.bench_s)
