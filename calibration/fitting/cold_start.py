"""A first gain and offset for every heater, from random settings and no knowledge of the chip.

Each heater has a coherence c, the mean of exp(i phase) at its mean drive. It is 0 while the offset
is unknown, and on the unit circle once it is known. One photon's density matrix is sent through the
mesh, and a heater multiplies the off-diagonal entries of its waveguide by

    f = c exp(i (gain (P - mean P) + crosstalk)).

Every mean intensity is then linear in one heater's f: I = I_0 + Re(slope f). So the fit is by
coordinate descent: a sweep solves for each heater in turn, in the order of the light.
"""

import numpy as np

from calibration.chip.heat_spread import spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit
from calibration.mesh.propagation import heater_places
from drivers.interfaces.device import Array

# The gains that are tried, relative to the usual one. Steps of 3.5 % are fine enough for the full
# fit to take over.
_GAINS = np.geomspace(0.5, 2.0, 41)
# The prior's standard deviation of log(gain). A wider one lets noise choose the gains.
_GAIN_SPREAD = 0.2
# Zero gain counts as this many standard deviations, so only clear evidence makes a heater dead.
_DEAD_SIGMAS = 5.0
# The first sweeps fit offsets alone: a gain cannot be seen while most coherences are near 0.
_FIRST_SWEEPS = 2
# The prior's width for each shape of crosstalk, as for "spread" in the full fit.
_SPREAD_WIDTH = 0.05
# The minimum gets past a slow start, and the maximum bounds the time.
_LEAST_SWEEPS, _MOST_SWEEPS = 8, 60
# Stop when three sweeps leave this share of the cost. The full fit does the rest.
_STALLED = 0.98
# The first |c|. At 0 most heaters would have no effect; near 1 the random phases would be trusted.
_FIRST_COHERENCE = 0.2
# The noise grows with the intensity, from this share of the mean. Less overweights dark readings.
_NOISE_FLOOR = 0.1


def cold_start(
    blank: ChipModel, misfit: Misfit, rng: np.random.Generator, with_crosstalk: bool
) -> ChipModel:
    """Estimate every heater's gain and offset from the intensities. Couplers are taken as perfect.

    Args:
        blank: The model to fill in. All its heaters have the usual gain.
        misfit: The readings, at random settings.
        rng: Draws the first phases.
        with_crosstalk: Fit the crosstalk too. Weak crosstalk only lowers the coherences a little,
            but strong crosstalk has to be fitted.
    """
    descent = _CoordinateDescent(blank, misfit, rng)
    costs: list[float] = []
    for sweep in range(_MOST_SWEEPS):
        is_late = sweep >= _FIRST_SWEEPS
        costs.append(descent.sweep(with_gains=is_late, with_crosstalk=is_late and with_crosstalk))
        if sweep >= _LEAST_SWEEPS and costs[-1] > _STALLED * costs[-4]:
            break
    response = descent.crosstalk + np.diag(descent.gains)
    np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
    offsets = np.angle(descent.coherence) - response @ misfit.power_mw.mean(axis=0)
    return blank.changed(rad_per_mw=response, offset_rad=offsets)


class _CoordinateDescent:
    """The state of a cold start. Matrices are (modes, modes, lights or groups, settings)."""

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
        self._crosstalk_rad = np.zeros_like(self._drives)

    def _factor(self, heater: int) -> Array:
        """The heater's factor f in each setting."""
        phasors = np.exp(
            1j * (self.gains[heater] * self._drives[heater] + self._crosstalk_rad[heater])
        )
        return np.asarray(self.coherence[heater] * phasors, dtype=np.complex64)

    def _repeated(self, matrices: Array) -> Array:
        each = matrices.transpose(1, 2, 0)[..., None].astype(np.complex64)
        return np.repeat(each, self._drives.shape[1], axis=-1)

    def _backwards(self) -> tuple[list[Array], Array]:
        """Propagate each group's projector back to the inputs (the Heisenberg picture).

        Returns the part of it that each heater's factor multiplies, and the predicted intensities
        (groups, lights, settings).
        """
        observables = self._repeated(self._watched[:, None] * np.eye(len(self._watched.T)))
        rows = []
        for heater, guide in reversed(list(enumerate(self._guides))):
            _apply_coupler(observables, guide, -1)
            rows.append(observables[:, guide].copy())
            rows[-1][guide] = 0
            _apply_phase(observables, guide, self._factor(heater).conj())
        return rows[::-1], np.einsum("abgs,lba->gls", observables, self._states).real

    def _normalised_readings(self, means: Array) -> Array:
        """The measured intensities, corrected for each group's efficiency and the source's drift.

        The efficiencies are updated too, by iterative proportional fitting to `means`.
        """
        for _ in range(2):
            readings = self._measured / self._efficiency
            readings *= means.sum(axis=0) / np.maximum(readings.sum(axis=0), 1e-12)
            ratios = readings.mean(axis=(1, 2)) / np.maximum(means.mean(axis=(1, 2)), 1e-12)
            self._efficiency *= np.clip(ratios, 0.5, 2)[:, None, None]
        return np.asarray(readings)

    def sweep(self, with_gains: bool, with_crosstalk: bool) -> float:
        """Solve for each heater once. Return the mean of residual^2 / typical intensity."""
        rows, means = self._backwards()
        residuals = self._normalised_readings(means) - means
        usual = np.median(self.gains[self._live])
        typical = np.maximum(means.mean(axis=2, keepdims=True), 1e-4)
        weights = 1 / ((np.maximum(means, 0) + _NOISE_FLOOR * typical) * np.sqrt(typical))
        weights /= np.mean(weights * residuals**2) + 1e-12
        state = self._repeated(self._states)
        by_phase = []
        for heater, guide in enumerate(self._guides):
            slope = 2 * np.einsum("kgs,kls->gls", rows[heater], state[guide])
            residuals += (slope * self._factor(heater)).real
            gains = self.gains[[heater]]
            prior = np.zeros(1)
            if with_gains and self._live[heater]:
                gains = usual * np.append(_GAINS, 0)
                prior = np.append(np.log(_GAINS) / _GAIN_SPREAD, _DEAD_SIGMAS) ** 2
            self._solve(heater, gains, prior, slope, residuals, weights)
            residuals -= (slope * self._factor(heater)).real
            by_phase.append(-(slope * self._factor(heater)).imag)
            _apply_phase(state, guide, self._factor(heater))
            _apply_coupler(state, guide, 1)
        if with_crosstalk:
            self._step_crosstalk(
                np.array(by_phase) * np.sqrt(weights), residuals * np.sqrt(weights)
            )
        return float(np.mean(residuals**2 / typical))

    def _step_crosstalk(self, by_phase: Array, residuals: Array) -> None:
        """One Gauss-Newton step for the coefficients x of the crosstalk shapes.

        (J^T J + 1 / width^2) dx = J^T residuals - x / width^2, with width = _SPREAD_WIDTH.
        """
        settings = self._drives.shape[1]
        by_phase = by_phase.reshape(len(by_phase), -1, settings).transpose(2, 0, 1)
        slopes = (self._shapes @ self._drives).transpose(2, 0, 1) @ by_phase
        slopes = slopes.swapaxes(0, 1).reshape(len(self._sizes), -1)
        precision = _SPREAD_WIDTH**-2
        downhill = slopes @ residuals.reshape(-1, settings).T.ravel() - precision * self._sizes
        self._sizes += np.linalg.solve(
            slopes @ slopes.T + precision * np.eye(len(downhill)), downhill
        )
        self.crosstalk = np.tensordot(self._sizes, self._shapes, axes=1)
        self._crosstalk_rad = self.crosstalk @ self._drives

    def _solve(
        self,
        heater: int,
        gains: Array,
        prior: Array,
        slope: Array,
        residuals: Array,
        weights: Array,
    ) -> None:
        """Find the coherence c at each of `gains` by ridge regression, and keep the best pair.

        With z = slope f / c, the residuals r without this heater, and the weights w, the cost is

            sum w (r - Re(z c))^2 + 2 |c|^2 = a |c|^2 + Re(b c^2) - 2 Re(p c) + constant,
            a = sum w |z|^2 / 2 + 2,    b = sum w z^2 / 2,    p = sum w z r.

        Its minimum is at c = (a conj(p) - conj(b) p) / (a^2 - |b|^2), which is then limited to |c|
        <= 1. The ridge 2 |c|^2 is a Gaussian prior with the variance of a random phase factor.
        `prior` is added to the cost of each gain.
        """
        phases = np.outer(gains, self._drives[heater]) + self._crosstalk_rad[heater]
        phasors = np.exp(1j * phases.astype(np.float32))
        weighted = weights * slope
        p = phasors @ np.sum(weighted * residuals, axis=(0, 1))
        a = np.sum(weighted * slope.conj()).real / 2 + 2
        b = phasors**2 @ np.sum(weighted * slope, axis=(0, 1)) / 2
        coherences = (a * p.conj() - b.conj() * p) / (a**2 - np.abs(b) ** 2)
        coherences /= np.maximum(np.abs(coherences), 1)
        squares = a * np.abs(coherences) ** 2 + (b * coherences**2).real
        best = np.argmin(squares - 2 * (p * coherences).real + prior)
        self.gains[heater], self.coherence[heater] = gains[best], coherences[best]


def _apply_phase(matrices: Array, guide: int, factor: Array) -> None:
    """Multiply the off-diagonal entries of row `guide` by `factor`, and keep them Hermitian."""
    own = matrices[guide, guide].copy()
    matrices[guide] *= factor
    matrices[:, guide] *= factor.conj()
    matrices[guide, guide] = own


def _apply_coupler(matrices: Array, guide: int, direction: int) -> None:
    """Apply a 50:50 coupler to waveguides `guide` and `guide` + 1: forwards (1) or back (-1)."""
    for side, turn in ((matrices, 1j * direction), (matrices.swapaxes(0, 1), -1j * direction)):
        upper, lower = side[guide] * 0.5**0.5, side[guide + 1] * 0.5**0.5
        side[guide], side[guide + 1] = upper + turn * lower, lower + turn * upper
