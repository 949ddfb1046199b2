"""Putting one calibration together from what a laser and photons have each shown."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NoReturn
from uuid import uuid4

from calibration.chip.error_terms import ErrorSizes
from calibration.chip.model import ChipModel
from calibration.fitting.search import DRIFT, SOUND, WAVELENGTH
from calibration.fitting.uncertainty import largest
from calibration.light.laser import LaserLight
from calibration.light.photons import PhotonLight
from calibration.measuring.readings import OpticalReading, Reading, SettlingReading
from calibration.measuring.station import Station
from calibration.record import Calibration, DetectorCalibration, Settling, Uncertainty
from calibration.steps.procedure import NOTHING_KNOWN, Learnt
from calibration.steps.refit import readjust_chip, relearn_chip
from drivers import Counts, Exposure
from labctl.calibrating.expected_error import expected_error, judged_size
from labctl.errors import InputError
from labctl.store.calibrations import Sweep

# A model to start from, the priors of what may differ from it, and the errors that stay.
Start = tuple[ChipModel, dict[str, float], Uncertainty]


class Stages:
    """It begins as `base`, if the sweep only adjusts that. `count` counts photons on the bench."""

    def __init__(
        self, station: Station, base: Calibration | None, count: Callable[[Exposure], Counts]
    ) -> None:
        self.station, self.base, self._count = station, base, count
        self.problems: list[str] = []
        self._detector = base.detector if base else None
        self._kept = base if station.plan.method != "fit" else None
        self._laser_model = self._kept.laser_model if self._kept else None
        self._photon_inputs = self._kept.photon_inputs if self._kept else []
        self._learnt: Learnt | None = None
        self._coupler_shift_rad: float | None = None

    @property
    def model(self) -> ChipModel:
        """The chip as the photons are now thought to see it."""
        latest = self._learnt or self._kept
        assert latest is not None
        return latest.model

    @property
    def uncertainty(self) -> Uncertainty:
        """That of `model`."""
        latest = self._learnt or self._kept
        return (latest.uncertainty if latest else None) or NOTHING_KNOWN

    @property
    def settling(self) -> Settling | None:
        """Only a whole calibration measures it."""
        latest = self._kept or self._learnt
        return latest.settling if latest else None

    @property
    def is_roughly_right(self) -> bool:
        """Whether the model is good enough to measure the detectors with."""
        return self._learnt is not None and self._learnt.residual < 2 * SOUND

    def judge(self, model: ChipModel, uncertainty: Uncertainty) -> float | None:
        """The expected error of rho_HW on this bench."""
        return expected_error(self.station.plan, self.station.most_mw, model, uncertainty)

    def photon_light(self) -> PhotonLight:
        """The photon source as a light."""
        return PhotonLight(self.station, self._count)

    def before_laser(self) -> Start:
        """From where the laser follows a drift."""
        return self._laser_model or self.model, DRIFT, self._noise_alone()

    def before_photons(self) -> Start:
        """From where the photons adjust the model."""
        if self.station.plan.method == "drift" and self._photon_inputs:
            return self.model, DRIFT, self.uncertainty if self._learnt else self._noise_alone()
        if self._learnt:
            return self.model, WAVELENGTH, self.uncertainty
        # After some time, or with only a heater table, the offsets too may be further off.
        return self.model, WAVELENGTH | DRIFT, self._noise_alone()

    def _noise_alone(self) -> Uncertainty:
        return Uncertainty(fitted=self.uncertainty.fitted, unexplained=ErrorSizes())

    def by_laser(self, learnt: Learnt) -> None:
        """Take what the laser has shown. What photons had refined only drifts with it."""
        if self._laser_model is not None:
            drifted = learnt.model.offset_rad - self._laser_model.offset_rad
            refined = self.model.changed(offset_rad=self.model.offset_rad + drifted)
            self._laser_model, learnt = learnt.model, replace(learnt, model=refined)
        self._learnt = learnt

    def by_photons(self, learnt: Learnt) -> None:
        """Take what the photons have shown. After a laser, both validations must have passed."""
        is_first = self.station.plan.method == "fit" and self._learnt is None
        if not is_first and not self._photon_inputs and self.model.sight is None:
            self._laser_model = self.model
        if (laser := self._learnt) is not None:
            checked = laser.validation
            if checked and learnt.validation and not learnt.validation.passed:
                checked = checked.model_copy(update={"passed": False})
            learnt = replace(
                laser,
                model=learnt.model,
                uncertainty=learnt.uncertainty,
                expected_error=learnt.expected_error,
                validation=checked,
                visibility=learnt.visibility,
                fit_s=laser.fit_s + learnt.fit_s,
                problems=laser.problems + learnt.problems,
            )
        self._learnt = learnt
        self._photon_inputs = sorted({*self._photon_inputs, *self.station.plan.source_inputs})

    def couplers_differ(self, shift_rad: float | None) -> None:
        """Take a shift of the photons' couplers that could not be fitted as an error of each."""
        self._coupler_shift_rad, learnt = shift_rad, self._learnt
        if shift_rad is None or learnt is None:
            return
        unexplained = largest(self.uncertainty.unexplained, ErrorSizes(coupler_rad=abs(shift_rad)))
        uncertainty = Uncertainty(fitted=self.uncertainty.fitted, unexplained=unexplained)
        error, checked = self.judge(learnt.model, uncertainty), learnt.validation
        if checked and error and error > self.station.plan.calibration.pass_error:
            checked = checked.model_copy(update={"passed": False})
        self._learnt = replace(
            learnt, uncertainty=uncertainty, expected_error=error, validation=checked
        )

    def detectors_are(self, measured: DetectorCalibration | None) -> None:
        """Take the detectors' values, if they could be measured."""
        self._detector = measured or self._detector

    def record(
        self,
        method: str,
        readings: Mapping[str, Reading],
        instruments: dict[str, str],
        bench_s: float | None,
    ) -> Calibration:
        """The calibration, made by `method` from `readings` that took `bench_s` to measure."""
        plan, learnt = self.station.plan, self._learnt
        assert learnt is not None
        facts = {name: value for name, value in vars(learnt).items() if name != "readings"}
        facts |= {
            "uuid": uuid4().hex,
            "chip": plan.chip,
            "kind": plan.kind,
            "method": method,
            "created_at": time.time(),
            "settings": len(readings),
            "readings": sum(map(_looks, readings.values())),
            "instruments": instruments,
            "bench_s": bench_s,
            "expected_error_for": judged_size(plan, learnt.model),
            "detector": self._detector,
            "laser_model": self._laser_model,
            "photon_inputs": self._photon_inputs,
            "coupler_shift_rad": self._coupler_shift_rad,
            "settling": self.settling,
            "problems": learnt.problems + self.problems,
        }
        return Calibration.model_validate(facts)


def _looks(reading: Reading) -> int:
    if isinstance(reading, SettlingReading):
        return sum(light is not None for light in reading.light)
    return len(reading.lights) if isinstance(reading, OpticalReading) else 1


def refit(sweep: Sweep, made: Calibration, base: Calibration | None) -> Calibration:
    """Fit again the stored readings from which `made` came. No instrument is needed."""

    def no_bench(*_: object) -> NoReturn:
        raise AssertionError("a refit measures nothing")

    plan, stored = sweep.plan, sweep.readings
    if plan.method != "fit" and base is None:
        raise InputError("the calibration that these readings adjusted is not in this database")
    stages = Stages(Station(plan, lambda name, _: stored[name]), base, no_bench)
    if plan.method == "fit":
        by_laser = plan.light == "laser"
        light = LaserLight(stages.station) if by_laser else stages.photon_light()
        loads = base.model if base else made.model
        learnt = relearn_chip(light, stored, made.model, loads, stages.judge)
        stages.by_laser(learnt) if by_laser else stages.by_photons(learnt)
    elif plan.light == "laser":
        light = LaserLight(stages.station)
        stages.by_laser(readjust_chip(light, stored, *stages.before_laser(), stages.judge))
    if made.photon_inputs and any(name.startswith("photons/") for name in stored):
        start = stages.before_photons()
        stages.by_photons(readjust_chip(stages.photon_light(), stored, *start, stages.judge))
    stages.detectors_are(made.detector)
    stages.couplers_differ(made.coupler_shift_rad)
    return stages.record("refit", stored, made.instruments, made.bench_s)
