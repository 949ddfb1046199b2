"""The misfit of power meters' readings."""

from typing import Self

import numpy as np

from calibration.chip.error_terms import field_slopes
from calibration.chip.model import ChipModel
from calibration.fitting.misfit import Misfit, Values
from calibration.measuring.probe import Reference
from drivers.interfaces.device import Array


class LaserMisfit(Misfit):
    """Amplitudes are compared, not powers, because a phase error moves all of them alike.

    `watts` is (settings, outputs, lights), with each input alone and then any `reference`. The
    nuisance "laser" has the logarithm of the amplitude of both kinds of light.
    """

    def __init__(self, power_mw: Array, watts: Array, reference: Reference | None) -> None:
        self.power_mw, self._watts, self._reference = power_mw, watts, reference
        modes = watts.shape[1]
        self.watched = np.eye(modes)
        self.beams = np.hstack(
            [np.eye(modes), *([reference.field()[:, None]] if reference else [])]
        )
        self.amplitudes = np.sqrt(np.maximum(watts, 0))
        self.blocks, self.least_noise = np.zeros(watts[0].size, dtype=int), 1e-12
        self.telling = self.blocks == 0
        self._kinds = np.eye(1 + bool(reference))[(np.arange(watts.shape[2]) == modes).astype(int)]
        self.nuisances = {"laser": np.full(self._kinds.shape[1], 100.0)}

    def part(self, settings: slice | Array) -> Self:
        return type(self)(self.power_mw[settings], self._watts[settings], self._reference)

    def _scale(self, values: Values) -> Array:
        return np.asarray(np.exp(self._kinds @ values["laser"]))

    def residuals_of(self, fields: Array, values: Values) -> Array:
        found = np.abs(fields) * self._scale(values) - self.amplitudes
        return np.asarray(found.reshape(*found.shape[:-2], -1))

    def slopes(self, model: ChipModel, values: Values) -> tuple[Array, dict[str, Array]]:
        fields, scale = self.fields(model), self._scale(values)
        light = np.broadcast_to(self.beams, fields.shape)
        along = np.exp(-1j * np.angle(fields)) * scale
        by_part = field_slopes(model.circuit, model.phases(self.power_mw), light)
        by_part = (by_part * along[:, None]).real
        by_laser = (np.abs(fields) * scale)[:, None] * self._kinds.T[:, None]
        flat = (len(self), -1, len(self.blocks))
        return by_part.reshape(flat), {"laser": by_laser.reshape(flat)}

    def first_values(self, model: ChipModel) -> dict[str, Array]:
        found, predicted = (
            np.mean(np.abs(each) ** 2, axis=(0, 1)) @ self._kinds
            for each in (self.amplitudes, self.fields(model))
        )
        return {"laser": np.log(np.maximum(found, 1e-30) / predicted) / 2}

    def error(self, residuals: Array) -> float:
        return float(np.sqrt(np.mean(residuals**2) / max(np.mean(self.amplitudes**2), 1e-300)))

    def intensities(self) -> tuple[Array, Array]:
        states = np.einsum("al,bl->lab", self.beams, self.beams.conj())
        return states, self.amplitudes.transpose(1, 2, 0) ** 2

    def noise_sources(self) -> dict[str, Array]:
        settings, outputs, lights = self.amplitudes.shape
        flat, same = self.amplitudes.reshape(settings, -1), np.eye(outputs * lights)
        products = flat[:, :, None] * flat[:, None] / np.mean(flat**2)
        return {
            "meters": products * same,
            "laser": products * np.tile(np.eye(lights), (outputs, outputs)),
            "floor": np.broadcast_to(same, products.shape),
        }
