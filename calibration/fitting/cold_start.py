"""A first gain and offset for every heater, from random settings, knowing nothing of the chip.

Each heater has a complex coherence, which is 0 while its offset is unknown and on the unit circle
once it is known. One photon's density matrix is sent through the mesh, and a heater multiplies the
coherences of its waveguide by that number. Every mean intensity is then linear in each heater's
coherence, so they are solved for one by one, in the order of the light, over and over.
"""

import numpy as np

from calibration.chip.heat_spread import spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit
from calibration.mesh.propagation import heater_places
from drivers.interfaces.device import Array

# The gains that are tried, relative to the usual one, and how widely they are expected to scatter.
_GAINS = np.geomspace(0.5, 2.0, 41)
_GAIN_SPREAD = 0.2
# A heater without any gain counts as this many standard deviations from the usual one.
_DEAD_SIGMAS = 5.0
# These sweeps look for offsets alone.
_FIRST_SWEEPS = 2
_SPREAD_WIDTH = 0.05
_LEAST_SWEEPS, _MOST_SWEEPS = 8, 60
_FIRST_COHERENCE = 0.2
# Noise is taken to grow with the light, from this share of the mean.
_DIMMEST = 0.1


def cold_start(
    blank: ChipModel, misfit: Misfit, rng: np.random.Generator, with_crosstalk: bool
) -> ChipModel:
    """`blank` with the gains and offsets that explain the intensities.

    The gains of `blank` are the usual one. The result has perfect couplers. Weak crosstalk only
    lowers the coherences a little, but strong crosstalk has to be fitted along with them.
    """
    search = _Search(blank, misfit, rng)
    costs: list[float] = []
    for sweep in range(_MOST_SWEEPS):
        is_late = sweep >= _FIRST_SWEEPS
        costs.append(search.sweep(with_gains=is_late, with_crosstalk=is_late and with_crosstalk))
        if sweep >= _LEAST_SWEEPS and costs[-1] > 0.98 * costs[-4]:
            break
    response = search.crosstalk + np.diag(search.gains)
    np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
    offsets = np.angle(search.coherence) - response @ misfit.power_mw.mean(axis=0)
    return blank.changed(rad_per_mw=response, offset_rad=offsets)


class _Search:
    """Matrices are (modes, modes, lights or groups, settings)."""

    def __init__(self, blank: ChipModel, misfit: Misfit, rng: np.random.Generator) -> None:
        self._states, measured = misfit.intensities()
        self._measured = measured / max(measured.mean(), 1e-300)
        self._watched, self._live = misfit.watched, blank.live
        self._guides = heater_places(blank.modes)[:, 1].tolist()
        self._drives = (misfit.power_mw - misfit.power_mw.mean(axis=0)).T
        self.gains = np.diag(blank.rad_per_mw).copy()
        self.coherence = _FIRST_COHERENCE * np.exp(2j * np.pi * rng.random(len(self.gains)))
        self._efficiency = np.ones((len(self._watched), 1, 1))
        self._shapes = np.concatenate(spread_shapes(blank.modes)) * blank.usual_gain * blank.live
        self._shapes *= 1 - np.eye(len(self.gains))
        self._sizes = np.zeros(len(self._shapes))
        self.crosstalk = np.zeros_like(blank.rad_per_mw)
        self._spilt = np.zeros_like(self._drives)

    def _factor(self, heater: int) -> Array:
        turns = np.exp(1j * (self.gains[heater] * self._drives[heater] + self._spilt[heater]))
        return np.asarray(self.coherence[heater] * turns, dtype=np.complex64)

    def _repeated(self, matrices: Array) -> Array:
        each = matrices.transpose(1, 2, 0)[..., None].astype(np.complex64)
        return np.repeat(each, self._drives.shape[1], axis=-1)

    def _backwards(self) -> tuple[list[Array], Array]:
        """Each heater's row of what the groups see behind it, and the mean intensities."""
        seen, rows = self._repeated(self._watched[:, None] * np.eye(len(self._watched.T))), []
        for heater, guide in reversed(list(enumerate(self._guides))):
            _couple(seen, guide, -1)
            rows.append(seen[:, guide].copy())
            rows[-1][guide] = 0
            _shift(seen, guide, self._factor(heater).conj())
        return rows[::-1], np.einsum("abgs,lba->gls", seen, self._states).real

    def _aim(self, means: Array) -> Array:
        """What was measured, without the groups' efficiencies and the light's own changes."""
        for _ in range(2):
            aim = self._measured / self._efficiency
            aim *= means.sum(axis=0) / np.maximum(aim.sum(axis=0), 1e-12)
            ratios = aim.mean(axis=(1, 2)) / np.maximum(means.mean(axis=(1, 2)), 1e-12)
            self._efficiency *= np.clip(ratios, 0.5, 2)[:, None, None]
        return np.asarray(aim)

    def sweep(self, with_gains: bool, with_crosstalk: bool) -> float:
        """Solve for each heater once. Return the mean square of what is left."""
        rows, means = self._backwards()
        left, usual = self._aim(means) - means, np.median(self.gains[self._live])
        typical = np.maximum(means.mean(axis=2, keepdims=True), 1e-4)
        weights = 1 / ((np.maximum(means, 0) + _DIMMEST * typical) * np.sqrt(typical))
        weights /= np.mean(weights * left**2) + 1e-12
        state, by_phase = self._repeated(self._states), []
        for heater, guide in enumerate(self._guides):
            slope = 2 * np.einsum("kgs,kls->gls", rows[heater], state[guide])
            left += (slope * self._factor(heater)).real
            gains, prior = self.gains[[heater]], np.zeros(1)
            if with_gains and self._live[heater]:
                gains = usual * np.append(_GAINS, 0)
                prior = np.append(np.log(_GAINS) / _GAIN_SPREAD, _DEAD_SIGMAS) ** 2
            self._solve(heater, gains, prior, slope, left, weights)
            left -= (slope * self._factor(heater)).real
            by_phase.append(-(slope * self._factor(heater)).imag)
            _shift(state, guide, self._factor(heater))
            _couple(state, guide, 1)
        if with_crosstalk:
            self._step_crosstalk(np.array(by_phase) * np.sqrt(weights), left * np.sqrt(weights))
        return float(np.mean(left**2 / typical))

    def _step_crosstalk(self, by_phase: Array, left: Array) -> None:
        """One Gauss-Newton step for the sizes of the shapes that the whole chip shares."""
        settings = self._drives.shape[1]
        by_phase = by_phase.reshape(len(by_phase), -1, settings).transpose(2, 0, 1)
        slopes = (self._shapes @ self._drives).transpose(2, 0, 1) @ by_phase
        slopes = slopes.swapaxes(0, 1).reshape(len(self._sizes), -1)
        stiffness = _SPREAD_WIDTH**-2
        pull = slopes @ left.reshape(-1, settings).T.ravel() - stiffness * self._sizes
        self._sizes += np.linalg.solve(slopes @ slopes.T + stiffness * np.eye(len(pull)), pull)
        self.crosstalk = np.tensordot(self._sizes, self._shapes, axes=1)
        self._spilt = self.crosstalk @ self._drives

    def _solve(
        self, heater: int, gains: Array, prior: Array, slope: Array, left: Array, weights: Array
    ) -> None:
        """Ridge least squares for the coherence at each of `gains`, of which the best is kept."""
        phases = np.outer(gains, self._drives[heater]) + self._spilt[heater]
        turns = np.exp(1j * phases.astype(np.float32))
        weighted = weights * slope
        pull = turns @ np.sum(weighted * left, axis=(0, 1))
        round_part = np.sum(weighted * slope.conj()).real / 2 + 2
        oval_part = turns**2 @ np.sum(weighted * slope, axis=(0, 1)) / 2
        found = (round_part * pull.conj() - oval_part.conj() * pull) / (
            round_part**2 - np.abs(oval_part) ** 2
        )
        found /= np.maximum(np.abs(found), 1)
        squares = round_part * np.abs(found) ** 2 + (oval_part * found**2).real
        best = np.argmin(squares - 2 * (pull * found).real + prior)
        self.gains[heater], self.coherence[heater] = gains[best], found[best]


def _shift(matrices: Array, guide: int, factor: Array) -> None:
    """Multiply a waveguide's coherences with all others by `factor`."""
    own = matrices[guide, guide].copy()
    matrices[guide] *= factor
    matrices[:, guide] *= factor.conj()
    matrices[guide, guide] = own


def _couple(matrices: Array, guide: int, direction: int) -> None:
    """Pass a perfect coupler on that waveguide and the next, forwards or backwards."""
    for side, turn in ((matrices, 1j * direction), (matrices.swapaxes(0, 1), -1j * direction)):
        upper, lower = side[guide] * 0.5**0.5, side[guide + 1] * 0.5**0.5
        side[guide], side[guide + 1] = upper + turn * lower, lower + turn * upper
