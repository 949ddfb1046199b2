"""Do the error bars of the default analysis hold at large sizes (M,N), for each kind of state?

    python benchmarks/large_accuracy.py buckets 7,3 5,4
    python benchmarks/large_accuracy.py known 11,3 13,3
    python benchmarks/large_accuracy.py outputs 5,3 7,3 5,4 7,4
    python benchmarks/large_accuracy.py outputs-outside 5,3 7,3 5,4
    python benchmarks/large_accuracy.py wide 10,3 9,4
    python benchmarks/large_accuracy.py faults 7,3

Those are also the sizes of a section that is given none.

buckets          A state from outside on two buckets, on calibrated specimens of sim:outside.
                 It also tries the worst state, which needs a size past (5,3).
known            The same with the compact schedule, on one chip whose model is drawn and not
                 fitted. In each run the true chip is off that model by new errors, of the sizes
                 that the model states.
outputs          A prepared state and a detector on each output, on calibrated specimens of sim:lab.
outputs-outside  A state from outside on such detectors, with counts from its wave function.
wide             A prepared state on a perfect mesh, with more detectors than the simulator has.
faults           Whether a fault is named on two buckets, and surplus photons are corrected.
                 HEATER_RAD and DRIFT_RAD set the sizes of two of the faults.

SPECIMENS and RUNS set how many specimens there are, and the runs of each kind on each. SHOTS is
20000, KINDS may list some of the kinds with commas, and WORKERS is the number of processes. The
folder CACHE keeps calibrations and settings. With RUNS=0 they are made, and nothing is analysed.

The entries are the M^2 real numbers of rho_HW. The bar of a complex entry is the root of the sum
of its two variances, and its rms is over all M^2 complex entries.
"""

import os
import sys
import time
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import labs
import large_cases as cases
import numpy as np
import states
from faults import first_named

from labctl.physics import hw, visible
from labctl.reconstruct import Options
from labctl.reconstruct.estimators.visible_setup import set_up
from sim_backend.presets import SOURCE

SHOTS = int(os.environ.get("SHOTS", 20_000))
RUNS = int(os.environ.get("RUNS", 1))
KINDS = [kind for kind in os.environ.get("KINDS", "").split(",") if kind]
WORST = "worst"
FAULTS = ("heater", "efficiency", "drift")
HEATER_RAD = float(os.environ.get("HEATER_RAD", 0.1))
DRIFT_RAD = float(os.environ.get("DRIFT_RAD", 0.03))
BUCKET_LOSS = 0.1, 0.5
# Some heaters only turn light within a bucket. A faulty one must move an entry of the effects by
# this share of their mean diagonal, for each radian.
VISIBLE = 0.2


class Run(NamedTuple):
    estimator: str
    errors: np.ndarray
    bars: np.ndarray
    complex_bar: float
    covers_purity: bool
    is_bad: bool
    seconds: float


def chosen(kinds, modes, photons, specimen):
    """Each run's kind and generator, which do not depend on what other runs are asked for."""
    for number, kind in enumerate(kinds):
        for run in range(RUNS if kind in (KINDS or kinds) else 0):
            yield kind, np.random.default_rng([modes, photons, specimen, number, run])


def pulls(result, truth, rho_hw=None):
    errors = labs.entries((result.rho_hw if rho_hw is None else rho_hw) - truth)
    return np.abs(errors / labs.entries(result.rho_hw_std))


def judged(data, truth):
    started = time.process_time()
    result = labs.analysed(data)
    lower, upper = result.purity_interval
    return Run(
        result.estimator,
        labs.entries(result.rho_hw - truth),
        labs.entries(result.rho_hw_std),
        labs.rms(np.abs(result.rho_hw_std)),
        lower - 1e-9 <= np.sum(np.abs(truth) ** 2) <= upper + 1e-9,
        not (result.fit.good and result.converged),
        time.process_time() - started,
    )


def each_state(case, specimen, counts_of):
    for kind, rng in chosen(states.KINDS, *case.size, specimen):
        wave = cases.wave_of(kind, *case.size, rng)
        yield kind, judged(case.data(counts_of(wave, rng)), states.rho_hw(wave, *case.size))


def buckets(modes, photons, specimen):
    case = cases.on_buckets(modes, photons, specimen)

    def counts_of(wave, rng):
        return cases.bucket_counts(case, case.truth, wave, SHOTS, rng)

    runs = list(each_state(case, specimen, counts_of))
    for kind, rng in chosen([WORST], modes, photons, specimen):
        typical = cases.wave_of("random", modes, photons, rng)
        wave = worst_state(case.data(counts_of(typical, rng)), rng)
        data = case.data(counts_of(wave, rng))
        runs.append((kind, judged(data, states.rho_hw(wave, modes, photons))))
    return runs


def worst_state(data, rng):
    """The state that would bias a random entry most, were it weighed as the counts `data` are.

    The bias is tr(rho Delta), so that state is an eigenvector of Delta.
    """
    model, reported, _ = set_up(data, Options())
    real, imaginary = np.split(reported.rows, 2)
    by_parameter = hw.reduced_state((real + 1j * imaginary).T, model.photons)
    row = rng.choice(np.array([labs.entries(each) for each in by_parameter]).T)
    root = model.fit().root
    bias = model.basis.operators(model.prior.times(root @ (row @ root))[None])
    # A few terms at a time, to save memory.
    parts = np.array_split(np.arange(len(bias.factors)), 20)
    terms = (replace(bias, factors=bias.factors[i], weights=bias.weights[:, i]) for i in parts)
    coordinates = sum(each.tensors().coordinates[0] for each in terms)
    values, vectors = np.linalg.eigh(visible.as_operator(coordinates, model.modes, model.photons))
    return vectors[:, [np.argmax(np.abs(values))]]


def known(modes, photons, specimen):
    case = cases.with_known_errors(modes, photons)

    def counts_of(wave, rng):
        return cases.bucket_counts(case, cases.effects_with_errors(case, rng), wave, SHOTS, rng)

    return list(each_state(case, specimen, counts_of))


def outputs_outside(modes, photons, specimen):
    case = cases.on_outputs(modes, photons, specimen)

    def counts_of(wave, rng):
        return cases.click_counts(case, cases.laws_of_wave(case, wave), SHOTS, rng)

    return list(each_state(case, specimen, counts_of))


def outputs(modes, photons, specimen):
    for kind in cases.PREPARED if RUNS == 0 else ():
        cases.prepared(kind, modes, photons, specimen)
    runs = []
    for kind, rng in chosen(cases.PREPARED, modes, photons, specimen):
        case = cases.prepared(kind, modes, photons, specimen)
        data = case.data(cases.click_counts(case, case.truth, SHOTS, rng))
        runs.append((kind, judged(data, cases.prepared_rho_hw(case))))
    return runs


def wide(modes, photons, specimen):
    runs = []
    for kind, rng in chosen(["Haar"], modes, photons, specimen):
        runs.append((kind, judged(*cases.on_perfect_mesh(modes, photons, SHOTS, rng))))
    return runs


class Figures(NamedTuple):
    runs: int
    entries: float
    purity: float
    worst_entry: float
    bar: float
    complex_bar: float
    error: float
    bad_fits: float
    seconds: float

    @classmethod
    def of(cls, runs):
        errors, bars = np.array([r.errors for r in runs]), np.array([r.bars for r in runs])
        return cls(
            len(runs),
            np.mean(np.abs(errors) <= 1.96 * bars),
            np.mean([r.covers_purity for r in runs]),
            np.abs(errors / bars).max(),
            labs.rms(bars),
            labs.rms([r.complex_bar for r in runs]),
            labs.rms(errors),
            np.mean([r.is_bad for r in runs]),
            np.mean([r.seconds for r in runs]),
        )

    @classmethod
    def worst_of(cls, several):
        runs, entries, purity, *others = zip(*several, strict=True)
        return cls(min(runs), min(entries), min(purity), *map(max, others))


HEADING = "runs entries  purity worst/bar  rms bar  complex  rms error bad fits  CPU s"
ROW = "{:24}{:4}{:8.1%}{:8.0%}{:10.1f}{:9.4f}{:9.4f}{:11.4f}{:9.0%}{:7.1f}"


def report(found):
    by_kind = defaultdict(list)
    for kind, run in found:
        by_kind[kind].append(run)
    rows = {kind: Figures.of(runs) for kind, runs in by_kind.items()}
    rows |= {
        "all kinds": Figures.of([run for _, run in found]),
        "worst kind, by column": Figures.worst_of(rows.values()),
    }
    print(f"{', '.join(sorted({run.estimator for _, run in found})):24}{HEADING}")
    for name, figures in rows.items():
        print(ROW.format(name, *figures), flush=True)


def with_fault(case, specimen, kind, rng):
    """The true effects with a fault of that kind, and words for it."""
    shape = len(case.settings), len(case.settings[0].power_mw)
    if kind == "efficiency":
        bucket, loss = rng.integers(2), rng.uniform(*BUCKET_LOSS)
        passed = 1 - loss * np.eye(2)[bucket]
        return case.truth * passed[:, None, None], f"bucket {'AB'[bucket]} loses {loss:.0%}"
    if kind == "drift":
        during = rng.random() < 0.5
        progress = np.linspace(0, 1, shape[0]) if during else np.ones(shape[0])
        offsets = np.outer(progress, rng.normal(0, DRIFT_RAD, shape[1]))
        words = f"{DRIFT_RAD} rad rms {'through' if during else 'before'} the run"
        return cases.effects_with_fault(case, specimen, offsets), words
    usual = np.einsum("sbii->sbi", case.truth).real.mean()
    while True:
        heater, offsets = rng.integers(shape[1]), np.zeros(shape)
        offsets[:, heater] = HEATER_RAD * rng.choice([-1, 1])
        effects = cases.effects_with_fault(case, specimen, offsets)
        if np.abs(effects - case.truth).max() > VISIBLE * HEATER_RAD * usual:
            return effects, f"channel {case.calibration.model.channels[heater]},"


def faults(modes, photons, specimen):
    case, lines = cases.on_buckets(modes, photons, specimen), []
    merged = cases.prepared("Haar", modes, photons, specimen, merged=True)
    for kind, rng in chosen((*FAULTS, "surplus photons"), modes, photons, specimen):
        if kind in FAULTS:
            effects, words = with_fault(case, specimen, kind, rng)
            wave = cases.wave_of(rng.choice(states.KINDS), modes, photons, rng)
            result = labs.analysed(case.data(cases.bucket_counts(case, effects, wave, SHOTS, rng)))
            truth, named = states.rho_hw(wave, modes, photons), first_named(result)
            if kind == "heater":
                is_found = any(words in warning for warning in result.warnings)
                words += f" {HEATER_RAD} rad, which is {'' if is_found else 'not '}singled out"
            said = f"{words}; named: {named}"
        else:
            counts = cases.click_counts(merged, merged.truth, SHOTS, rng)
            result = labs.analysed(merged.data(counts))
            truth, source = cases.prepared_rho_hw(merged), result.source
            said = (
                f"g2 {source.g2:.4f} +- {source.g2_std:.4f} for {SOURCE['g2']};"
                f" named: {first_named(result)};"
                f" uncorrected, worst {pulls(result, truth, result.raw.rho_hw).max():.1f} bars"
            )
        off = pulls(result, truth)
        covered = f"entries {np.mean(off <= 1.96):.0%}, worst {off.max():.1f} bars"
        lines.append(f"{kind}, specimen {specimen}, {result.estimator}: {covered}; {said}")
    return lines


# name: what is done on a specimen, how that is shown, and the usual sizes
SECTIONS = {
    "buckets": (buckets, report, "7,3 5,4"),
    "known": (known, report, "11,3 13,3"),
    "outputs": (outputs, report, "5,3 7,3 5,4 7,4"),
    "outputs-outside": (outputs_outside, report, "5,3 7,3 5,4"),
    "wide": (wide, report, "10,3 9,4"),
    "faults": (faults, lambda lines: print(*sorted(lines), sep="\n", flush=True), "7,3"),
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in SECTIONS:
        sys.exit(__doc__)
    section, show, usual = SECTIONS[sys.argv[1]]
    for size in sys.argv[2:] or usual.split():
        modes, photons = map(int, size.split(","))
        if section is known:
            # All the workers share this chip, so it is compiled first.
            cases.with_known_errors(modes, photons)
        found = [run for each in labs.on_specimens(section, modes, photons) for run in each]
        print(f"\n{sys.argv[1]} ({size}), {SHOTS:,} shots, {len(labs.SPECIMENS)} specimens")
        if found:
            show(found)
