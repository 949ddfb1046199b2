"""Runs on a simulated transition-edge sensor, with the readout that `labctl pulses` has learned.

uv run python benchmarks/learned_readout.py [LEARNINGS]

Each learning records new pulses from the bench, at 30 % transmission. It is then used for a run of
each kind of state: with the thresholds that it found, and with those in the valleys, at which the
sensor reads one too few in 8 % of its pulses and one too many in 2 %.
"""

import itertools
import math
import os
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from labs import on_specimens, percent
from miscounting import IDENTICAL, SHOTS, TRANSMISSION, scored
from states import rho_hw, state_of

import labctl

SENSOR = (
    "{noise = 0.24, noise_per_photon = 0.01, saturation = 100, escape = 0.002, shortfall = 0.2}"
)
VALLEYS = [0.5, 1.48, 2.46]


def bench(seed, folder=None):
    """The bench file, with the readout files in `folder`."""
    buckets = ", ".join(
        f'{{readout = "{folder}/{name}.toml"}}' if folder else "{}" for name in "ab"
    )
    Path("bench.toml").write_text(
        f'chip.driver = "sim-mesh"\nacquisition.max_exposure_s = 1e9\n[detector]\n'
        f'driver = "sim-tes"\nseed = {seed}\nbuckets = [{buckets}]\n'
        f"truth = [{SENSOR}, {SENSOR}]\nsource.transmission = {TRANSMISSION}\n"
    )
    return "bench.toml"


def amplitudes(wave, modes, photons):
    tensor, found = wave.reshape([modes] * photons), {}
    for placed in itertools.combinations_with_replacement(range(modes), photons):
        numbers = np.bincount(placed, minlength=modes)
        value = tensor[placed] * math.sqrt(len(set(itertools.permutations(placed))))
        found[",".join(map(str, numbers))] = [value.real, value.imag]
    return found


def runs_after_learning(modes, photons, seed):
    found = {"learned": [], "valleys": []}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
        os.environ["LABCTL_STATE_DIR"] = folder
        labctl.record_pulses(bench(seed), photons=photons, out="learned")
        for name in "ab":
            stated = {"column": name, "thresholds": VALLEYS[:photons], "out": "valleys"}
            labctl.pulses("learned/values.npz", **stated)
            Path(f"valleys/values-{name}.toml").rename(f"valleys/{name}.toml")
        for (k, kind), thresholds in itertools.product(enumerate(IDENTICAL), found):
            wave = state_of(kind, modes, photons, np.random.default_rng([seed, k]))
            state = {"amplitudes": amplitudes(wave, modes, photons)}
            asked = labctl.Experiment(modes=modes, photons=photons, shots=SHOTS, state=state)
            how = {"seed": 10 * seed + k, "progress": False}
            result = labctl.run(asked, bench=bench(seed, thresholds), **how)
            found[thresholds].append(scored(result, rho_hw(wave, modes, photons)))
    return found


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 30)
    for size in ((3, 2), (5, 3)):
        by_learning = on_specimens(runs_after_learning, *size, specimens=seeds)
        for thresholds in by_learning[0]:
            runs = [each[thresholds] for each in by_learning]
            pulls, bars, warned = (
                np.array([[run[i] for run in x] for x in runs]) for i in range(3)
            )
            inside = np.abs(pulls) < 1.96
            by_kind = ", ".join(f"{100 * share:.1f}" for share in inside.mean(axis=(0, 2)))
            print(
                f"{size}, {thresholds} thresholds: covers {percent(inside)} (by kind {by_kind}),"
                f" worst {np.abs(pulls).max():.1f} bars, bars {bars.min():.4f} to {bars.max():.4f};"
                f" {warned.sum()} warned of {warned.size}",
                flush=True,
            )
