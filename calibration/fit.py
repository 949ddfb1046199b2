"""The global fit, by Levenberg-Marquardt with analytic slopes.

Crosstalk has two parts: one value for each displacement between two heaters, shared by the whole
chip, and a correction for each pair of near neighbours.
"""

from typing import Literal

import numpy as np
from scipy.linalg import solve

from calibration.cold_start import NO_GAIN
from calibration.misfit import Misfit
from calibration.model import ChipModel
from calibration.optics import heater_places
from drivers.device import Array

Freedom = Literal["offsets", "shared", "all"]

NEIGHBOURS = 16
_DISPLACEMENT_BINS = (1, 2, 3, 4, 5, 7, 10, 15, 22, 32, 48)
_SLOPES_IN_MEMORY = 1_500_000
# How far each kind of parameter is expected to move. This only tames what the data do not fix.
_PRIOR = {"offset": 3.0, "gain": 0.3, "pair": 0.005, "coupler": 0.1, "loss": 3.0, "shared": 0.03}


def refine(model: ChipModel, misfit: Misfit, freedom: Freedom, steps: int) -> ChipModel:
    """The model that fits best near `model`."""
    space = Parameters(model, misfit.power_mw, freedom)
    values, damping = np.zeros(len(space.prior)), 1e-4
    residuals, scale = misfit.evaluate(model)
    for _ in range(steps):
        curvature, gradient = space.normal_equations(model, misfit, residuals, scale)
        stiffness = np.mean(residuals**2) / space.prior**2 + 1e-12
        cost = np.sum(residuals**2) + stiffness @ values**2
        while damping < 1e4:
            lifted = curvature + np.diag(stiffness + damping * np.diag(curvature))
            trial = values - solve(lifted, gradient + stiffness * values, assume_a="pos")
            found = misfit.evaluate(space.model(trial))
            if (gained := 1 - (np.sum(found[0] ** 2) + stiffness @ trial**2) / cost) > 0:
                break
            damping *= 10
        else:
            break
        values, model, (residuals, scale), damping = trial, space.model(trial), found, damping / 10
        if gained < 2e-3:
            break
    return model


class Parameters:
    """Changes to a `base` model: first each heater's own terms, and then those of the whole chip.

    A heater's own terms multiply its `features` (settings, heaters, terms): 1, its own drive, and
    its neighbours' drives. Drives are in radians about their mean, which parts them from offsets.
    """

    def __init__(self, base: ChipModel, power_mw: Array, freedom: Freedom) -> None:
        self._base, self._whole = base, freedom != "offsets"
        gains, places = np.diag(base.rad_per_mw), heater_places(base.modes)
        heaters, self._mean_mw = len(gains), power_mw.mean(axis=0)
        apart = np.abs(places[:, None] - places)
        sources = {"offsets": 0, "shared": 1, "all": min(1 + NEIGHBOURS, heaters)}[freedom]
        self._near = np.argsort(apart**2 @ [4, 1], axis=1, kind="stable")[:, :sources]
        self._unit = gains[self._near]
        self._unit[:, :1] = np.median(gains)
        centred = power_mw - self._mean_mw
        ones = np.ones((*centred.shape, 1))
        self._features = np.concatenate([ones, centred[:, self._near] * self._unit], axis=2)
        bins = np.searchsorted(_DISPLACEMENT_BINS, apart, side="right") @ [100, 1]
        # The first bin is a heater's own place.
        self._spill = np.array([(bins == b) * gains for b in np.unique(bins)[1:]])
        self._centred = centred
        own = [_PRIOR["offset"], _PRIOR["gain"], *[_PRIOR["pair"]] * NEIGHBOURS][: 1 + sources]
        counts = {"coupler": heaters, "loss": 2 * base.modes + 1, "shared": len(self._spill)}
        shared = [_PRIOR[kind] for kind, count in counts.items() for _ in range(count)]
        self.prior = np.array(own * heaters + shared * self._whole)

    def model(self, values: Array) -> ChipModel:
        """The base with those changes."""
        base, heaters = self._base, len(self._near)
        own, shared = np.split(values, [self._features[0].size])
        own, change, passive = own.reshape(heaters, -1), np.zeros((heaters, heaters)), {}
        np.put_along_axis(change, self._near, own[:, 1:] * self._unit, axis=1)
        if self._whole:
            edges = np.cumsum([heaters, base.modes, base.modes, 1])
            couplers, inputs, outputs, cells, spill = np.split(shared, edges)
            change += np.tensordot(spill, self._spill, axes=1)
            passive = {
                "coupler_rad": base.coupler_rad + couplers,
                "input_loss_db": base.input_loss_db + inputs,
                "output_loss_db": base.output_loss_db + outputs,
                "cell_loss_db": base.cell_loss_db + cells[0],
            }
        response = base.rad_per_mw + change
        np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
        offsets = base.offset_rad + own[:, 0] - (response - base.rad_per_mw) @ self._mean_mw
        return base.changed(offset_rad=offsets, rad_per_mw=response, **passive)

    def normal_equations(
        self, model: ChipModel, misfit: Misfit, residuals: Array, scale: Array
    ) -> tuple[Array, Array]:
        """J^T J and J^T r, without J: an own term's slope is a phase's times a feature."""
        settings, heaters, terms = self._features.shape
        size, own = len(self.prior), heaters * terms
        joint = np.zeros((size, size + 1))
        step = max(1, _SLOPES_IN_MEMORY // (heaters * residuals[0].size))
        for start in range(0, settings, step):
            part = slice(start, start + step)
            features = self._features[part]
            phases, passive = misfit.slopes(model, part, scale)
            rest = residuals[part].reshape(len(phases), 1, -1)
            if self._whole:
                spilt = np.tensordot(self._centred[part], self._spill, axes=(1, 2)) @ phases
                rest = np.concatenate([passive, spilt, rest], axis=1)
            among, across = phases @ phases.swapaxes(1, 2), phases @ rest.swapaxes(1, 2)
            for h in range(heaters):
                mine = features[:, h].T
                rows = slice(h * terms, (h + 1) * terms)
                later = (among[:, h, h:, None] * features[:, h:]).reshape(len(phases), -1)
                joint[rows, h * terms : own] += mine @ later
                joint[rows, own:] += mine @ across[:, h]
            flat = rest.swapaxes(0, 1).reshape(rest.shape[1], -1)
            joint[own:, own:] += (flat @ flat.T)[:-1]
        upper = np.triu(joint[:, :-1])
        return upper + np.triu(upper, 1).T, joint[:, -1]
