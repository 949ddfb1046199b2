"""Calibrating with a laser in each input in turn, and a power meter on each output."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from calibration.chip.compiler import compile_unitaries
from calibration.chip.model import ChipModel
from calibration.chip.undriven import absorb_undriven_input_phases, reachable_unitaries
from calibration.fitting.fit import ChipFit
from calibration.fitting.light import Light, SettingsBudget, ValidationData
from calibration.fitting.misfit import Misfit, Values
from calibration.measuring.probe import REFERENCE, Reference
from calibration.measuring.readings import OpticalReading, Reading
from calibration.measuring.settings_choice import (
    haar_unitaries,
    run_like_settings,
    two_bucket_wiring,
)
from calibration.measuring.station import Station
from drivers import InstrumentFault, LimitError
from drivers.interfaces.device import Array

# This share of a validation's settings is like a run's, and shows the model's error at low heat.
# The rest are random unitaries, which give the fidelity.
_RUN_LIKE_SHARE = 0.35
# Run-like settings are compiled for at most this many inputs. They are about as cool with more, and
# the work grows as the square of that number or faster.
_MOST_RUN_LIKE_INPUTS = 6
# If the power limit allows a smaller share of those unitaries, too few are left for a fair test.
_MIN_ALLOWED_SHARE = 0.25
# A chip with more heaters needs no more settings: each setting gives about a number for each
# heater, and a heater has no more neighbours.
_HEATERS_FOR_MOST_SETTINGS = 190
# Added to the size of a field before dividing by it, since some outputs get no light at all.
_DARK = 1e-15


class LaserMisfit(Misfit):
    """The misfit of power meters' readings: residual = exp(laser) |field| - sqrt(watts).

    Amplitudes are compared, not powers, because a phase error moves bright and dim ones alike.
    `watts` is (settings, outputs, lights), with each input alone and then any `reference`. The
    nuisance parameter "laser" is the log amplitude of the light: one value for the single inputs,
    and one for the reference. `power_mw` is (settings, heaters).
    """

    def __init__(self, power_mw: Array, watts: Array, reference: Reference | None) -> None:
        self.power_mw, self._watts, self._reference = power_mw, watts, reference
        modes = watts.shape[1]
        self.watched = np.eye(modes)
        self.beams = np.eye(modes)
        if reference:
            self.beams = np.hstack([self.beams, reference.field()[:, None]])
        self.amplitudes = np.sqrt(np.maximum(watts, 0))
        self.blocks = np.zeros(watts[0].size, dtype=int)
        self.least_noise = 1e-12
        self.is_run_like = self.blocks == 0
        # One-hot (lights, kinds): whether each light is a single input or the reference.
        is_reference = np.arange(watts.shape[2]) == modes
        self._kind_of_light = np.eye(2 if reference else 1)[is_reference.astype(int)]
        self.nuisances = {"laser": np.full(self._kind_of_light.shape[1], 100.0)}

    def part(self, settings: slice | Array) -> Self:
        return type(self)(self.power_mw[settings], self._watts[settings], self._reference)

    def _scale(self, values: Values) -> Array:
        return np.asarray(np.exp(self._kind_of_light @ values["laser"]))

    def residuals_of(self, fields: Array, values: Values) -> Array:
        found = np.abs(fields) * self._scale(values) - self.amplitudes
        return np.asarray(found.reshape(*found.shape[:-2], -1))

    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        fields, scale = self.fields(model), self._scale(values)
        light = np.broadcast_to(self.beams, fields.shape)
        # d|field| = Re(exp(-i arg(field)) d field).
        along = np.exp(-1j * np.angle(fields)) * scale
        by_part = model.circuit.slopes(model.phases(self.power_mw), light)
        by_part = (by_part * along[:, None]).real
        by_laser = (np.abs(fields) * scale)[:, None] * self._kind_of_light.T[:, None]
        flat = (len(self), -1, len(self.blocks))
        return by_part.reshape(flat), {"laser": by_laser.reshape(flat)}

    def gradient(
        self, model: ChipModel, values: Values, weights: Array
    ) -> tuple[Array, Array, dict[str, Array]]:
        """By the adjoint method, in single precision. That is far finer than any meter's noise."""
        scale = self._scale(values)
        squared_weights = (weights**2).reshape(self.amplitudes.shape[1:])
        residuals, by_light = np.empty((2, *self.amplitudes.shape))

        def weigh(fields: Array) -> Array:
            sizes = np.abs(fields)
            residuals[:] = sizes * scale - self.amplitudes
            by_size = residuals * squared_weights * scale
            by_light[:] = by_size * sizes
            return np.asarray(fields.conj() * (by_size / (sizes + _DARK)).astype(np.float32))

        light = self.beams.astype(np.complex64)
        by_part = model.circuit.gradient(model.phases(self.power_mw), light, weigh)
        by_laser = by_light.sum(axis=1) @ self._kind_of_light
        return residuals.reshape(len(self), -1), by_part, {"laser": by_laser}

    def first_values(self, model: ChipModel) -> dict[str, Array]:
        found, predicted = (
            np.mean(np.abs(each) ** 2, axis=(0, 1)) @ self._kind_of_light
            for each in (self.amplitudes, self.fields(model))
        )
        return {"laser": np.log(np.maximum(found, 1e-30) / predicted) / 2}

    def error(self, residuals: Array) -> float:
        return float(np.sqrt(np.mean(residuals**2) / max(np.mean(self.amplitudes**2), 1e-300)))

    def intensities(self) -> tuple[Array, Array]:
        states = np.einsum("al,bl->lab", self.beams, self.beams.conj())
        return states, self.amplitudes.transpose(1, 2, 0) ** 2

    def noise_sources(self) -> dict[str, Array]:
        """Relative noise of each meter, relative noise of each light, and an additive floor."""
        settings, outputs, lights = self.amplitudes.shape
        flat = self.amplitudes.reshape(settings, -1)
        identity = np.eye(outputs * lights)
        products = flat[:, :, None] * flat[:, None] / np.mean(flat**2)
        return {
            "meters": products * identity,
            "laser": products * np.tile(np.eye(lights), (outputs, outputs)),
            "floor": np.broadcast_to(identity, products.shape),
        }


def amplitude_fidelity(wanted: Array, found: Array) -> Array:
    """The overlap of the amplitudes `wanted` and `found` (..., outputs, lights), without phases.

    It is the mean over lights of sum |w| |f| / (||w|| ||f||), with the sum over the outputs.
    """
    overlap = np.sum(np.abs(wanted * found), axis=-2)
    norms = np.linalg.norm(wanted, axis=-2) * np.linalg.norm(found, axis=-2)
    return np.asarray(np.mean(overlap / np.maximum(norms, 1e-300), axis=-1))


class LaserLight(Light):
    """A laser and power meters. They see the whole chip, but input phases only with a reference."""

    name = "laser"
    jumps = 3

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        assert station.plan.probe is not None
        self._config, self._modes = station.plan.probe, station.plan.modes
        self._lights = list(range(self._modes))
        if self._config.reference is not None:
            self._lights.append(REFERENCE)
        wiring = two_bucket_wiring(self._modes)
        self.wiring = replace(wiring, inputs=wiring.inputs[:_MOST_RUN_LIKE_INPUTS])

    def budget(self, from_nothing: bool) -> SettingsBudget:
        heaters = len(self.station.plan.channels)
        if not from_nothing:
            return SettingsBudget(first=16, batch=0, usual=16, most=16, validation=16)
        # Empirical rules. They meet the targets in docs/measured/calibration.md: 280 settings in
        # all at 6 modes (30 heaters), and 900 at 12. The 36 allows for the steps before the random
        # settings.
        heaters = min(heaters, _HEATERS_FOR_MOST_SETTINGS)
        first = self._config.random_settings or 30 + heaters
        if heaters <= 30:
            batch = 20 + heaters
            usual = 36 + first + batch
        else:
            batch = 2 * heaters
            usual = 36 + first + 2 * batch
        return SettingsBudget(first, batch, usual, most=usual + 6 * batch, validation=40)

    def _read(self, name: str, drives: Array, lights: list[int]) -> list[Reading]:
        def read(_name: str, values: list[float]) -> OpticalReading:
            watts = self.station.probe.read_each_w(lights)
            if not np.isfinite(watts).all():
                raise InstrumentFault("a power meter gave a value that is not a number")
            return OpticalReading(drive=values, lights=lights, watts=watts.tolist())

        return self.station.at_each(name, drives, read)

    def measure(self, name: str, power_mw: Array, share: float = 1.0) -> list[Reading]:
        return self._read(name, self.station.drives(power_mw), self._lights)

    def sweep(self, name: str, power_mw: Array, heater: int) -> tuple[Array, Array]:
        nearest_input = self.station.plan.layout.shifters[heater][1]
        readings = self._read(name, self.station.drives(power_mw), [nearest_input])
        return self.station.powers(readings), _watts(readings)[..., 0]

    def sample(self, name: str, seconds: float) -> Array:
        return np.asarray(self.station.probe.read_each_w([self._modes // 2])[0])

    def misfit(self, readings: Sequence[Reading]) -> LaserMisfit:
        return LaserMisfit(self.station.powers(readings), _watts(readings), self._config.reference)

    def misfit_without_readings(self, power_mw: Array) -> LaserMisfit:
        watts = np.ones((len(power_mw), self._modes, len(self._lights)))
        return LaserMisfit(power_mw, watts, self._config.reference)

    def check(self, name: str, fit: ChipFit, model: ChipModel, count: int) -> ValidationData:
        """Measure random unitaries, which give the fidelities, and then some run-like settings.

        The amplitudes are corrected only for the fitted port losses. `name`, `fit`, `model` and
        `count` are as in `Light.check`.
        """
        station = self.station
        run_like = round(_RUN_LIKE_SHARE * count)
        rng = station.rng(name)
        unitaries = haar_unitaries(count - run_like, self._modes, rng)
        adapted, unitaries = absorb_undriven_input_phases(model, unitaries)
        unitaries, phases = reachable_unitaries(adapted, unitaries, rng)
        powers = compile_unitaries(adapted, unitaries, station.most_mw, phases)
        drives = station.loads.drive_for(powers, station.plan.drive)
        allowed = station.envelope.power_mw(drives).sum(axis=1) <= station.sweep_mw
        if allowed.mean() < _MIN_ALLOWED_SHARE:
            raise LimitError(
                f"a random unitary takes about {np.median(powers.sum(axis=1)):.4g} mW, so the "
                "calibration cannot be validated within max_total_power_mw"
            )
        unitaries = unitaries[allowed]
        readings = self.measure(f"{name}/any", powers[allowed])
        found = self.misfit(readings).amplitudes / model.circuit.outputs[:, None]
        of_reference = np.empty(0)
        if reference := self._config.reference:
            beam = (model.circuit.inputs * reference.field())[:, None]
            of_reference = amplitude_fidelity(unitaries @ beam, found[..., self._modes :])
        powers = run_like_settings(
            model, self.wiring, station.most_mw, run_like, station.rng(f"{name}/cool")
        )
        readings += self.measure(f"{name}/cool", powers)
        return ValidationData(
            readings, amplitude_fidelity(unitaries, found[..., : self._modes]), of_reference
        )


def _watts(readings: Sequence[Reading]) -> Array:
    """The measured powers (settings, outputs, lights)."""
    found = [reading.watts for reading in readings if isinstance(reading, OpticalReading)]
    return np.array(found).swapaxes(1, 2)
