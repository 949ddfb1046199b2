"""Calibrating with the photon source, which stays on its inputs, and the bench's own detectors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calibration.chip.model import ChipModel, Sight
from calibration.fitting.fit import ChipFit
from calibration.fitting.light import SINGLES_EXPOSURE_SHARE, Light, SettingsBudget, ValidationData
from calibration.light.photon_misfit import PhotonMisfit
from calibration.measuring.readings import CountReading, Reading
from calibration.measuring.settings_choice import run_like_settings
from calibration.measuring.station import Station
from calibration.measuring.tally import Tally, tally_of
from drivers import Counts, Exposure
from drivers.interfaces.device import Array

# A dead time is reported if it costs some detector this share of its clicks. A lower limit would
# give false alarms: the fit can mistake other small errors for a loss of up to about 1 %.
_HARMFUL_LOSS = 0.03
# The first words of that report, by which other code recognises it.
DEAD_TIME = "Dead time:"


def _budget_for_many_groups(heaters: int) -> SettingsBudget:
    """The settings for an unknown chip with over two groups of detectors, as one on each output.

    The rule is empirical. With the validation it allows 590 settings at 6 modes (30 heaters) and
    2834 at 12, just under the targets of 600 and 3000. Chips of up to 5 modes get 340 + 50.
    docs/measured/calibration.md, "From photons", has the settings that are used and their errors.
    """
    batch = 5 * heaters
    usual = 22 * heaters - 120 if heaters > 20 else 340
    return SettingsBudget(
        first=6 * heaters, batch=batch, usual=usual, most=usual + 4 * batch, validation=50
    )


def _budget_for_two_groups(heaters: int) -> SettingsBudget:
    """The settings for an unknown chip with two buckets, where each setting tells far less.

    The rule is empirical. With the validation it gives 1490 settings at 6 modes, just under the
    target of 1500. docs/measured/calibration.md, "From photons", has the error that they leave.
    """
    first = heaters**2 // 4 + 6 * heaters
    batch = 11 * heaters
    usual = first + 3 * batch - 5
    return SettingsBudget(first, batch, usual, most=usual + 4 * batch, validation=100)


class PhotonLight(Light):
    """The photon source and the bench's detectors. The function `count` takes one exposure."""

    name = "photons"
    jumps = 8

    def __init__(self, station: Station, count: Callable[[Exposure], Counts]) -> None:
        super().__init__(station)
        plan = station.plan
        assert plan.wiring is not None
        self._count, self._config = count, plan.calibration
        self._outputs = [group.outputs for group in plan.groups]
        lit = list(dict.fromkeys(plan.source_inputs))
        self.wiring = replace(plan.wiring, inputs=tuple(lit))
        self.sight = Sight(inputs=lit, outputs=self._outputs)
        is_merged = any(len(outputs) > 1 for outputs in self._outputs)
        self.fixed = ("input",) if is_merged else ("input", "output")

    def budget(self, from_nothing: bool) -> SettingsBudget:
        heaters = len(self.station.plan.channels)
        if not from_nothing:
            # `most` leaves room for a second try, if the validation fails.
            return SettingsBudget(first=0, batch=36, usual=72, most=128, validation=20, longest=8.0)
        if len(self._outputs) > 2:
            return _budget_for_many_groups(heaters)
        return _budget_for_two_groups(heaters)

    @property
    def _photons(self) -> int:
        return len(self.station.plan.source_inputs)

    def measure(self, name: str, power_mw: Array, share: float = 1.0) -> list[Reading]:
        events = round(share * self._config.events)
        seconds = share * self._config.exposure_s

        def read(name: str, drive: list[float]) -> CountReading:
            exposure = Exposure(self._photons, seconds, events, seed=self.station.seed(name))
            return CountReading.of(drive, self._count(exposure))

        return self.station.at_each(name, self.station.drives(power_mw), read)

    def sweep(self, name: str, power_mw: Array, heater: int) -> tuple[Array, Array]:
        found = self.misfit(self.measure(name, power_mw, SINGLES_EXPOSURE_SHARE))
        singles = found.tally.singles
        return found.power_mw, singles / np.maximum(singles.sum(axis=1, keepdims=True), 1)

    def sample(self, name: str, seconds: float) -> Array:
        counts = self._count(Exposure(self._photons, seconds, seed=self.station.seed(name)))
        return np.asarray(tally_of([counts], self.station.plan.groups).singles[0])

    def misfit(self, readings: Sequence[Reading]) -> PhotonMisfit:
        counts = [each.as_counts() for each in readings if isinstance(each, CountReading)]
        tally = tally_of(counts, self.station.plan.groups)
        return self._misfit(self.station.powers(readings), tally)

    def misfit_without_readings(self, power_mw: Array) -> PhotonMisfit:
        groups = len(self._outputs)
        singles = np.full((len(power_mw), groups), 1e6)
        pairs = np.full((len(power_mw), groups, groups), 1e6 if self._photons > 1 else 0.0)
        tally = Tally(singles, pairs, np.zeros(groups), rates_mhz=np.zeros_like(singles))
        return self._misfit(power_mw, tally)

    def _misfit(self, power_mw: Array, tally: Tally) -> PhotonMisfit:
        plan = self.station.plan
        return PhotonMisfit(power_mw, tally, plan.modes, plan.source_inputs, self._outputs)

    def check(self, name: str, fit: ChipFit, model: ChipModel, count: int) -> ValidationData:
        """Measure run-like settings, and compare the pairs (or one photon's singles) with `fit`.

        The fidelity is the Bhattacharyya overlap of the counts n and their means mu, plus what shot
        noise takes from it on average. With N = sum n and K = sum min(mu, 1) occupied outcomes,

            F = sum sqrt(n mu) / N + (K - 1) / (8 N),  at most 1.

        `name`, `fit`, `model` and `count` are as in `Light.check`.
        """
        station = self.station
        readings = self.measure(
            name, run_like_settings(model, self.wiring, station.most_mw, count, station.rng(name))
        )
        misfit = self.misfit(readings)
        rows = misfit.is_run_like
        counted = misfit.counts[:, rows]
        expected = misfit.expected(misfit.fields(fit.model), fit.values)[:, rows]
        events = np.maximum(counted.sum(axis=1), 1)
        shot_noise = np.maximum(np.sum(np.minimum(expected, 1), axis=1) - 1, 0) / (8 * events)
        overlap = np.sum(np.sqrt(counted * expected), axis=1) / events
        return ValidationData(readings, np.minimum(overlap + shot_noise, 1), np.empty(0))

    def problems(self, fit: ChipFit, readings: Sequence[Reading]) -> list[str]:
        dead_time_us = float(fit.values["dead_time"][0])
        loss = dead_time_us * self.misfit(readings).tally.rates_mhz.max()
        if loss < _HARMFUL_LOSS:
            return []
        return [
            f"{DEAD_TIME} the detectors are blind for about {1000 * dead_time_us:.0f} ns after a "
            f"click, which cost them up to {loss:.0%} of their clicks in the calibration. No error "
            "bar covers that. Give `dead_time_ps` under [detector], a little over their dead time, "
            "or lower the rate. Then calibrate again."
        ]

    def visibility(self, fit: ChipFit) -> float | None:
        found = self.misfit_without_readings(fit.centre_mw[None]).visibility(fit.values)
        if found is None or not self.station.plan.has_stray_photons:
            return found
        # Stray photons add pairs that do not interfere, in proportion to g2.
        return found * (1 + float(np.mean(fit.values["doubles"])))
