"""The certify schedule. Usage: certify.py SECTION..."""

import itertools
import sys
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from labs import SPECIMENS, WIRINGS, Lab, counted_runs, drawn_run, laws_of, on_specimens, rms
from labs import experiment as prepared

# isort: split
import numpy as np
from scipy.stats import unitary_group

from labctl import Experiment, InputError
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct import Options, reconstruct
from sim_backend.presets import realistic
from tests.support.hidden import (
    BELL,
    LABELS,
    PARTIES,
    Light,
    analysed,
    gaussian,
    overlapping,
    wanted,
    with_noise,
)
from tests.support.least_variance import least_variance

NOON = {"amplitudes": {"2,0": 1, "0,2": 1}}
RUNS = 1000


def example(name, **changes):
    return Experiment(**tomllib.loads((ROOT / f"examples/{name}.toml").read_text()) | changes)


def in_parallel(function, cases):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def exact_case(modes, photons, seed):
    rng, unitary = np.random.default_rng(seed), unitary_group.rvs(modes, random_state=seed)
    fed = {"fock": [1] * photons + [0] * (modes - photons), "unitary": unitary.tolist()}
    errors = []
    for table in ({"random": seed}, fed):
        experiment = wanted(modes, photons, table)
        schedule, target = build_schedule(experiment), experiment.target()
        other = Light.identical(wanted(modes, photons, {"random": 100 + seed}).target())
        partly = Light.fed(unitary[:, :photons], overlapping(photons, 0.7))
        lights = [Light.identical(target), other, partly, Light.random(rng, modes, photons)]
        chances = np.array([light.chances(schedule) for light in lights])
        truths = np.array([light.fidelity(target) for light in lights])
        for weights in [*np.eye(4), rng.dirichlet(np.ones(4))]:
            found = analysed(schedule, np.tensordot(weights, chances, 1), target)
            errors.append(abs(found.state_fidelity - weights @ truths))
    return max(errors)


def exact():
    for size in [(3, 2), (4, 2), (5, 2), (4, 3)]:
        errors = in_parallel(exact_case, [(*size, seed) for seed in range(4)])
        print(size, f"largest error of 40 states: {max(errors):.1e}")


def variance_case(experiment):
    """The configurations, and variance times events for each kind of noise; then for `full`."""
    found = []
    for name in ("certify", "full"):
        schedule = build_schedule(experiment.model_copy(update={"schedule": name}))
        found.append(len(schedule))
        for noise in ("white", "hidden"):
            chances = with_noise(experiment, schedule, 0.9, noise)
            result = analysed(schedule, chances, experiment.target(), 1e8)
            found.append((result.state_fidelity_std or np.nan) ** 2 * result.events)
    return found


def identical_case(experiment):
    """Variance times events of the full schedule's own fidelity, for identical photons."""
    schedule = build_schedule(experiment.model_copy(update={"schedule": "full"}))
    result = analysed(
        schedule, with_noise(experiment, schedule, 0.9), experiment.target(), 1e8, samples=400
    )
    return result.fock_fidelity_std**2 * result.events


def variance():
    print("configurations, white noise, hidden noise; the same for full")
    named = {
        "(1,1,0)": wanted(3, 2, {"fock": [1, 1, 0]}),
        "(2,0,0)": wanted(3, 2, {"fock": [2, 0, 0]}),
        "Bell": wanted(4, 2, BELL),
        "Bell, with parties": wanted(4, 2, BELL, PARTIES),
        "NOON": wanted(2, 2, NOON),
        "bell-pair.toml": example("bell-pair"),
    }
    rows = in_parallel(variance_case, [(each,) for each in named.values()])
    for name, row in zip(named, rows, strict=True):
        print(name, np.round(row, 3), f"if identical {identical_case(named[name]):.1f}")
    randoms = [wanted(3, 2, {"random": seed}) for seed in range(100)]
    table = np.array(in_parallel(variance_case, [(each,) for each in randoms]))
    for name, figure in (("least", np.min), ("median", np.median), ("most", np.max)):
        print(f"100 random (3,2), {name}", np.round(figure(table, axis=0), 3))
    print("over 0.4:", np.sum(table[:, 1:3] > 0.4, axis=0))
    floors = np.array(in_parallel(least_variance, [(each.target(), 0.9) for each in randoms]))
    ratios = table[:, 1] / floors
    print(f"no design reaches 0.4 for {np.sum(floors > 0.4)}; over that floor:", end=" ")
    print(f"median {np.median(ratios):.3f}")
    print("gain over full:", np.quantile(table[:, 4] / table[:, 1], [0, 0.5, 1]).round(1))


def coverage_case(name, experiment, fidelity, noise, events, buckets):
    schedule, rng = build_schedule(experiment), np.random.default_rng([events, len(name)])
    chances, target = with_noise(experiment, schedule, fidelity, noise), experiment.target()
    runs = [analysed(schedule, chances, target, events, rng, None, buckets) for _ in range(RUNS)]
    values = np.array([run.state_fidelity for run in runs])
    return (
        f"{name}, F = {fidelity}, {noise} noise, {events} events: the bound holds in "
        f"{np.mean([run.state_fidelity_lower <= fidelity for run in runs]):.1%}; "
        f"bias {values.mean() - fidelity:+.4f}; variance x events {values.var() * events:.2f}; "
        f"bad fits {np.mean([not run.fit.good for run in runs]):.1%}"
    )


def coverage():
    bell, random = wanted(4, 2, BELL, PARTIES), wanted(3, 2, {"random": 0})
    lossy = (Bucket(efficiency=0.85), Bucket(efficiency=0.55))
    cases = [
        ("Bell", bell, 0.9, "white", None),
        ("Bell", bell, 0.99, "white", None),
        ("Bell", bell, 0.5, "hidden", None),
        ("Bell, lossy", bell, 0.9, "white", lossy),
        ("(1,1,0)", wanted(3, 2, {"fock": [1, 1, 0]}), 0.9, "hidden", None),
        ("random (3,2)", random, 0.9, "white", None),
        ("random (3,2)", random, 0.7, "hidden", None),
    ]
    listed = [(*case[:4], events, case[4]) for case in cases for events in (500, 50_000)]
    print(*in_parallel(coverage_case, listed), sep="\n")


def separable_state(kind, target, rng):
    """A mixture of up to three products, in each of which both parties hold one photon."""
    amplitudes = Light.identical(target).wave_function()[:, 0].reshape(4, 4)[:2, 2:]
    products = []
    for _ in range(rng.integers(1, 4)):
        first = gaussian(rng, 2)
        columns = np.zeros((4, 2), dtype=complex)
        columns[:2, 0], columns[2:, 1] = first, first.conj() @ amplitudes
        labels = gaussian(rng, 2, LABELS)
        if kind == "boundary":
            products.append(Light.fed(columns, labels[[0, 0]]))
        elif kind == "boundary, distinguishable":
            products.append(Light.fed(columns, labels))
        else:
            products.append(Light.random(rng, 4, 1, [0, 1]).beside(Light.random(rng, 4, 1, [2, 3])))
    return products, rng.dirichlet(np.ones(len(products)))


def separable_case(name, experiment, kind, events, count):
    schedule, target = build_schedule(experiment), experiment.target()
    rng, called, far = np.random.default_rng([events, len(kind), len(name)]), [], []
    for _ in range(count):
        lights, weights = separable_state(kind, target, rng)
        chances = np.tensordot(weights, [light.chances(schedule) for light in lights], 1)
        found = analysed(schedule, chances, target, events, rng, PARTIES).entanglement
        called.append([found.entangled, found.modes.entangled, found.sector.entangled])
        sector = weights @ [light.sector_fidelity(target, PARTIES, (1, 1)) for light in lights]
        far.append(sector < 0.3)
    either, modes, sector = np.mean(called, axis=0)
    return (
        f"{name}, {kind}, {events} events: {either:.1%} of {count} called entangled (modes "
        f"{modes:.1%}, sector {sector:.1%}); {np.array(called)[far, 0].sum()} of {sum(far)} far"
    )


def separable():
    targets = {"Bell": wanted(4, 2, BELL, PARTIES), "bell-pair.toml": example("bell-pair")}
    kinds = {"boundary": RUNS, "boundary, distinguishable": RUNS // 2, "inside": RUNS // 2}
    cases = [
        (name, experiment, kind, events, count)
        for name, experiment in targets.items()
        for kind, count in kinds.items()
        for events in ((500, 50_000) if name == "Bell" else (500,))
    ]
    print(*in_parallel(separable_case, cases), sep="\n")


def sigma_summary(results):
    lines = []
    for name in ("modes", "sector"):
        sigmas = np.array([getattr(each.entanglement, name).sigma for each in results])
        lines.append(
            f"{name}: median {np.median(sigmas):.1f}, least {sigmas.min():.1f}, "
            f"at least 5 in {np.mean(sigmas >= 5):.1%} of {len(sigmas)}"
        )
    return "; ".join(lines)


def bell_case(noise):
    experiment, rng = wanted(4, 2, BELL, PARTIES), np.random.default_rng(0)
    schedule, target = build_schedule(experiment), experiment.target()
    chances = with_noise(experiment, schedule, 0.9, noise)
    runs = [analysed(schedule, chances, target, 500, rng, PARTIES) for _ in range(RUNS // 2)]
    return f"{noise} noise: {sigma_summary(runs)}"


def bell():
    print(*in_parallel(bell_case, [("white",), ("hidden",)]), sep="\n")


def analyses(experiment, runs):
    options, target = Options(samples=50), experiment.target()
    return [reconstruct(run, None, target, options, experiment.parties) for run in runs]


def on_realistic(repeats, specimen):
    """A Bell pair from outside, with white noise, on two merged buckets."""
    lab, found = Lab(specimen, True, tables=realistic("lab", 12, specimen)), {}
    for events in (500, 50_000):
        tables = {"state": BELL | {"white": 1 / 9}, "target": BELL, "parties": PARTIES}
        experiment = Experiment(
            modes=4, photons=2, schedule="certify", total_shots=events, **tables
        )
        runs = counted_runs(lab.program(experiment), repeats, specimen)
        found[events] = analyses(experiment, runs)
    return found


def on_lab(repeats, specimen):
    """The example, from photons whose visibility of 0.8 gives it a fidelity of 0.9."""
    source = {"detector": {"source": {"visibility": 0.8}}}
    lab, rng, found = Lab(specimen, False, source, 12), np.random.default_rng(specimen), {}
    program = lab.program(example("bell-pair"))
    laws = laws_of(program)
    for events in (500, 50_000):
        runs = [drawn_run(program, laws, events / len(laws), rng) for _ in range(repeats)]
        found[events] = analyses(program.experiment, runs)
    return found


def bound_summary(results, truth):
    given = [result for result in results if result.state_fidelity is not None]
    if not given:
        return "not determined"
    values, stds, lowers = np.array(
        [(r.state_fidelity, r.state_fidelity_std, r.state_fidelity_lower) for r in given]
    ).T
    budget = {cause: round(std, 4) for cause, std in given[0].state_fidelity_budget.items()}
    return (
        f"the bound holds in {np.mean(lowers <= truth):.1%} of {len(given)}; bias "
        f"{values.mean() - truth:+.4f}, error {rms(values - truth):.4f}, bar {rms(stds):.4f}; bad "
        f"fits {np.mean([not r.fit.good for r in given]):.1%}\n    {budget}"
    )


def calibrated(function, repeats):
    specimens = on_specimens(function, repeats, specimens=SPECIMENS[:4])
    for events in (500, 50_000):
        results = [result for specimen in specimens for result in specimen[events]]
        print(f"{events} events:", sigma_summary(results), bound_summary(results, 0.9), sep="\n  ")
        if raws := [result.raw for result in results if result.raw]:
            truth = np.mean([r.raw.state_fidelity for each in specimens for r in each[50_000]])
            holds = np.mean([raw.state_fidelity_lower <= truth for raw in raws])
            print(
                f"  uncorrected, {truth:.4f}: the bound holds in {holds:.1%};", sigma_summary(raws)
            )


def merged():
    calibrated(on_realistic, 100)


def outputs():
    calibrated(on_lab, 50)


def on_six_modes(merged, specimen):
    """Random preparations at a visibility of 0.9, which gives them a fidelity of 0.95."""
    try:
        lab, rng, found = Lab(specimen, merged), np.random.default_rng(specimen), {}
        for seed, name in itertools.product(range(3), ("certify", "standard")):
            program = lab.program(prepared(3, 2, 1, 10 * specimen + seed, schedule=name)[0])
            laws = laws_of(program)
            for events in (500, 50_000, 5_000_000) if name == "certify" else (50_000,):
                runs = [drawn_run(program, laws, events / len(laws), rng) for _ in range(10)]
                found.setdefault((name, events), []).extend(analyses(program.experiment, runs))
    except InputError as error:
        print(specimen, error)
    return found


def labs():
    for wiring, merged in WIRINGS.items():
        specimens = [each for each in on_specimens(on_six_modes, merged) if each]
        for key in specimens[0]:
            results = [result for specimen in specimens for result in specimen[key]]
            print(wiring, *key, bound_summary(results, 0.95), flush=True)


def size_case(name, experiment):
    started = time.process_time()
    schedule = build_schedule(experiment)
    designed = time.process_time()
    target = experiment.target()
    near = np.array([target.occupation(basis) for basis in schedule.bases])
    design = schedule.design(np.arange(len(schedule)))
    white = 0.1 / (1 - 1 / near.shape[1])
    chances = np.einsum("sop,sp->so", design, (1 - white) * near + white / near.shape[1])
    result = analysed(schedule, chances, target, 1e7)
    return (
        f"{name}: {len(schedule)} configurations in {designed - started:.1f} s, analysed in "
        f"{time.process_time() - designed:.1f} s; variance x events "
        f"{result.state_fidelity_std**2 * result.events:.2f}; "
        f"error {result.state_fidelity - 0.9:.0e}"
    )


def sizes():
    listed = [
        (6, 3),
        (4, 4),
        (3, 5),
        (3, 2),
        (4, 2),
        (5, 2),
        (8, 2),
        (11, 2),
        (4, 3),
        (5, 3),
        (2, 10),
    ]
    cases = [(f"random {size}", wanted(*size, {"random": 0})) for size in listed]
    cases.append(("split-photons.toml", example("split-photons")))
    cases.append(("(1,1,1,1)", wanted(4, 4, {"fock": [1, 1, 1, 1]})))
    with ProcessPoolExecutor() as pool:
        for line in pool.map(size_case, *zip(*cases, strict=True)):
            print(line, flush=True)


if __name__ == "__main__":
    sections = (exact, variance, coverage, separable, bell, merged, outputs, labs, sizes)
    for section in sections:
        if section.__name__ in sys.argv[1:]:
            print(f"== {section.__name__}", flush=True)
            section()
