"""One fault is put into a calibrated lab, and the analysis has to name it.

uv run python benchmarks/faults.py [faults] [dead_time] [SHOTS ...]

A heater, drift and surplus photons get the size that moves the most affected entry of rho_HW by 3
error bars. The other faults come as they are, and those that move an entry by that much are also
counted on their own.

Dead time needs time tags, which are slow to simulate, so its runs have 2000 shots. The rate is high
either from the calibration on, or only after it.
"""

import sys
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
from budget import FAST
from labs import (
    WIRINGS,
    Lab,
    analysed,
    changed,
    counted_runs,
    drawn_run,
    each_setting,
    entries,
    experiment,
    on_specimens,
    percent,
    true_rho_hw,
)

from labctl.program.caveats import caveats_of
from sim_backend.presets import declared_buckets

FAULTS_OF_A_KIND, REPEATS, TRIES = 5, 4, 30
SIGMAS = 3
TAGGED_SHOTS, TAGGED_REPEATS = 2000, 5


def relabelled(laws, masks):
    return np.array([np.bincount(masks, law, len(law)) for law in laws])


class Faulty:
    """Each method draws a fault, and gives the click laws as a function of its size."""

    def __init__(self, lab, merged, wanted, rng):
        self.lab, self.merged, self.wanted, self.rng = lab, merged, wanted, rng
        self.program = lab.program(wanted)
        self.specimen = self.program.bench.devices["heaters.1"].specimen
        self.channels = 8 if merged else 6
        self.masks = np.arange(1 << self.channels)
        self.sound = self.laws()
        self.sound_result = cache(
            lambda shots: analysed(drawn_run(self.program, self.sound, shots), suspects=False)
        )

    def laws(self, offsets=lambda progress: 0, changes=None):
        """With `changes` to the bench that the run's own description does not have."""
        detector, offset_rad = self.program.bench.detector, self.specimen.offset_rad
        config, setup = detector.config, detector._setup
        if changes:
            detector.config = self.lab.bench(changes).detector.config
            detector.prepare(setup)
        found = []
        for i in each_setting(self.program):
            self.specimen.offset_rad = offset_rad + offsets(i / len(self.program.settings))
            found.append(detector.probabilities((i,)))
        self.specimen.offset_rad, detector.config = offset_rad, config
        detector.prepare(setup)
        return np.array(found)

    def efficiency(self):
        """One channel, or all in bucket A, lose from 10 to 85 %."""
        laws, loss, bits = self.sound, self.rng.uniform(0.1, 0.85), range(self.channels // 2)
        for bit in bits if self.rng.random() < 0.5 else [self.rng.integers(self.channels)]:
            laws = laws + loss * (relabelled(laws, self.masks & ~(1 << bit)) - laws)
        return laws

    def silent_channel(self):
        bit = 1 << self.rng.integers(self.channels)
        return relabelled(self.sound, self.masks & ~bit)

    def mis_delayed_channel(self):
        """Without a sync, its clicks are events of their own."""
        bit = 1 << self.rng.integers(self.channels)
        laws = relabelled(self.sound, self.masks & ~bit)
        laws[:, bit] = self.sound[:, self.masks & bit > 0].sum(axis=1)
        laws[:, 0] = 0
        return laws / laws.sum(axis=1, keepdims=True)

    def swapped_channels(self):
        """Within a merged bucket, that would change nothing."""
        a, b = self.rng.choice(self.channels, 2, replace=False)
        if self.merged:
            a, b = self.rng.integers(4), 4 + self.rng.integers(4)
        differ = (self.masks >> a ^ self.masks >> b) & 1
        return relabelled(self.sound, self.masks ^ (differ << a | differ << b))

    def heater(self):
        one = np.eye(30)[self.rng.integers(30)] * self.rng.choice([-1, 1])
        return lambda size: self.laws(lambda _: size * one), 1.0

    def drift(self):
        """Every heater's phase, either before the run or through it."""
        rates, during = self.rng.normal(size=30), self.rng.random() < 0.5
        return lambda size: self.laws(lambda t: size * rates * (t if during else 1)), 0.5

    def wiring(self):
        """The detectors are wired the other way; or a photon enters by another input."""
        if self.rng.random() < 0.5:
            detector, setup = self.program.bench.detector, self.program.bench.detector._setup
            inputs = (0, int(self.rng.integers(3, 6)), 2)
            detector.prepare(replace(setup, wiring=replace(setup.wiring, inputs=inputs)))
            found = self.laws()
            detector.prepare(setup)
            return found
        if self.merged:
            return self.laws(changes={"detector": {"truth": {"outputs": [0, 1, 2, 2, 3, 4, 5, 5]}}})
        buckets = [{"channels": each["channels"]} for each in declared_buckets(6, merged=False)]
        return self.laws(changes={"detector": {"buckets": buckets}})

    def surplus_photons(self):
        return lambda size: self.laws(changes={"detector": {"source": {"g2": size}}}), 0.2


KINDS = (
    "efficiency",
    "swapped channels",
    "silent channel",
    "mis-delayed channel",
    "heater",
    "drift",
    "wiring",
    "surplus photons",
)


def sized(faulty, kind, shots):
    """The laws with a fault of that kind and the error bars that it moves; None if it cannot."""
    sound = faulty.sound_result(shots)

    def sigmas(laws):
        moved = analysed(drawn_run(faulty.program, laws, shots), suspects=False).rho_hw
        return np.abs(entries(moved - sound.rho_hw) / entries(sound.rho_hw_std)).max()

    fault = getattr(faulty, kind.replace(" ", "_").replace("-", "_"))()
    if isinstance(fault, np.ndarray):
        return fault, sigmas(fault)
    laws_at, largest = fault
    size = largest * (2000 / shots) ** 0.5 / 5
    for _ in range(5):
        moved = sigmas(laws := laws_at(size))
        if SIGMAS <= moved < 1.2 * SIGMAS:
            return laws, moved
        if size == largest and moved < SIGMAS:
            break
        size = min(size * 1.07 * SIGMAS / moved, largest)
    return None


def first_named(result):
    if result.fit.cause:
        return result.fit.cause
    return result.warnings[0].partition(":")[0].lower() if result.warnings else "nothing"


def named_on(merged, sizes, specimen):
    """For surplus photons to be a fault, the dot starts without any, and its kind is not stated."""
    clean = {"detector": {"source": {"g2": 0.0}}, "source": {"kind": None}}
    lab, rng, found = Lab(specimen, merged), np.random.default_rng(specimen), {}
    wanted = experiment(3, 2, 1, specimen)[0]
    usual = Faulty(lab, merged, wanted, rng)
    lab.tables = changed(lab.tables, clean)
    unstated = Faulty(lab, merged, wanted, rng)
    for shots in sizes:
        for kind in KINDS:
            faulty = unstated if kind == "surplus photons" else usual
            tries = (sized(faulty, kind, shots) for _ in range(TRIES))
            named = found[shots, kind] = []
            for laws, moved in (each for each in tries if each is not None):
                runs = (drawn_run(faulty.program, laws, shots, rng) for _ in range(REPEATS))
                named += [(first_named(analysed(data)), moved) for data in runs]
                if len(named) == FAULTS_OF_A_KIND * REPEATS:
                    break
    return found


def faults(sizes):
    for wiring, merged in WIRINGS.items():
        by_specimen = on_specimens(named_on, merged, sizes)
        for shots, kind in by_specimen[0]:
            runs = [each[shots, kind] for each in by_specimen if each[shots, kind]]
            right = [[name == kind for name, _ in each] for each in runs]
            large = [name == kind for each in runs for name, moved in each if moved >= SIGMAS]
            wrong = Counter(name for each in runs for name, _ in each if name != kind)
            print(
                f"{wiring}, {shots} shots, {kind}: {percent(right)} of {sum(map(len, runs))} runs;"
                f" {sum(large)} of the {len(large)} at {SIGMAS} bars; {dict(wrong)}",
                flush=True,
            )


def blinded_runs(merged, from_the_start, specimen):
    """For each run: the cause of its fit, whether any warning names dead time, and its pulls."""
    lab = Lab(specimen, merged, FAST if from_the_start else None)
    if not lab.adopted:
        return []
    wanted, unitary = experiment(3, 2, TAGGED_SHOTS, specimen)
    program, found = lab.program(wanted, FAST), []
    for data in counted_runs(program, TAGGED_REPEATS, specimen):
        result = analysed(data)
        said = " ".join(caveats_of(program) + result.warnings).lower()
        is_named = result.fit.cause == "dead time" or "dead time:" in said
        pulls = entries(result.rho_hw - true_rho_hw(unitary)) / entries(result.rho_hw_std)
        found.append((result.fit.cause, is_named, pulls))
    return found


def dead_time():
    for wiring, merged in WIRINGS.items():
        for when, from_the_start in {"from the calibration on": True, "only later": False}.items():
            by_specimen = on_specimens(blinded_runs, merged, from_the_start)
            runs = [list(zip(*each, strict=True)) for each in by_specimen if each]
            causes, named, pulls = map(np.array, zip(*runs, strict=True))
            print(
                f"{wiring}, dead time {when}: named in {percent(named)} of {named.size} runs;"
                f" {dict(Counter(causes.ravel().tolist()))}; entries {percent(abs(pulls) < 1.96)},"
                f" worst bias {abs(pulls.mean(axis=1)).max():.1f} bars;"
                f" {by_specimen.count([])} calibrations were not adopted",
                flush=True,
            )


if __name__ == "__main__":
    sizes = [int(each) for each in sys.argv[1:] if each.isdecimal()] or [20_000]
    sections = {"faults": lambda: faults(sizes), "dead_time": dead_time}
    for name in [each for each in sys.argv[1:] if not each.isdecimal()] or sections:
        sections[name]()
