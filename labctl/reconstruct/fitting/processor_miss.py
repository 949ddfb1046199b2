"""What a processor's miss needs beyond a heater chip's errors, since it is ten times as large."""

import numpy as np

from labctl.reconstruct.counts.systematics import ChipErrors

# A photon passes as many cells as the chip has modes. For phase errors of variance v, each cell
# sends about this times v of its light astray. Simulated rectangles and triangles give 0.3 to 0.6.
_ASTRAY_PER_CELL = 0.5
# A count's own scatter, as `COUNT_SCATTER_PER_RAD` of the adjustment. Behind two merged buckets the
# phases move every outcome, so little is needed. With more detectors, another mesh moves the counts
# in ways that the stand-in cannot. Both values give simulated runs a chi-squared near 1 per degree.
_SCATTER_OF_BUCKETS, _SCATTER_OF_PATTERNS = 0.15, 0.8


def count_scatter_per_rad(groups: int) -> float:
    """A count's own relative scatter per rad of the phases', with that many detector groups."""
    return _SCATTER_OF_BUCKETS if groups == 2 else _SCATTER_OF_PATTERNS


def phase_variance(chip: ChipErrors) -> float:
    """The variance in rad^2 of a phase of the stand-in mesh, with its fixed error and scatter."""
    offsets = chip.shared_sizes[:, : len(chip.heaters)].max(axis=1)
    return float(np.sum(offsets**2 + chip.scatter_rad**2))


def events_worth_of_miss(chip: ChipErrors) -> float:
    """The events of a setting whose shot noise is about as large as the miss: 1 / variance."""
    return 1 / max(phase_variance(chip), np.finfo(float).eps)


def dephased_share(chip: ChipErrors, chip_modes: int, photons: int) -> float:
    """The share of the events in which the miss sends one of the `photons` astray.

    That is of second order in the errors of `chip`, so it has one sign and no setting averages it
    out. It moves the result towards the maximally mixed state by about this share of the way.
    """
    return min(_ASTRAY_PER_CELL * chip_modes * photons * phase_variance(chip), 1.0)
