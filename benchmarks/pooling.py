"""Do pooled runs keep their error bars, and are spoiled passes and disagreeing runs named?

    python benchmarks/pooling.py [same] [recalibrated] [states] [spoiled] [alarms]

Each specimen is calibrated by the command, and CACHE keeps the calibrations. The counts are drawn
from the simulated bench's true probabilities. They are analysed as `labctl analyze` does, but
without a database. SPECIMENS sets how many specimens there are, and TRIALS the trials of `alarms`.
"""

import os

os.environ.setdefault("SPECIMENS", "8")

import sys
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import labs
import numpy as np
import outside
import states
from scipy.stats import unitary_group

import labctl
from labctl.program.caveats import input_phases_of
from labctl.reconstruct import Options
from labctl.reconstruct.pooling.counts import CountTable
from labctl.reconstruct.pooling.outliers import agreement_of
from labctl.store.bench_record import BenchRecord, WiringRecord
from labctl.store.catalogue import RunSummary
from labctl.store.pooling.analysis import Request, analyse_runs
from labctl.store.pooling.selection import Selection
from labctl.store.records import Measurement, Run, RunSetup
from sim_backend import presets

RUNS, CALIBRATIONS, PASSES = 10, 5, 5
SHOTS = (2000, 200_000)
TRIALS = int(os.environ.get("TRIALS", 400))
OF_THE_CALIBRATION = ("calibration", "chip_model", "efficiencies", "crosstalk")
# name: (bench, modes, the share of the specimens that it gets)
SAME = {
    "sim:lab (3,2)": ("lab", 3, 1),
    "sim:lab-buckets (3,2)": ("lab-buckets", 3, 1),
    "sim:outside (3,2)": ("outside", 3, 1),
    "sim:outside-10 (5,2)": ("outside", 5, 0.5),
}
RECALIBRATED = {"sim:lab (3,2)": ("lab", 3, 0.75), "sim:outside (3,2)": ("outside", 3, 0.75)}
FAULTS = {
    "visibility 0.8": {"detector": {"source": {"visibility": 0.8}}},
    "visibility 0.5": {"detector": {"source": {"visibility": 0.5}}},
    "chip 0.03 rad off": {"heaters": {"chip": {"drift_rad_per_hour": 3e-6, "age_hours": 1e4}}},
    "chip 0.1 rad off": {"heaters": {"chip": {"drift_rad_per_hour": 1e-5, "age_hours": 1e4}}},
}


class Calibrated(labs.Lab):
    """A specimen of a `bench` for states of `modes`, as it is calibrated on that `day`."""

    def __init__(self, bench, modes, specimen, day=0):
        self._day, merged = day, bench != "lab"
        tables = presets.lab("lab", 2 * modes, specimen, merged)
        if bench == "outside":
            spread = outside.spread_db(specimen)
            tables = presets.outside("lab", 2 * modes, specimen, input_loss_spread_db=spread)
        name = f"pooling-{bench}-{modes}-{specimen}-{day}"
        super().__init__(specimen, merged, tables=tables, name=name)

    def _calibrate(self, seed, photons, how):
        return super()._calibrate(seed + 1000 * self._day, photons, how)


class Source(NamedTuple):
    """A state of some `kind` with its `truth`. For each day, `days` has (program, draw)."""

    kind: str
    truth: np.ndarray
    days: list


def as_run(number, program, passes):
    """The stored run whose `passes` have those `Data`."""
    settings, schedule, wiring = program.settings, program.schedule, program.wiring
    measurements = [
        Measurement(
            r.configuration,
            repeat,
            r.histogram,
            finished_at=0.0,
            elapsed_s=1.0,
            power_mw=settings[r.configuration].power_mw,
            transfer=r.transfer.ravel(),
            patterns=r.patterns,
        )
        for repeat, data in enumerate(passes)
        for r in data.records
    ]
    bench = BenchRecord(
        name="lab",
        settings=program.bench.settings(),
        wiring=WiringRecord(inputs=wiring.inputs, buckets=wiring.buckets),
        calibration=program.calibration.uuid,
    )
    wanted = program.experiment.model_copy(update={"passes": len(passes)})
    phases = input_phases_of(program)
    setup = RunSetup(wanted, schedule, program.buckets, bench, number, input_phases=phases)
    sizes = schedule.modes, schedule.photons, schedule.name, len(measurements), len(measurements)
    summary = RunSummary(number, f"{number:032x}", "", "simulated", "completed", "", "", *sizes)
    return Run(summary, setup, measurements, [], calibration=program.calibration)


def analysed(runs, **selection):
    return analyse_runs(runs, Request(options=Options(400), selection=Selection.read(**selection)))


def prepared_sources(bench, modes, specimen, days):
    """Photons left as they are, on a beam splitter, spread evenly, and behind random unitaries."""
    unitaries = dict(
        zip(("Fock", "splitter", "even"), labs.structured_unitaries(modes), strict=True)
    )
    listed = [*unitaries.items(), ("random", unitary_group.rvs(modes, random_state=specimen))]
    benches = [Calibrated(bench, modes, specimen, day) for day in range(days)]
    for kind, unitary in listed:
        wanted, _ = labs.experiment(modes, 2, 1, 0, unitary=unitary)
        programs = [each.program(wanted) for each in benches]
        draws = [(p, partial(labs.drawn_run, p, labs.laws_of(p))) for p in programs]
        yield Source(kind, labs.true_rho_hw(unitary), draws)


@cache
def outside_days(modes, specimen, days):
    """For each day: the program, what its buckets truly get, and that with their efficiencies."""
    wanted = labctl.Experiment(modes=modes, photons=2, shots=1, state={"random": 0})
    found = []
    for day in range(days):
        program = Calibrated("outside", modes, specimen, day).program(wanted)
        effects = outside.true_effects(program)
        efficiencies = [bucket.efficiency for bucket in program.bench.detector.config.buckets]
        found.append((program, effects, effects * np.array(efficiencies)[:, None, None]))
    return found


def outside_source(kind, wave, days):
    draws = [(p, partial(outside.drawn_run, p, counted, wave)) for p, _, counted in days]
    return Source(kind, states.rho_hw(wave, days[0][0].schedule.modes, 2), draws)


def outside_sources(modes, specimen, count, rng):
    """The kinds of `states`, and the worst ones for the first day's settings."""
    days = outside_days(modes, specimen, count)
    program, effects, counted = days[0]
    mixed = outside.drawn_run(program, counted, np.eye(modes**2) / modes, 200_000, rng)
    waves = {kind: states.state_of(kind, modes, 2, rng) for kind in states.KINDS}
    worst = (each[0] for each in outside.worst_states(mixed, effects))
    waves |= dict(zip(outside.WORST, worst, strict=True))
    return [outside_source(kind, wave, days) for kind, wave in waves.items()]


def ten_runs(source, shots, rng, last=None):
    """Runs of `source`, which its days take in turn. The `last` one may have another source."""
    sources = [source] * (RUNS - 1) + [last or source]
    days = (each.days[n % len(each.days)] for n, each in enumerate(sources))
    return [as_run(n + 1, program, [draw(shots, rng)]) for n, (program, draw) in enumerate(days)]


def covered(result, truth, bars=None):
    errors = labs.entries(result.rho_hw - truth)
    return np.abs(errors) <= 1.96 * labs.entries(result.rho_hw_std if bars is None else bars)


def coverage_on(bench, modes, days, specimen):
    rng, rows = np.random.default_rng([modes, days, specimen]), defaultdict(list)
    if bench == "outside":
        sources = outside_sources(modes, specimen, days, rng)
    else:
        sources = prepared_sources(bench, modes, specimen, days)
    for source in sources:
        for shots in SHOTS:
            runs = ten_runs(source, shots, rng)
            result, alone = analysed(runs), analysed(runs[:1])
            lower, upper = result.purity_interval
            variances = {c: np.sum(labs.entries(x) ** 2) for c, x in result.error_budget.items()}
            calibrations = sum(variances.get(cause, 0) for cause in OF_THE_CALIBRATION)
            row = {
                "kind": source.kind,
                "covered": covered(result, source.truth),
                "naive": covered(result, source.truth, alone.rho_hw_std / RUNS**0.5),
                "purity": lower - 1e-9 <= np.sum(np.abs(source.truth) ** 2) <= upper + 1e-9,
                "error": labs.rms(labs.entries(result.rho_hw - source.truth)),
                "bar": labs.rms(labs.entries(result.rho_hw_std)),
                "share": calibrations / sum(variances.values()),
                "disagree": any(part.disagrees for part in result.used.parts),
                "bad": not result.fit.good,
            }
            rows[shots].append(row)
    outside_days.cache_clear()
    return rows


def some_specimens(share):
    return labs.SPECIMENS[: max(round(share * len(labs.SPECIMENS)), 2)]


def coverage(cases, days):
    for name, (bench, modes, share) in cases.items():
        found = labs.on_specimens(coverage_on, bench, modes, days, specimens=some_specimens(share))
        for shots in SHOTS:
            rows = [row for each in found for row in each[shots]]
            column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            by_specimen = [[row["covered"] for row in each[shots]] for each in found]
            kinds = {k: column["covered"][column["kind"] == k].mean() for k in set(column["kind"])}
            worst = min(sorted(kinds), key=kinds.get)
            bar, error = labs.rms(column["bar"]), labs.rms(column["error"])
            print(
                f"{name:22} {shots:7} shots, {len(rows)} pools: entries {labs.percent(by_specimen)}"
                f", worst kind {kinds[worst]:.1%} ({worst}), worst specimen "
                f"{min(map(np.mean, by_specimen)):.1%}, purity {column['purity'].mean():.1%}, bar "
                f"{bar:.2g} = {bar / error:.2f} errors, {column['share'].mean():.0%} of the "
                f"variance from the calibration, naive {column['naive'].mean():.1%}, "
                f"said to disagree {column['disagree'].sum()}, bad fits {column['bad'].sum()}",
                flush=True,
            )


def same():
    """Ten runs with one calibration."""
    coverage(SAME, 1)


def recalibrated():
    """Ten runs, two with each of five calibrations."""
    coverage(RECALIBRATED, CALIBRATIONS)


def states_on(specimen):
    """One run has a state that is turned towards another. Returns who is named, by case."""
    rng, named = np.random.default_rng([7, specimen]), defaultdict(list)
    days = outside_days(3, specimen, CALIBRATIONS)
    for _ in range(3):
        wave, other = (states.state_of("random", 3, 2, rng) for _ in range(2))
        other -= wave * np.vdot(wave, other)
        for infidelity in (0, 0.001, 0.01, 0.1):
            turned = np.sqrt(1 - infidelity) * wave
            turned += np.sqrt(infidelity) * other / np.linalg.norm(other)
            for case, (usual, own) in {"one": ([0], [0]), "its own": ([0, 1, 2], [3])}.items():
                source = outside_source("", wave, [days[d] for d in usual])
                last = outside_source("", turned, [days[d] for d in own])
                parts = analysed(ten_runs(source, 2000, rng, last)).used.parts
                named[case, infidelity].append([part.run for part in parts if part.disagrees])
    outside_days.cache_clear()
    return named


def different_states():
    """Nine runs of one state at 2000 shots, and a tenth of another, on sim:outside."""
    found = labs.on_specimens(states_on, specimens=some_specimens(0.75))
    for case, infidelity in sorted(found[0]):
        named = [each for specimen in found for each in specimen[case, infidelity]]
        print(
            f"calibration: {case:8} infidelity {infidelity:5}: of {len(named)} pools, "
            f"{sum(map(bool, named))} disagree, and {named.count([RUNS])} name that run alone"
        )


def spoiled_on(specimen):
    rng, rows = np.random.default_rng([8, specimen]), defaultdict(list)
    bench = Calibrated("lab", 3, specimen)
    for unitary in (labs.structured_unitaries(3)[1], unitary_group.rvs(3, random_state=specimen)):
        wanted, _ = labs.experiment(3, 2, 1, 0, unitary=unitary)
        program, truth = bench.program(wanted), labs.true_rho_hw(unitary)
        sound = labs.laws_of(program)
        for fault, changes in FAULTS.items():
            spoiled = labs.laws_of(replace(program, bench=bench.program(wanted, changes).bench))
            for count in (1, 2):
                which = sorted(rng.choice(PASSES, count, replace=False).tolist())
                laws = [spoiled if n in which else sound for n in range(PASSES)]
                run = as_run(1, program, [labs.drawn_run(program, x, 2000, rng) for x in laws])
                whole = analysed([run])
                named = whole.used.parts[0].spoiled_passes
                after = analysed([run], skip_passes=named) if named else whole
                is_wrong = bool(set(named) - set(which))
                found = named == which, is_wrong, covered(whole, truth), covered(after, truth)
                rows[fault, count].append((*found, after.fit.good))
    return rows


def spoiled():
    """Five passes of 2000 shots on sim:lab, of which one or two have a fault."""
    found = labs.on_specimens(spoiled_on)
    for fault, count in found[0]:
        rows = [row for each in found for row in each[fault, count]]
        right, wrong, before, after, good = map(np.array, zip(*rows, strict=True))
        print(
            f"{fault:18} {count} spoiled: of {len(rows)} runs, {right.sum()} named exactly, "
            f"{wrong.sum()} name a sound pass; entries cover {before.mean():.1%} with all passes, "
            f"{after.mean():.1%} without those named; good fits then {good.sum()}"
        )


def accepted_shares(program):
    laws = labs.laws_of(program)
    laws = laws[:, np.bitwise_count(np.arange(laws.shape[1])) == 2]
    return laws / laws.sum(axis=1, keepdims=True)


def courses(passes, rng):
    """How far the bench has gone in each pass, from 0 to 1."""
    time = np.linspace(0, 1, passes)
    walk = np.cumsum(rng.normal(size=passes))
    return {
        "sound": 0 * time,
        "steady drift": time,
        "settling": (1 - np.exp(-2 * time)) / (1 - np.exp(-2)),
        "random walk": (walk - walk.min()) / np.ptp(walk),
    }


def alarms():
    """How often a pass is named although none is spoiled, from the test alone.

    The counts go from those of sim:lab towards those of its chip 0.1 rad off, by a share that is
    drawn from 0.03 to 1. The small table has only two of the configurations.
    """
    bench = Calibrated("lab", 3, labs.FIRST_SPECIMEN)
    wanted, _ = labs.experiment(3, 2, 1, 0)
    program = bench.program(wanted)
    drifted = replace(program, bench=bench.program(wanted, FAULTS["chip 0.1 rad off"]).bench)
    start, end = accepted_shares(program), accepted_shares(drifted)
    rng = np.random.default_rng(9)
    for passes in (3, 5, 10):
        found = defaultdict(list)
        for settings, shots in ((48, 20), (48, 2000), (48, 200_000), (2, 200_000)):
            for _ in range(TRIALS):
                for name, course in courses(passes, rng).items():
                    gone = (10 ** rng.uniform(-1.5, 0) * course)[:, None, None]
                    shares = ((1 - gone) * start + gone * end)[:, :settings]
                    counts = rng.multinomial(shots, shares).astype(float)
                    table = CountTable(counts, counts.sum(axis=2))
                    agreement = agreement_of(table, np.arange(passes, dtype=float))
                    found[name].append((not agreement.holds, bool(agreement.outliers)))
        for name, trials in found.items():
            disagree, named = np.mean(trials, axis=0)
            worst = np.reshape(trials, (-1, TRIALS, 2))[..., 1].mean(axis=1).max()
            print(
                f"{passes:2} passes, {name:12}: of {len(trials)} runs, {disagree:.2%} disagree and "
                f"{named:.2%} name a pass; at the worst size {worst:.2%}"
            )


SECTIONS = {
    "same": same,
    "recalibrated": recalibrated,
    "states": different_states,
    "spoiled": spoiled,
    "alarms": alarms,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n{SECTIONS[section].__doc__.splitlines()[0]}", flush=True)
        SECTIONS[section]()
