"""The overlap of a photon's wave packet with a delayed copy of itself.

For the spectrum S(w) = |f(w)|^2 about the carrier, the overlap amplitude at the delay t is

    g(t) = integral of S(w) exp(i w t) dw

and two photons have the Hong-Ou-Mandel visibility |g(t)|^2. Each spectrum here is even, so g is
real. The carrier's own phase is left out, as if the path were locked to a fringe.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labctl.physics.fock import Array

Shape = Literal["gaussian", "exponential", "rectangular-spectrum", "rectangular-pulse"]

# A rectangular pulse lasts this many coherence times.
_PULSE_LENGTH = 1.5
# The full width at half maximum of |g|^2, in coherence times.
_DIP_WIDTHS: dict[Shape, float] = {
    "gaussian": 2 * math.sqrt(math.log(2) / math.pi),
    "exponential": math.log(2),
    "rectangular-spectrum": 0.8858929413789047,  # twice the root of sinc(x)^2 = 1/2
    "rectangular-pulse": _PULSE_LENGTH * (2 - math.sqrt(2)),
}


@dataclass(frozen=True)
class WavePacket:
    """A pure wave packet. Its coherence time T is Mandel's: the integral of |g(t)|^2 over t.

    | shape | spectrum | g(t) |
    | gaussian | Gaussian | exp(-pi t^2 / 2 T^2) |
    | exponential | Lorentzian, of a decay with the lifetime T / 2 | exp(-abs(t) / T) |
    | rectangular-spectrum | flat over the bandwidth 1 / T | sin(pi t / T) / (pi t / T) |
    | rectangular-pulse | sinc^2, of a pulse of length 1.5 T | max(1 - abs(t) / 1.5 T, 0) |
    """

    shape: Shape
    coherence_time_ps: float

    def overlap(self, delays_ps: Array) -> Array:
        """The amplitude g at each of the delays."""
        x = np.abs(delays_ps) / self.coherence_time_ps
        match self.shape:
            case "gaussian":
                return np.asarray(np.exp(-np.pi * x**2 / 2))
            case "exponential":
                return np.asarray(np.exp(-x))
            case "rectangular-spectrum":
                return np.asarray(np.sinc(x))
            case "rectangular-pulse":
                return np.asarray(np.maximum(1 - x / _PULSE_LENGTH, 0))

    @property
    def dip_fwhm_ps(self) -> float:
        """The full width at half depth of the two-photon dip."""
        return _DIP_WIDTHS[self.shape] * self.coherence_time_ps


@dataclass(frozen=True)
class Delays:
    """How late the light in each of the source's M inputs is, and the `packet` of every photon."""

    packet: WavePacket
    by_input_ps: tuple[float, ...]

    def overlaps(self) -> Array:
        """The Gram matrix (M, M) of the inputs' wave packets: g(t_a - t_b)."""
        return self.packet.overlap(np.subtract.outer(self.by_input_ps, self.by_input_ps))
