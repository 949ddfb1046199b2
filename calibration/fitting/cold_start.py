"""A first gain and offset for every heater, from random settings and no knowledge of the chip.

Each coupler has one unknown offset, between its two inputs. That has a coherence c, the mean of
exp(i phase) at the mean drive. It is 0 while the offset is unknown, and on the unit circle once it
is known. One photon's density matrix is sent through the mesh, and a heater multiplies the
off-diagonal entries of its waveguide by

    f = c exp(i (gain (P - mean P) + crosstalk)).

Every mean intensity is then linear in one heater's f: I = I_0 + Re(slope f). So the fit is by
coordinate descent: a sweep solves for each heater in turn, in the order of the light.

The offset belongs to the first heater before the coupler. Any other heater there has c = 1, since
only their difference shows. A coupler without a heater before it has the factor c alone.
"""

from typing import NamedTuple

import numpy as np

from calibration.chip.heat_spread import spread_shapes
from calibration.chip.model import NO_GAIN, ChipModel
from calibration.fitting.misfit import Misfit
from calibration.mesh.layout import Layout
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
# Stop when three sweeps leave this share of the cost, and the mean |c| was already this share of
# what it is. The cost of a large chip hardly falls until its coherences have grown.
_STALLED = 0.98
# The first |c|. At 0 most heaters would have no effect; near 1 the random phases would be trusted.
_FIRST_COHERENCE = 0.2
# The noise grows with the intensity, from this share of the mean. Less overweights dark readings.
_NOISE_FLOOR = 0.1
# A setting's intensities all miss for the same few unknown phases, so they count as at most this
# many independent readings. With more, noise makes a large chip's coherences sure of wrong phases.
_INDEPENDENT_READINGS = 75
# It uses about this many intensities, but no fewer settings than the second number. A large chip
# tells so much in each setting that more would only take longer.
_INTENSITIES, _SETTINGS = 40_000, 150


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
    misfit = misfit.thinned(max(_INTENSITIES // misfit.intensities()[1][..., 0].size, _SETTINGS))
    descent = _CoordinateDescent(blank, misfit, rng)
    costs, sizes = [], []
    for sweep in range(_MOST_SWEEPS):
        is_late = sweep >= _FIRST_SWEEPS
        costs.append(descent.sweep(with_gains=is_late, with_crosstalk=is_late and with_crosstalk))
        sizes.append(np.abs(descent.coherence).mean())
        if sweep >= _LEAST_SWEEPS and min(costs[-1] / costs[-4], sizes[-4] / sizes[-1]) > _STALLED:
            break
    response = descent.crosstalk + np.diag(descent.gains)
    np.fill_diagonal(response, np.maximum(np.diag(response), NO_GAIN))
    offsets = descent.offsets() - response @ misfit.power_mw.mean(axis=0)
    return blank.changed(rad_per_mw=response, offset_rad=offsets)


class _Site(NamedTuple):
    """A factor f on the upper (0) or lower (1) `side` of a coupler's input."""

    side: int
    shifter: int | None


def _sites(layout: Layout) -> list[list[_Site]]:
    """The sites before each coupler. The first has its offset."""
    found: list[list[_Site]] = [[] for _ in range(len(layout.couplers) + 1)]
    for shifter, segment in enumerate(layout.gauge.segments.tolist()):
        found[segment // 2].append(_Site(segment % 2, shifter))
    return [sites or [_Site(0, None)] for sites in found[:-1]]


class _CoordinateDescent:
    """The state of a cold start, in single precision.

    Matrices are (modes, modes, settings, lights or groups), and intensities (settings, groups,
    lights).
    """

    def __init__(self, blank: ChipModel, misfit: Misfit, rng: np.random.Generator) -> None:
        self._states, measured = misfit.intensities()
        self._measured = measured.transpose(2, 0, 1) / max(measured.mean(), 1e-300)
        self._watched, self._live, self._layout = misfit.watched, blank.live, blank.layout
        self._sites = _sites(blank.layout)
        self._drives = (misfit.power_mw - misfit.power_mw.mean(axis=0)).T
        self.gains = np.diag(blank.rad_per_mw).copy()
        self.coherence = _FIRST_COHERENCE * np.exp(2j * np.pi * rng.random(len(self._sites)))
        self._efficiency = np.ones((len(self._watched), 1))
        self._heat = blank.usual_gain * blank.live
        self._sizes = np.zeros(sum(map(len, spread_shapes(blank.layout))))
        self.crosstalk = np.zeros_like(blank.rad_per_mw)
        self._crosstalk_rad = np.zeros_like(self._drives)

    def offsets(self) -> Array:
        """The phase of each shifter at the mean drive."""
        phases = np.zeros(2 * len(self._sites) + 1)
        segments = [2 * coupler + sites[0].side for coupler, sites in enumerate(self._sites)]
        phases[segments] = np.angle(self.coherence)
        return self._layout.gauge.on_shifters(phases, use_spares=True)

    def _phasors(self, shifter: int | None, gains: Array | None = None) -> Array:
        """f / c in each setting: (settings,) at the present gain, or else (gains, settings)."""
        if shifter is None:
            return np.ones(self._drives.shape[1], dtype=np.complex64)
        gain = self.gains[shifter] if gains is None else gains[:, None]
        phases = (gain * self._drives[shifter] + self._crosstalk_rad[shifter]).astype(np.float32)
        return np.asarray(np.cos(phases) + 1j * np.sin(phases))

    def _factor(self, coupler: int, site: _Site) -> Array:
        """The site's factor f in each setting."""
        coherence = self.coherence[coupler] if site is self._sites[coupler][0] else 1
        return self._phasors(site.shifter) * complex(coherence)

    def _repeated(self, matrices: Array) -> Array:
        each = matrices.transpose(1, 2, 0)[:, :, None].astype(np.complex64)
        return np.repeat(each, self._drives.shape[1], axis=2)

    def _backwards(self) -> tuple[list[Array], Array]:
        """Propagate each group's projector back to the inputs (the Heisenberg picture).

        Returns the part of it that each site's factor multiplies, from the last site to the first,
        and the predicted intensities.
        """
        observables = self._repeated(self._watched[:, None] * np.eye(len(self._watched.T)))
        rows = []
        for coupler, (_, upper) in reversed(list(enumerate(self._layout.couplers))):
            _apply_coupler(observables, upper, -1)
            for site in reversed(self._sites[coupler]):
                guide = upper + site.side
                rows.append(observables[guide].conj())
                rows[-1][guide] = 0
                _apply_phase(observables, guide, self._factor(coupler, site).conj())
        return rows, np.tensordot(observables, self._states, axes=([0, 1], [2, 1])).real

    def _normalised_readings(self, means: Array) -> Array:
        """The measured intensities, corrected for each group's efficiency and the source's drift.

        The efficiencies are updated too, by iterative proportional fitting to `means`.
        """
        for _ in range(2):
            readings = self._measured / self._efficiency
            readings *= (means.sum(axis=1) / np.maximum(readings.sum(axis=1), 1e-12))[:, None]
            ratios = readings.mean(axis=(0, 2)) / np.maximum(means.mean(axis=(0, 2)), 1e-12)
            self._efficiency *= np.clip(ratios, 0.5, 2)[:, None]
        return np.asarray(readings)

    def sweep(self, with_gains: bool, with_crosstalk: bool) -> float:
        """Solve for each site once. Return the mean of residual^2 / typical intensity."""
        rows, means = self._backwards()
        settings = len(means)
        misses = self._normalised_readings(means) - means
        usual = np.median(self.gains[self._live])
        typical = np.maximum(means.mean(axis=0), 1e-4)
        weights = 1 / ((np.maximum(means, 0) + _NOISE_FLOOR * typical) * np.sqrt(typical))
        weights /= np.mean(weights * misses**2) + 1e-12
        scale = np.sqrt(weights * min(_INDEPENDENT_READINGS / misses[0].size, 1))
        residuals = (misses * scale).astype(np.float32).reshape(settings, -1)
        twice_scale = (2 * scale).astype(np.complex64)
        state = self._repeated(self._states)
        by_phase = np.zeros(
            (settings, len(self.gains) * with_crosstalk, misses[0].size), np.float32
        )
        for coupler, (_, upper) in enumerate(self._layout.couplers):
            for site in self._sites[coupler]:
                guide = upper + site.side
                slope = rows.pop().transpose(1, 2, 0) @ state[guide].swapaxes(0, 1)
                slope *= twice_scale
                slope = slope.reshape(settings, -1)
                before = self._factor(coupler, site)
                self._solve(coupler, site, usual if with_gains else None, slope, residuals)
                factor = self._factor(coupler, site)
                residuals -= (slope * (factor - before)[:, None]).real
                if with_crosstalk and site.shifter is not None:
                    by_phase[:, site.shifter] = -(slope * factor[:, None]).imag
                _apply_phase(state, guide, factor)
            _apply_coupler(state, upper, 1)
        if with_crosstalk:
            self._step_crosstalk(by_phase, residuals)
        return float(np.mean((residuals.reshape(scale.shape) / scale) ** 2 / typical))

    def _step_crosstalk(self, by_phase: Array, residuals: Array) -> None:
        """One Gauss-Newton step for the coefficients x of the crosstalk shapes.

        (J^T J + 1 / width^2) dx = J^T residuals - x / width^2, with width = _SPREAD_WIDTH. What a
        shape does to a heater's own phase is left to its gain.
        """
        bases = spread_shapes(self._layout)
        heat = (self._heat[:, None] * self._drives).astype(np.float32)
        phases = np.concatenate(
            [basis @ heat - basis.diagonal(0, 1, 2)[..., None] * heat for basis in bases]
        )
        slopes = np.ascontiguousarray(phases.transpose(2, 0, 1)) @ by_phase
        slopes = slopes.swapaxes(0, 1).reshape(len(self._sizes), -1).astype(float)
        precision = _SPREAD_WIDTH**-2
        downhill = slopes @ residuals.ravel() - precision * self._sizes
        self._sizes += np.linalg.solve(
            slopes @ slopes.T + precision * np.eye(len(downhill)), downhill
        )
        sizes = np.split(self._sizes.astype(np.float32), [len(bases[0])])
        self.crosstalk = self._heat * sum(map(np.tensordot, sizes, bases, (1, 1)))
        np.fill_diagonal(self.crosstalk, 0)
        self._crosstalk_rad = self.crosstalk @ self._drives

    def _solve(
        self, coupler: int, site: _Site, usual_gain: float | None, slope: Array, residuals: Array
    ) -> None:
        """Find the coherence c at each gain by ridge regression, and keep the best pair.

        With z = slope f / c and the residuals r without this site, both weighted, the cost is

            sum (r - Re(z c))^2 + 2 |c|^2 = a |c|^2 + Re(b c^2) - 2 Re(p c) + constant,
            a = sum |z|^2 / 2 + 2,    b = sum z^2 / 2,    p = sum z r.

        Its minimum is at c = (a conj(p) - conj(b) p) / (a^2 - |b|^2), which is then limited to |c|
        <= 1. The ridge 2 |c|^2 is a Gaussian prior with the variance of a random phase factor.
        Gains around `usual_gain` are tried, with their prior; without it, the gain stays.
        """
        shifter, has_offset = site.shifter, site is self._sites[coupler][0]
        gains, prior = None, np.zeros(1)
        if usual_gain is not None and shifter is not None and self._live[shifter]:
            gains = usual_gain * np.append(_GAINS, 0)
            prior = np.append(np.log(_GAINS) / _GAIN_SPREAD, _DEAD_SIGMAS) ** 2
        elif not has_offset:
            return
        # Sums over each setting's intensities. `residuals` still has this site's present factor.
        sizes, squares = np.vecdot(slope, slope).real, np.vecdot(slope.conj(), slope)
        present = self._factor(coupler, site)
        products = np.vecdot(residuals, slope) + (present * squares + present.conj() * sizes) / 2
        phasors = np.atleast_2d(self._phasors(shifter, gains))
        p = (phasors @ products).astype(complex)
        a = float(sizes.sum()) / 2 + 2
        b = (phasors**2 @ squares).astype(complex) / 2
        coherences = np.ones_like(p)
        if has_offset:
            coherences = (a * p.conj() - b.conj() * p) / (a**2 - np.abs(b) ** 2)
            coherences /= np.maximum(np.abs(coherences), 1)
        costs = a * np.abs(coherences) ** 2 + (b * coherences**2).real - 2 * (p * coherences).real
        best = np.argmin(costs + prior)
        if has_offset:
            self.coherence[coupler] = coherences[best]
        if gains is not None:
            self.gains[shifter] = gains[best]


def _apply_phase(matrices: Array, guide: int, factor: Array) -> None:
    """Multiply the off-diagonal entries of row `guide` by `factor`, and keep them Hermitian."""
    own = matrices[guide, guide].copy()
    matrices[guide] *= np.repeat(factor[:, None], matrices.shape[-1], axis=1)
    matrices[guide, guide] = own
    np.conjugate(matrices[guide].copy(), out=matrices[:, guide])


def _apply_coupler(matrices: Array, guide: int, direction: int) -> None:
    """Apply a 50:50 coupler to waveguides `guide` and `guide` + 1: forwards (1) or back (-1)."""
    coupler = (np.array([[1, 1j * direction], [1j * direction, 1]]) / np.sqrt(2)).astype(
        np.complex64
    )
    pair = slice(guide, guide + 2)
    rows = np.tensordot(coupler, matrices[pair], axes=1)
    rows[:, pair] = np.tensordot(coupler.conj(), rows[:, pair], axes=(1, 1)).swapaxes(0, 1)
    matrices[pair] = rows
    np.conjugate(rows.swapaxes(0, 1), out=matrices[:, pair])
