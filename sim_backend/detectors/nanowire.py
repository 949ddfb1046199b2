"""A superconducting nanowire whose rise time tells how many photons it absorbed.

Each photon opens a resistive domain, and more domains drive the current out sooner. So the pulse
of n photons crosses the discriminator's level after

    delay = rise_ps / sqrt(n) + Gaussian(jitter_ps / sqrt(n)) + Exponential(tail_ps / sqrt(n))
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.special import log_ndtr, ndtr

from drivers import Config
from labctl.physics.fock import Array


class Nanowire(Config):
    """The true timing of a nanowire. For n photons, the first three times are divided by sqrt(n).

    Attributes:
        rise_ps: The delay of one photon's tag, without its tail.
        jitter_ps: The rms of the Gaussian jitter of one photon.
        tail_ps: The mean of the exponential jitter of one photon.
        noise_ps: The amplifier's rms jitter, which is the same for any number of photons.
    """

    rise_ps: float = Field(default=300.0, gt=0, le=1e5)
    jitter_ps: float = Field(default=10.0, ge=0, le=1e4)
    tail_ps: float = Field(default=9.0, ge=0.1, le=1e4)
    noise_ps: float = Field(default=3.0, ge=0.1, le=1e4)

    def delays_ps(self, absorbed: Array, rng: np.random.Generator) -> Array:
        """Draw the delay of each pulse, for its number of `absorbed` photons, from 1."""
        size = len(absorbed)
        alone = rng.normal(self.rise_ps, self.jitter_ps, size) + rng.exponential(self.tail_ps, size)
        return np.asarray(alone / np.sqrt(absorbed) + rng.normal(0, self.noise_ps, size))

    def mean_delays_ps(self, absorbed: Array) -> Array:
        """The mean of `delays_ps`."""
        return np.asarray((self.rise_ps + self.tail_ps) / np.sqrt(absorbed))

    def readout(self, thresholds_ps: Sequence[float], most: int, tagger_ps: float) -> Array:
        """P[reading, absorbed] for up to `most` photons, without dark counts and dead time.

        A delay is an exponentially modified Gaussian. At z widths after the Gaussian's centre, and
        with r = width / tail, its distribution function is Phi(z) - exp(r^2 / 2 - r z) Phi(z - r).

        Args:
            thresholds_ps: Falling delays. A pulse reads as the number of them that it precedes.
            most: The photons of the last column.
            tagger_ps: The rms error that the time tagger adds to a delay.
        """
        scale = 1 / np.sqrt(np.arange(1, most + 1))
        width = np.sqrt((self.jitter_ps * scale) ** 2 + self.noise_ps**2 + tagger_ps**2)
        z = (np.array(thresholds_ps)[:, None] - self.rise_ps * scale) / width
        r = width / (self.tail_ps * scale)
        earlier = ndtr(z) - np.exp(r**2 / 2 - r * z + log_ndtr(z - r))
        # Without a photon there is no pulse.
        earlier = np.pad(earlier, ((0, 0), (1, 0)))
        return np.asarray(np.maximum(-np.diff(earlier, axis=0, prepend=1, append=0), 0))
