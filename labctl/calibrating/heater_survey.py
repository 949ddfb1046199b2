"""Measuring the detectors, and the photons' couplers, behind a calibrated heater chip."""

from collections.abc import Callable

import numpy as np

from calibration.chip.compiler import compile_buckets, equivalent_unitaries
from calibration.chip.model import ChipModel
from calibration.light import wavelength
from calibration.measuring.probe import Probe
from calibration.measuring.settings_choice import haar_unitaries, run_like_settings
from calibration.measuring.station import Station
from calibration.measuring.tally import tally_of
from calibration.record import DetectorCalibration, Uncertainty
from drivers import Counts, Exposure
from labctl.bench.wiring import embed
from labctl.calibrating.detector_survey import DetectorSurvey
from labctl.calibrating.expected_error import COMPILE_TOLERANCE
from labctl.physics.fock import Array
from labctl.safety.connection import Connection

# Two merged buckets need few settings: each sends every photon to A or B with equal chances.
_EVEN_SETTINGS = 4
# Crosstalk between their channels differs from light only where the buckets get unequal shares.
_UNEVEN_SETTINGS = 8
# Other detectors are told apart only by varied light, so they need many random settings.
_MIXING_SETTINGS = 48
# The extra fraction that is spent on comparing the photons' couplers with the laser's.
_WAVELENGTH_SHARE = 0.25


class HeaterSurvey(DetectorSurvey):
    """A `DetectorSurvey` behind a heater chip, which chooses its own settings from the model."""

    _station: Station

    def __init__(
        self,
        connection: Connection,
        station: Station,
        count: Callable[[Exposure], Counts],
        probe: Probe | None,
    ) -> None:
        """The arguments are those of `DetectorSurvey`. The chip is idle with its heaters off."""
        super().__init__(connection, station, count, probe, np.zeros(len(station.undriven)))

    def measure(self, model: ChipModel, uncertainty: Uncertainty) -> DetectorCalibration | None:
        """Calibrate the detectors with settings that light them all. Any source state will do."""
        powers, probe = self._mixing_powers(model), self._station.plan.probe
        assert probe is not None
        self.find_delays("mix", powers[:4])
        share = len(powers)
        events, seconds = probe.detector_events // share, probe.detector_s / share
        readings = [self._count(f"mix/{i}", each, seconds, events) for i, each in enumerate(powers)]
        return self.from_readings(model, uncertainty, readings)

    def coupler_shift_rad(self, model: ChipModel) -> float | None:
        """The couplers' common shift from laser to photons, if the single clicks show one."""
        station, probe = self._station, self._station.plan.probe
        assert probe is not None
        rng, settings = station.rng("wavelength"), wavelength.SETTINGS
        powers = run_like_settings(model, self._wiring, station.most_mw, settings, rng)
        share = _WAVELENGTH_SHARE / settings
        events, seconds = round(share * probe.detector_events), share * probe.detector_s
        taken = [self._count(f"wavelength/{i}", p, seconds, events) for i, p in enumerate(powers)]
        groups, inputs = station.plan.groups, list(self._wiring.inputs)
        tally = tally_of([reading.as_counts() for reading in taken], groups)
        return wavelength.coupler_shift_rad(model, station.powers(taken), tally, inputs, groups)

    def _mixing_powers(self, model: ChipModel) -> Array:
        """The heater powers (settings, heaters) for Haar-random unitaries U on the inputs.

        With two buckets the chip is set to [[U, U], [U, -U]] / sqrt(2), which lights both equally.
        """
        station, wiring, rng = self._station, self._wiring, self._station.rng("mixers")
        even = len(self._declared) == 2 and all(bucket.is_merged for bucket in self._declared)
        settings = _EVEN_SETTINGS if even else _MIXING_SETTINGS
        rotations = haar_unitaries(settings, len(wiring.inputs), rng)
        if len(wiring.buckets) == 2:
            rotations = np.block([[rotations, rotations], [rotations, -rotations]]) / np.sqrt(2)
        wanted = [
            equivalent_unitaries(each[None], wiring, rng)
            for each in embed(rotations, wiring, model.modes)
        ]
        if even and all(bucket.channels for bucket in self._declared):
            rotations = haar_unitaries(_UNEVEN_SETTINGS, 2 * len(wiring.inputs), rng)
            wanted.append(embed(rotations, wiring, model.modes))
        targets = np.concatenate(wanted)
        lit_wiring = self._lit_wiring()
        compiled = compile_buckets(model, targets, lit_wiring, station.most_mw, COMPILE_TOLERANCE)
        return compiled.power_mw
