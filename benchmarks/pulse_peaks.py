"""How well `labctl pulses` learns a readout: python benchmarks/pulse_peaks.py [SEEDS] [CASE...].

Each row gives, for the chances of one too many and of one too few at up to 3 photons, the true
value, the stated error, and the rms pull (learned - true) / error. The first cases are the
simulator's detectors. The last three have peaks that none of the fitted shapes can match.
"""

import sys
from functools import partial

import numpy as np

import labctl
from sim_backend.detectors.nanowire import Nanowire
from sim_backend.detectors.tes_pulses import Tes

MISCOUNTING = Tes(noise=0.24, noise_per_photon=0.01, saturation=100, escape=0.002, shortfall=0.2)
# The true readout is counted from at least this many pulses of each photon number, and from ten
# times as many as are learned from.
LABELLED = 2_000_000


def sensor(tes, absorbed, rng):
    return tes.values(tes.energies(absorbed, rng), rng)


def nanowire(absorbed, rng):
    return np.where(absorbed, Nanowire().delays_ps(np.maximum(absorbed, 1), rng).round(), np.nan)


def student(absorbed, rng):
    return absorbed + 0.17 * rng.standard_t(6, len(absorbed))


def gamma(absorbed, rng):
    return absorbed + (0.17 + 0.01 * absorbed) * (rng.gamma(8, size=len(absorbed)) - 8) / 8**0.5


def satellite(absorbed, rng):
    """8 % of the pulses with a photon lie in a peak of their own, half a photon lower."""
    is_short = (absorbed > 0) & (rng.random(len(absorbed)) < 0.08)
    return rng.normal(absorbed - is_short * rng.normal(0.5, 0.1, len(absorbed)), 0.2)


def laser(pulses, rng):
    return [rng.poisson(1.2, pulses)]


def laser_and_dark(pulses, rng):
    return [rng.poisson(mean, pulses // 2) for mean in (1.2, 0)]


def three_levels(pulses, rng):
    """As `--bench` records three photons at 30 % transmission."""
    return [rng.binomial(3, share, pulses // 3) for share in (0.3, 0.15, 0)]


CASES = {
    "miscounting-bench": (partial(sensor, MISCOUNTING), three_levels, 2_000_000),
    "miscounting-dark": (partial(sensor, MISCOUNTING), laser_and_dark, 200_000),
    "miscounting-laser": (partial(sensor, MISCOUNTING), laser, 200_000),
    "tes-bench": (partial(sensor, Tes()), three_levels, 2_000_000),
    "tes-laser": (partial(sensor, Tes()), laser, 20_000),
    "nanowire": (nanowire, laser, 200_000),
    "student": (student, laser_and_dark, 200_000),
    "gamma": (gamma, laser_and_dark, 200_000),
    "satellite": (satellite, laser_and_dark, 200_000),
}


def measure(name, seeds):
    detector, light, pulses = CASES[name]
    rng = np.random.default_rng(10**6)
    size = max(LABELLED, 10 * pulses)
    labelled = [np.sort(detector(np.full(size, n), rng)) for n in range(4)]
    entries, misfits = {1: [], -1: []}, 0
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        found = labctl.pulses(*(detector(absorbed, rng) for absorbed in light(pulses, rng)))
        misfits += any("No peak shape fits" in warning for warning in found.warnings)
        for n in range(found.first, min(4, found.readout.shape[1])):
            under = np.searchsorted(labelled[n], found.thresholds) / size
            true = -np.diff([1, *(under if found.falling else 1 - under), 0])
            for step, rows in entries.items():
                if found.first <= n + step < len(true):
                    k = n + step
                    rows.append((true[k], found.readout[k, n], found.readout_std[k, n]))
    cells = []
    for rows in entries.values():
        true, learned, std = np.array(rows).T
        pull = np.sqrt(np.mean(((learned - true) / std) ** 2))
        cells.append(f"{true.mean():.3f}, error {np.median(std):.4f}, pull {pull:.1f}")
    print(f"| {name} | {pulses:,} | {' | '.join(cells)} | {misfits} of {seeds} |", flush=True)


if __name__ == "__main__":
    print("| Case | Pulses | One too many | One too few | Warned of a misfit |")
    for case in sys.argv[2:] or CASES:
        measure(case, int(sys.argv[1]) if sys.argv[1:] else 20)
