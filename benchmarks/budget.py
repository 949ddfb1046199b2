"""The error budget on the simulated labs, judged against the true state of (3,2).

uv run python benchmarks/budget.py [coverage] [sources] [optimal] [floor]

sources:WORDS runs only the rows whose names have those words.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from labs import (
    WIRINGS,
    Lab,
    analysed,
    counted_runs,
    drawn_run,
    entries,
    experiment,
    laws_of,
    on_specimens,
    percent,
    rms,
    true_rho_hw,
)

import labctl

SHOTS = (2000, 20_000, 200_000)
STATES, REPEATS = 5, 4


def scored(result, truth):
    purity = np.sum(np.abs(truth) ** 2)
    return {
        "error": entries(result.rho_hw - truth),
        "bar": entries(result.rho_hw_std),
        "purity error": result.purity - purity,
        "purity bar": result.purity_std,
        "purity held": result.purity_interval[0] <= purity <= result.purity_interval[1],
        "flagged": bool(result.warnings),
        "warnings": result.warnings,
        "cause": result.fit.cause,
        "budget": {cause: rms(entries(std)) for cause, std in result.error_budget.items()},
        "source": result.source,
    }


def column(found, key):
    """By specimen, then by run."""
    return np.array([[run[key] for run in runs] for runs in found])


def summary(found):
    errors, bars = column(found, "error"), column(found, "bar")
    return (
        f"entries {percent(np.abs(errors) < 1.96 * bars)}, bar {rms(bars):.5f}"
        f" = {rms(bars) / rms(errors):.2f} x error;"
        f" purity {percent(column(found, 'purity held'))}, bar"
        f" {rms(column(found, 'purity bar')) / rms(column(found, 'purity error')):.2f} x error;"
        f" warned {percent(column(found, 'flagged'))}"
    )


def sound_runs(merged, schedule, specimen):
    lab, rng = Lab(specimen, merged), np.random.default_rng(specimen)
    found = {shots: [] for shots in SHOTS}
    for seed in range(100 * specimen, 100 * specimen + STATES):
        wanted, unitary = experiment(3, 2, 1, seed, schedule=schedule)
        program = lab.program(wanted)
        laws, truth = laws_of(program), true_rho_hw(unitary)
        for shots, runs in found.items():
            for _ in range(REPEATS):
                runs.append(scored(analysed(drawn_run(program, laws, shots, rng)), truth))
    return found


def coverage(schedule="standard"):
    for wiring, merged in WIRINGS.items():
        by_shots = on_specimens(sound_runs, merged, schedule)
        for shots in SHOTS:
            found = [each[shots] for each in by_shots]
            runs = [run for each in found for run in each]
            budget = {c: rms([run["budget"].get(c, 0) for run in runs]) for c in runs[0]["budget"]}
            print(f"{schedule}, {wiring}, {shots} shots, {len(runs)} runs: {summary(found)}")
            print("   ", ", ".join(f"{cause} {std:.5f}" for cause, std in budget.items()))
            print("   ", dict(Counter(run["cause"] for run in runs if run["flagged"])), flush=True)


def optimal():
    coverage("optimal")


def source(stated, **truth):
    """The changes to a lab for another source. Transmissions are from source to click."""
    passed = truth.pop("overall") / 0.29
    table = {"g2": None, "kind": None, "transmission": passed} | truth
    return {"detector": {"source": table}, "source": {"kind": stated}}


def with_detector(changes, **keys):
    return changes | {"detector": changes["detector"] | keys}


def neighbours(chance):
    """Each of the first six channels sets off those beside it."""
    return [[a, b, chance] for a in range(1, 7) for b in (a - 1, a + 1) if 1 <= b <= 6]


HERALDED = {"kind": "heralded", "pair_probability": 0.02, "overall": 0.1}
DOT = {"kind": "dot", "g2": 0.03, "overall": 0.05}
PAIR = {"kind": "pair", "pair_probability": 0.01, "overall": 0.1}
TAGS = {"driver": "sim-tags", "gate_s": 0.002}
CW = source(None, overall=0.25, continuous=True, pulse_rate_hz=4e6)
CW = with_detector(CW, **TAGS, window_ps=4000, accidental_delay_ps=100_000)
BLIND = {"dead_time_ps": 50_000, "afterpulsing": 0.03}
FAST = with_detector(source(None, overall=0.1, pulse_rate_hz=8e7), **TAGS, truth=BLIND)
LEAKY = {"detector": {"truth": {"crosstalk": neighbours(0.005)}}}


def without_kind(data):
    return replace(data, systematics=replace(data.systematics, source_kind=None))


def without_window(data):
    return replace(data, records=tuple(r._replace(accidentals=None) for r in data.records))


def without_crosstalk(data):
    return replace(data, systematics=replace(data.systematics, crosstalk=()))


# name: (the lab, shots, words that name the cause, the same runs without the remedy)
SOURCES = {
    "heralded": (source("heralded", **HERALDED), 20_000, "Surplus photons", without_kind),
    "dot": (source("dot", **DOT), 20_000, "Surplus photons", without_kind),
    "pair": (source("pair", **PAIR), 20_000, "Surplus photons", without_kind),
    "CW pump": (CW, 2000, "accidentals", without_window),
    "one herald": (source("heralded", **HERALDED, heralds=1), 2000, "herald_chan", without_kind),
    "crosstalk": (LEAKY, 20_000, "crosstalk", without_crosstalk),
    "dead time, vetoed": (with_detector(FAST, dead_time_ps=55_000), 2000, "dead_time_ps", None),
    "dead time, not vetoed": (FAST, 2000, "dead_time_ps", None),
    "ratio off by 1.3 %": ({}, 20_000, "efficienc", None),
}


def source_runs(name, merged, specimen):
    """One state on each specimen, so that its bias can be told from its noise."""
    changes, shots, _, unremedied = SOURCES[name]
    lab, rng, later = Lab(specimen, merged, changes), np.random.default_rng(specimen), {}
    if not lab.adopted:
        return None
    if name.startswith("ratio"):
        efficiency = np.array(lab.tables["detector"]["truth"]["efficiency"])
        efficiency[len(efficiency) // 2 :] *= 0.987
        later = {"detector": {"truth": {"efficiency": efficiency.tolist()}}}
    wanted, unitary = experiment(3, 2, shots, specimen)
    program, truth = lab.program(wanted, later), true_rho_hw(unitary)
    if is_tagged(name):
        runs = counted_runs(program, STATES * REPEATS, specimen)
    else:
        laws = laws_of(program)
        runs = [drawn_run(program, laws, shots, rng) for _ in range(STATES * REPEATS)]
    found = {name: [scored(analysed(data), truth) for data in runs]}
    if unremedied:
        label = f"{name}, {unremedied.__name__.replace('_', ' ')}"
        found[label] = [scored(analysed(unremedied(data)), truth) for data in runs]
    return found


def is_tagged(name):
    return SOURCES[name][0].get("detector", {}).get("driver") == "sim-tags"


def sources(words=""):
    for name in (name for name in SOURCES if words in name):
        _, shots, naming, _ = SOURCES[name]
        # Tags take long to simulate, so their rows have one wiring.
        for wiring, merged in list(WIRINGS.items())[: 1 if is_tagged(name) else 2]:
            by_specimen = on_specimens(source_runs, name, merged)
            by_label = [each for each in by_specimen if each]
            if refused := by_specimen.count(None):
                print(f"{name}, {wiring}: {refused} calibrations were not adopted", flush=True)
            for label in by_label[0] if by_label else ():
                found = [each[label] for each in by_label]
                print(f"{label}, {wiring}, {shots} shots: {summary(found)}")
                print(f"    {bias_summary(found, naming)}", flush=True)


def bias_summary(found, naming):
    bars = np.sqrt(np.mean(column(found, "bar") ** 2, axis=1))
    bias = column(found, "error").mean(axis=1)
    worst = np.abs(bias / bars).max(axis=1)
    named = [[naming in " ".join(run["warnings"]) for run in runs] for runs in found]
    figures = [run["source"].model_dump(exclude={"kind"}) for runs in found for run in runs]
    means = {key: np.mean([f[key] for f in figures]) for key, value in figures[0].items() if value}
    return (
        f"bias {rms(bias):.4f} = {rms(bias / bars):.2f} bars rms, worst entry {worst.mean():.2f}"
        f" +- {worst.std(ddof=1) / len(worst) ** 0.5:.2f} bars; named {percent(named)};"
        f" {dict(Counter(column(found, 'cause').ravel().tolist()))}\n    "
        + ", ".join(f"{key} {value:.4f}" for key, value in means.items())
    )


def floor_runs(merged, specimen):
    lab, rng, rows = Lab(specimen, merged), np.random.default_rng(specimen), []
    for seed in range(100 * specimen, 100 * specimen + STATES):
        wanted, unitary = experiment(3, 2, 20_000, seed)
        plan, program = labctl.plan(wanted, lab.bench(), db=lab.db), lab.program(wanted)
        laws, truth = laws_of(program), true_rho_hw(unitary)
        usual, endless = (analysed(drawn_run(program, laws, n, rng)) for n in (20_000, 10**9))
        errors = [rms(np.abs(result.rho_hw - truth)) for result in (usual, endless)]
        rows.append([plan.precision, plan.precision_floor, *errors, not endless.fit.good])
    return rows


def floor():
    for wiring, merged in WIRINGS.items():
        *figures, flagged = np.concatenate(on_specimens(floor_runs, merged)).T
        promised, least, error, endless = map(rms, figures)
        print(
            f"{wiring}: plan promises {promised:.5f} at 20,000 shots, the error is {error:.5f};"
            f" its floor is {least:.5f}, the error at 1e9 shots {endless:.5f}"
            f" ({flagged.mean():.0%} bad fits)"
        )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (coverage, optimal, sources, floor)}
    for section in sys.argv[1:] or sections:
        name, _, words = section.partition(":")
        sections[name](*filter(None, [words]))
