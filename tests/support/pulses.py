"""Simulated pulses with the photon numbers that a lab never sees, and benches that give them."""

from collections import Counter

import numpy as np
from scipy.special import chdtrc

from drivers import Setting, Setup
from labctl.bench.bench import build_bench
from labctl.bench.wiring import Ports
from labctl.files.settings import Document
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


def behind_a_mixing_chip(detector, fock=(1, 1, 0), direct=False):
    """The prepared `detector` table, for those photons. The chip is the same at every call."""
    bench = build_bench(
        Document("test", {"chip": {"driver": "sim-mesh"}, "detector": detector}), ""
    )
    bench.prepare(Setup(Ports().wiring(len(fock), direct), sum(fock), {"fock": list(fock)}))
    cells = bench.chip.modes * (bench.chip.modes - 1) // 2
    bench.chip.apply(Setting(*np.random.default_rng(5).uniform(1, 2, (2, cells))))
    return bench.detector


def assert_same_law(histogram, exact):
    """A chi-squared test of a `histogram` against an `exact` one, which has far more events."""
    scale = sum(histogram.values()) / sum(exact.values())
    seen, expected = Counter(), Counter()
    for outcome in {*histogram, *exact}:
        mean = scale * exact.get(outcome, 0)
        cell = outcome if mean > 10 else "rare"
        seen[cell] += histogram.get(outcome, 0)
        expected[cell] += mean
    chi2 = sum((seen[cell] - mean) ** 2 / max(mean, 1) for cell, mean in expected.items())
    assert len(expected) > 3
    assert chdtrc(len(expected) - 1, chi2) > 1e-4, (seen, expected)


SOURCES = {
    "plain": {"transmission": 0.6, "visibility": 0.9, "extra_photon": 0.05},
    "dot": {"kind": "dot", "g2": 0.05, "transmission": 0.6, "separate_fibres": True},
    "pair": {"kind": "pair", "pair_probability": 0.1},
    "heralded": {"kind": "heralded", "pair_probability": 0.2, "herald_efficiency": 0.9},
}
