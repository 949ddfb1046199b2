"""What one bucket reads when it has absorbed some photons.

The estimators have their own account of this, which the simulator must not share.
"""

import math

import numpy as np

from drivers.detection import Bucket
from drivers.readout import Matrix
from labctl.physics.fock import Array

# A bucket has at most one dark count on average, so this many or more have a chance under 1e-18.
_MOST_DARK_COUNTS = 20


def reading_chances(bucket: Bucket, photons: int, top: int) -> Array:
    """The matrix P[read, absorbed], of shape (top + 1, photons + 1).

    The dark counts act first, and then the readout. The efficiency has acted already.

    Args:
        bucket: The true detector.
        photons: The most photons that it absorbs.
        top: The highest reading, which means that many or more.
    """
    mean = bucket.dark_counts
    darks = [math.exp(-mean) * mean**k / math.factorial(k) for k in range(_MOST_DARK_COUNTS)]
    found = np.zeros((top + 1, photons + 1))
    for absorbed in range(photons + 1):
        if bucket.detectors is not None:
            chances = _clicks(absorbed, bucket.detectors, bucket.dark_counts)
        else:
            chances = np.append(np.zeros(absorbed), darks)
        if bucket.readout is not None:
            chances = _misread(chances, bucket.readout)
        found[:, absorbed] = _capped(chances, top)
    return found


def _clicks(absorbed: int, detectors: int, dark_counts: float) -> Array:
    """The distribution of the clicks of D equal `detectors` that share the light evenly.

    n photons fall on exactly k of them with the chance C(D, k) s(n, k) / D^n, where s(n, k) is the
    number of ways onto k. Each of the others fires with the chance 1 - exp(-dark_counts / D).
    """
    found = np.zeros(detectors + 1)
    fires = -math.expm1(-dark_counts / detectors)
    for hit in range(min(absorbed, detectors) + 1):
        onto = sum((-1) ** j * math.comb(hit, j) * (hit - j) ** absorbed for j in range(hit + 1))
        chance = math.comb(detectors, hit) * onto / detectors**absorbed
        idle = detectors - hit
        for dark in range(min(idle + 1, _MOST_DARK_COUNTS)):
            binomial = math.comb(idle, dark) * fires**dark * (1 - fires) ** (idle - dark)
            found[hit + dark] += chance * binomial
    return found


def _misread(chances: Array, readout: Matrix) -> Array:
    """The distribution of the reading, for a photon number with those `chances`.

    Past the last column of `readout`, each further photon raises the reading by one.
    """
    columns = np.array(readout).T
    last = len(columns) - 1
    found = np.zeros(len(readout))
    for number, chance in enumerate(chances):
        column = columns[min(number, last)]
        raised = np.append(np.zeros(max(number - last, 0)), column / column.sum())
        found += chance * _capped(raised, len(readout) - 1)
    return found


def _capped(chances: Array, top: int) -> Array:
    """The distribution of min(k, `top`), for a number k with those `chances`."""
    return np.bincount(np.minimum(np.arange(len(chances)), top), chances, minlength=top + 1)
