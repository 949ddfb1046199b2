"""Simulated pulse values of laser light, with the photon numbers that a lab never sees."""

import numpy as np

from sim_backend.detectors.nanowire import Nanowire
from sim_backend.detectors.tes_pulses import Tes

# With the thresholds below, which lie in its valleys, this sensor reads one too few in about 8 % of
# its pulses and one too many in about 2 %.
MISCOUNTING = {
    "noise": 0.24,
    "noise_per_photon": 0.01,
    "saturation": 100.0,
    "escape": 0.002,
    "shortfall": 0.2,
}
MISCOUNTING_THRESHOLDS = [0.5, 1.48, 2.46, 3.43, 4.39]


def tes_pulses(pulses, mean=2.0, seed=0, **truth):
    """The values of a `Tes(**truth)` for Poissonian light, and the photons absorbed in each."""
    rng = np.random.default_rng(seed)
    sensor = Tes(**truth)
    absorbed = rng.poisson(mean, pulses)
    return sensor.values(sensor.energies(absorbed, rng), rng), absorbed


def rise_time_pulses(pulses, mean=2.0, seed=0, tagger_ps=3.0, **truth):
    """The delays in whole ps of a `Nanowire(**truth)`, or NaN, and the photons absorbed in each."""
    rng = np.random.default_rng(seed)
    absorbed = rng.poisson(mean, pulses)
    delays = Nanowire(**truth).delays_ps(np.maximum(absorbed, 1), rng)
    delays = np.round(delays + rng.normal(0, tagger_ps, pulses))
    return np.where(absorbed > 0, delays, np.nan), absorbed
