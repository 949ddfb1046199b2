"""The pulses of a transition-edge sensor: one value for each trigger, and the law of that value.

Energies are in units of one photon's energy. With z a standard normal number,

    E = absorbed photons - escaped energy + background + what is left of earlier pulses
    value = baseline + gain (S (1 - exp(-E / S)) + sqrt(noise^2 + noise_per_photon^2 E) z)

where S is the `saturation`.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtr

from drivers import Config
from labctl.physics.fock import Array

# Blackbody photons that pass a fibre are redder than the signal, and come at any time in the
# filter's window. So each adds an energy that is uniform from zero to this.
_MAX_BACKGROUND_ENERGY = 0.9
# The law of the energy is summed on a grid with this many steps to a photon. The error falls as
# the step squared, and is under 1e-6 in any chance.
_STEPS = 500
# With a mean of at most 0.1 background photons, more than these come in under 1e-10 of the pulses.
_MAX_BACKGROUND_PHOTONS = 6
# A pulse that has decayed to this share is over: it moves no chance by more than about 1e-6.
_DECAYED = 1e-7


class Tes(Config):
    """A sensor's true properties. Energies are in units of one photon's.

    Attributes:
        gain: The pulse value that one photon's energy adds. A negative gain gives falling values.
        baseline: The pulse value without any energy.
        saturation: The peaks crowd together as the energy nears this.
        noise: The rms noise of an empty pulse.
        noise_per_photon: The rms noise that each photon adds in quadrature.
        escape: Each photon's chance of losing a part of its energy. It gives the peaks a tail on
            their low side.
        shortfall: The chance that a pulse with light loses such a part once more, whatever its
            photon number.
        escape_scale: The lost part is exponentially distributed with this scale, and is at most one
            photon's energy.
        background: The mean number of blackbody photons in a trigger. Each adds an energy from 0 to
            0.9.
        decay_s: The time constant of cooling, which causes pile-up. With 0.5 microseconds, nothing
            of a pulse is left at the next trigger at 100 kHz, and 14 % at 1 MHz.
        drift_per_hour: The relative change of the gain in an hour of the virtual clock. It levels
            off at a factor of e.
    """

    gain: float = Field(default=1.0, ge=-1e12, le=1e12)
    baseline: float = Field(default=0.0, ge=-1e12, le=1e12)
    saturation: float = Field(default=60.0, ge=1)
    noise: float = Field(default=0.22, ge=0.01, le=10)
    noise_per_photon: float = Field(default=0.02, ge=0, le=10)
    escape: float = Field(default=0.01, ge=0, le=1)
    shortfall: float = Field(default=0.0, ge=0, le=1)
    escape_scale: float = Field(default=0.5, ge=0.02, le=100)
    background: float = Field(default=1e-3, ge=0, le=0.1)
    decay_s: float = Field(default=0.5e-6, ge=0, le=1e-3)
    drift_per_hour: float = Field(default=0.0, ge=-1, le=1)

    @model_validator(mode="after")
    def _has_gain(self) -> Self:
        if not self.gain:
            raise ValueError("gain must not be zero")
        return self

    def after(self, seconds: float) -> Self:
        """The sensor once its gain has drifted for that long. It levels off at a factor of e."""
        factor = math.exp(math.tanh(self.drift_per_hour * seconds / 3600))
        return self.model_copy(update={"gain": self.gain * factor})

    def carry_over(self, pulse_rate_hz: float) -> float:
        """The share of a pulse's energy that is left at the next trigger."""
        share = math.exp(-1 / (pulse_rate_hz * self.decay_s)) if self.decay_s else 0.0
        return share if share > _DECAYED else 0.0

    def energies(self, absorbed: Array, rng: np.random.Generator) -> Array:
        """Draw the energy that each trigger leaves, for its number of `absorbed` photons."""
        energies = absorbed.astype(float)
        lit = np.flatnonzero(absorbed)
        losses = rng.binomial(absorbed[lit], self.escape) + (rng.random(len(lit)) < self.shortfall)
        losing = np.repeat(lit, losses)
        # The inverse of `_loss_cdf`.
        lost = -self.escape_scale * np.log1p(
            rng.random(len(losing)) * math.expm1(-1 / self.escape_scale)
        )
        np.subtract.at(energies, losing, lost)
        np.maximum(energies, 0, out=energies)
        warmed = rng.integers(
            max(len(absorbed), 1), size=rng.poisson(self.background * len(absorbed))
        )
        np.add.at(energies, warmed, rng.uniform(0, _MAX_BACKGROUND_ENERGY, len(warmed)))
        return energies

    def values(self, energies: Array, rng: np.random.Generator) -> Array:
        """Draw the digitiser's value for each of the `energies`."""
        noise = self._noise(energies) * rng.standard_normal(len(energies))
        return np.asarray(self.mean_values(energies) + self.gain * noise)

    def mean_values(self, energies: Array) -> Array:
        """The mean of `values`."""
        return np.asarray(self.baseline + self.gain * self._height(energies))

    def readout(self, thresholds: Sequence[float], most: int, falling: bool = False) -> Array:
        """P[reading, absorbed] of independent pulses, for up to `most` photons.

        A value reads as the number of `thresholds` that it has passed. If they are `falling`,
        they are passed downwards.
        """
        levels = (np.array(thresholds) - self.baseline) / self.gain
        direction = math.copysign(1, self.gain) * (-1 if falling else 1)
        passed = []
        for photons in range(most + 1):
            chances = self._energy_law(photons)
            energies = np.arange(len(chances)) / _STEPS
            margins = (self._height(energies) - levels[:, None]) / self._noise(energies)
            passed.append([1, *(ndtr(direction * margins) @ chances), 0])
        return np.asarray(np.maximum(-np.diff(passed, axis=1).T, 0))

    def _height(self, energies: Array) -> Array:
        return np.asarray(-self.saturation * np.expm1(-energies / self.saturation))

    def _noise(self, energies: Array) -> Array:
        return np.asarray(np.sqrt(self.noise**2 + self.noise_per_photon**2 * energies))

    def _loss_cdf(self, lost: Array) -> Array:
        """The lost part of a photon's energy is exponential, and cut off at the whole of it."""
        return np.asarray(np.expm1(-lost / self.escape_scale) / math.expm1(-1 / self.escape_scale))

    def _energy_law(self, photons: int) -> Array:
        """The chance of each energy 0, 1 / _STEPS, 2 / _STEPS, ... in an independent pulse."""
        edges = np.clip((np.arange(_STEPS + 2) - 0.5) / _STEPS, 0, 1)
        one_loss = np.diff(self._loss_cdf(edges))
        lost = np.ones(1)
        for chance in [self.escape] * photons + [self.shortfall] * (photons > 0):
            perhaps_lost = chance * one_loss
            perhaps_lost[0] += 1 - chance
            lost = np.convolve(lost, perhaps_lost)
        whole = photons * _STEPS
        kept = np.append(lost[whole:].sum(), lost[:whole][::-1])

        one_background = np.diff(np.minimum(edges / _MAX_BACKGROUND_ENERGY, 1))
        term = kept * math.exp(-self.background)
        law = np.pad(term, (0, _MAX_BACKGROUND_PHOTONS * _STEPS))
        for count in range(1, _MAX_BACKGROUND_PHOTONS + 1):
            term = np.convolve(term, one_background) * self.background / count
            law[: len(term)] += term
        return np.asarray(law / law.sum())
