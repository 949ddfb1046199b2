"""The shapes that a peak may have: a Gaussian core, and tails that hold a share of its pulses.

Values rise with the photon number here.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import log_ndtr, ndtr

from calibration.peaks.sample import Array

FEWER, MORE = -1, 1


@dataclass(frozen=True)
class TailKind:
    """What causes a tail, and so what is known of it before a fit.

    Attributes:
        is_energy: It is part of a photon's energy, so its length goes with the spacing of the
            peaks. Otherwise it is skewed noise, whose length goes with the peak's width.
        least_photons: Peaks of fewer photons do not have it.
        share: The prior's standard deviation of the share of a peak's pulses that is in the tail.
        share_change: That of the share's change from the first peak to the last.
    """

    is_energy: bool
    least_photons: int
    share: float
    share_change: float

    def table(self) -> list[list[float]]:
        """The start, the prior's mean and standard deviation, and the bounds of each parameter.

        They are the shares in the first and in the last peak, the logarithm of the length, and the
        slope of that against log(photons + 1). A tail much shorter than the bound only shifts the
        peak, and a much longer one is flat.
        """
        share = [self.share / 10, 0.0, self.share, 0.0, 1.0]
        if self.is_energy:
            return [share, share, [-0.7, -0.7, 1.0, -2.5, 3.0], [0.0, 0.0, 0.03, -1.0, 1.0]]
        return [share, share, [0.0, 0.0, 0.7, -1.5, 2.5], [0.0, 0.0, 0.2, -2.0, 2.0]]


# Each photon may lose energy, so this tail may grow with their number.
_LOST = TailKind(is_energy=True, least_photons=1, share=0.3, share_change=0.2)
# Stray light and earlier pulses add energy. They are rare, and do not know the photon number.
_ADDED = TailKind(is_energy=True, least_photons=0, share=0.02, share_change=1e-4)
# All pulses may have skewed noise, as the delays of a nanowire do.
_NOISE = TailKind(is_energy=False, least_photons=0, share=1.5, share_change=0.05)


@dataclass(frozen=True)
class Tail:
    """One tail of every peak, on the `side` of `FEWER` or `MORE` photons.

    In an "exponential" tail, an exponential number is added to the core's Gaussian one. A "cut"
    one is the same, but ends after `reach` spacings, so that a long one is a flat shelf. A
    "log-normal" one is the core on a bent scale: stretched on its side, and squeezed on the other.
    """

    kind: TailKind
    side: int
    form: Literal["exponential", "cut", "log-normal"] = "exponential"
    reach: float = 1.0


_PARTIAL_PHOTONS = (Tail(_LOST, FEWER, "cut"), Tail(_ADDED, MORE, "cut"))
_SKEW = (Tail(_NOISE, FEWER), Tail(_NOISE, MORE))

# Each of these includes the plain Gaussian. That is not a shape of its own, since it would claim
# that there are no tails wherever the pulses are too few to show them.
SHAPES: dict[str, tuple[Tail, ...]] = {
    "tails up to the next peak": _PARTIAL_PHOTONS,
    "tails up to the next flank": (Tail(_LOST, FEWER, "cut", 0.7), Tail(_ADDED, MORE, "cut", 0.7)),
    "exponential tails": (Tail(_LOST, FEWER), Tail(_ADDED, MORE)),
    "exponential skew": _SKEW,
    "log-normal skew": (Tail(_NOISE, FEWER, "log-normal"), Tail(_NOISE, MORE, "log-normal")),
    "skew and tails": _PARTIAL_PHOTONS + _SKEW,
}
# The bend of a log-normal tail that is one width long. Its skewness is about three times this.
_BEND = 0.15


def tail_cdf(x: Array, width: Array, length: Array) -> Array:
    """P(g + e < x) for a Gaussian g of that `width` and an exponential e of that mean `length`.

    With z = x / width and r = width / length, it is Phi(z) - exp(r^2 / 2 - r z) Phi(z - r).
    """
    z, r = x / width, width / length
    return np.asarray(ndtr(z) - np.exp(r**2 / 2 - r * z + log_ndtr(z - r)))


def part_cdf(tail: Tail | None, x: Array, width: Array, length: Array, spacing: Array) -> Array:
    """The share of one part of a peak that lies under `x`, measured from the core's centre.

    The part is a `tail`, or the core for None. `spacing` is the way to the next peak on its side.
    """
    if tail is None:
        return np.asarray(ndtr(x / width))
    outward = tail.side * x
    if tail.form == "log-normal":
        bend = _BEND * length / width
        share = ndtr(np.log(np.maximum(1 + bend * outward / width, 1e-300)) / bend)
    else:
        share = tail_cdf(outward, width, length)
    if tail.form == "cut":
        # An exponential has no memory, so its part past the cut is a shifted copy of itself.
        cut = tail.reach * spacing
        past_cut = np.exp(-cut / length)
        share = (share - past_cut * tail_cdf(outward - cut, width, length)) / (1 - past_cut)
    return np.asarray(share if tail.side == MORE else 1 - share)
