"""Each step beside its fastest peer, in one run, with the answers compared.

uv run --extra benchmark --extra watch python benchmarks/speed.py [ROW ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

import labctl
from calibration import decompose
from drivers.detection import bucket_sums
from drivers.tags.counting import TagCounter
from drivers.tags.rules import TagRules
from labctl.physics import fock
from labctl.schedules.standard import standard
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from sim_backend.source.statistics import bucket_effects, outcome_probabilities


def best(*actions, rounds=7):
    """The least time of each action. They take turns, so that a busy machine slows all alike."""
    times = np.full(len(actions), np.inf)
    for _ in range(rounds):
        for i, action in enumerate(actions):
            started = time.perf_counter()
            action()
            times[i] = min(times[i], time.perf_counter() - started)
    return times


def row(name, measured, target, met):
    print(f"{name:34}{measured:62}{target:16}{'met' if met else 'MISSED'}", flush=True)


def ratio_row(name, ours, peer, peer_name, wanted):
    measured = f"{ours * 1e6:.1f} us; {peer_name} {peer * 1e6:.0f} us; {peer / ours:.1f}x"
    row(name, measured, f">= {wanted}x", peer / ours >= wanted)


def experiment(modes, photons):
    return labctl.Experiment(modes=modes, photons=photons, shots=2048, state={"random": 1})


def each(action, items):
    return lambda: [action(item) for item in items]


def clements():
    import exqalibur
    import interferometer

    peers = {
        "interferometer": interferometer.square_decomposition,
        "exqalibur": lambda u: exqalibur.RectangularDecomposer().decompose(u, True),
    }
    for modes in (7, 13):
        unitaries = standard(modes, 2).unitaries()
        sample = unitaries[:: len(unitaries) // 20][:20]
        assert np.abs(decompose(unitaries).unitary() - unitaries).max() < 1e-10
        for u in sample:
            theirs = peers["interferometer"](u).calculate_transformation()
            assert np.abs(theirs - decompose(u).unitary()).max() < 1e-10
        whole, single, *others = best(
            partial(decompose, unitaries), *(each(f, sample) for f in (decompose, *peers.values()))
        )
        peer, name = min(zip(others, peers, strict=True))
        ratio_row(f"Clements, schedule, M = {modes}", whole / len(unitaries), peer / 20, name, 50)
        ratio_row(f"Clements, one matrix, M = {modes}", single / 20, peer / 20, name, 1)


def by_perceval(backend, state, unitary):
    import exqalibur
    import perceval

    modes, photons = state.modes, state.photons
    inputs = [
        perceval.BasicState([*n, *[0] * modes]) for n in fock.patterns(modes, photons).tolist()
    ]
    in_b = [s[modes:].n for s in exqalibur.FSArray(2 * modes, photons)]

    def compute():
        simulator = perceval.BackendFactory.get_backend(backend)
        simulator.set_circuit(perceval.Unitary(perceval.Matrix(unitary)))
        amplitudes = 0
        for pattern, weight in zip(inputs, state.vectors[0], strict=True):
            simulator.set_input_state(pattern)
            amplitudes = amplitudes + weight * np.array(simulator.all_prob_ampli())
        return np.bincount(in_b, np.abs(amplitudes) ** 2, photons + 1)

    return compute


def by_labctl(state, unitaries):
    ports = (tuple(range(state.modes)), tuple(range(state.modes, 2 * state.modes)))
    return outcome_probabilities(state, bucket_effects(unitaries[..., : state.modes], ports, False))


def probabilities():
    for modes, photons, wanted in ((3, 2, 10), (5, 3, 50), (7, 2, 50), (7, 4, 50), (11, 3, 50)):
        state, unitaries = experiment(modes, photons).target(), standard(modes, photons).unitaries()
        picked = np.arange(1, 5) * (len(unitaries) // 5)
        routes = {
            b: [by_perceval(b, state, unitaries[i]) for i in picked] for b in ("SLAP", "SLOS")
        }
        for route in routes.values():
            assert np.abs([f() for f in route] - by_labctl(state, unitaries)[picked]).max() < 1e-10
        theirs = (each(lambda f: f(), route) for route in routes.values())
        singly = each(partial(by_labctl, state), unitaries[picked, None])
        ours, alone, *others = best(partial(by_labctl, state, unitaries), singly, *theirs, rounds=5)
        peer, name = min(zip(others, routes, strict=True))
        title = f"Probabilities, ({modes},{photons})"
        ratio_row(title, ours / len(unitaries), peer / len(picked), f"Perceval {name}", wanted)
        print(f"{'  one configuration at a time':34}{alone / 4 * 1e6:.0f} us; {peer / alone:.1f}x")


def storing():
    import qcodes
    from qcodes import dataset

    labctl.run(experiment(7, 2), seed=0, progress=False)
    qcodes.config.telemetry.enabled = False
    dataset.initialise_or_create_database_at("qcodes.db")
    measurement = dataset.Measurement(dataset.load_or_create_experiment("speed", "none"))
    names = ("configuration", "n0", "n1", "n2", "seconds")
    for name in names:
        measurement.register_custom_parameter(
            name, setpoints=None if name == names[0] else names[:1]
        )
    with Database() as database, measurement.run() as saver:
        store = RunStore(database)
        run = store.load("last")
        points = run.measurements[:300]

        def ours():
            number = store.create(run.setup, "simulated", "")
            started = time.perf_counter()
            for point in points:
                store.add(number, point)
            return time.perf_counter() - started

        def theirs():
            started = time.perf_counter()
            for point in points:
                counts = (point.counts.get((2 - b, b), 0) for b in range(3))
                values = (point.configuration, *counts, point.exposure_s)
                saver.add_result(*zip(names, values, strict=True))
                saver.flush_data_to_database()
            return time.perf_counter() - started

        times = np.min([(ours(), theirs()) for _ in range(7)], axis=0) / len(points)
        kept = [m.counts[1, 1] for m in store.load("last").measurements]
        assert kept == saver.dataset.get_parameter_data("n1")["n1"]["n1"][-300:].tolist()
    ratio_row("Storing one configuration", *times, "QCoDeS", 1)


def overhead():
    wanted = experiment(7, 2)
    (seconds,) = best(lambda: labctl.run(wanted, seed=0, progress=False), rounds=3)
    with Database() as database:
        times = [m.finished_at for m in RunStore(database).load("last").measurements]
    loop, whole = np.diff(times).mean() * 1e3, seconds / len(times) * 1e3
    measured = f"{loop:.2f} ms with the simulator; {whole:.2f} ms with plan and fit"
    row("Overhead per configuration, M = 7", measured, "< 2 ms", loop < 2)


def tags():
    rng, events = np.random.default_rng(0), 500_000
    channels = np.stack([rng.integers(1, 3, events), rng.integers(2, 5, events)], axis=1)
    buckets = [{"channels": [1, 2]}, {"channels": [3, 4]}]
    fired = np.zeros((events, 5), dtype=bool)
    np.put_along_axis(fired, channels, True, axis=1)
    expected = int(np.sum(fired[:, 1:3].sum(axis=1) * fired[:, 3:].sum(axis=1) == 1))
    late = np.array([0, 0, 3000, 7000, 500])
    for name, sync in (("Time tags, delays", None), ("Time tags, delays and sync", 0)):
        tagged = channels if sync is None else np.hstack([0 * channels[:, :1], channels])
        times = (
            100_000 * np.arange(events)[:, None]
            + late[tagged]
            + rng.integers(200, size=tagged.shape)
        )
        order = times.ravel().argsort()
        stream = times.ravel()[order], tagged.ravel()[order].astype(np.int8)
        delays = {c: -int(late[c]) for c in range(1, 5)}
        rules = TagRules(buckets=buckets, window_ps=1000, delays_ps=delays, sync_channel=sync)

        def count(repeats, rules=rules, stream=stream):
            counter = TagCounter(rules)
            for i in range(repeats):
                counter.feed(stream[0] + i * 100_000 * events if i else stream[0], stream[1])
            return bucket_sums(counter.finish(), rules.describe_buckets())

        assert count(1)[1, 1] == expected
        rate, peaks = len(order) / best(partial(count, 1))[0], []
        for repeats in (2, 20):
            tracemalloc.start()
            count(repeats)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        measured = (
            f"{rate / 1e6:.0f} million/s; {peaks[0]:.0f} MB, and {peaks[1]:.0f} MB for 10x the tags"
        )
        row(name, measured, ">= 20 million/s", rate >= 2e7 and peaks[1] < 1.1 * peaks[0])


def command(*arguments):
    """Seconds, peak GB (not known on Windows) and output of labctl in a process of its own."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "labctl", *arguments], stdout=subprocess.PIPE
    ) as child:
        output, peak = child.stdout.read(), np.nan
        if sys.platform == "linux":
            peak = os.wait4(child.pid, 0)[2].ru_maxrss / 1e6
    return time.perf_counter() - started, peak, output


def dry_run(modes, photons):
    Path("e.toml").write_text(
        f"modes = {modes}\nphotons = {photons}\nshots = 2048\nstate.random = 1\n"
    )
    seconds, peak, output = command("run", "e.toml", "--json")
    assert json.loads(output)["fit"]["p_value"] > 1e-5
    return seconds, peak


def large():
    seconds, peak = dry_run(13, 3)
    with Database() as database:
        times = [m.finished_at for m in RunStore(database).load("last").measurements]
    first, *_, last = (1e3 * part.mean() for part in np.array_split(np.diff(times), 5))
    measured = f"{seconds:.1f} s, {peak:.2f} GB; {first:.1f} ms each at first, {last:.1f} at last"
    row(
        "Dry run of (13,3)",
        measured,
        "< 30 s, 1 GB",
        seconds < 30 and peak < 1 and last < 1.5 * first,
    )
    seconds, peak, _ = command("analyze", "last", "--samples", "0")
    row(
        "Analysis of (13,3), no error bars",
        f"{seconds:.1f} s, {peak:.2f} GB",
        "< 30 s, 1 GB",
        seconds < 30 and peak < 1,
    )


def analysis():
    for modes, limit in ((3, 1), (7, 10)):
        dry_run(modes, 2)
        whole = min(command("analyze", "last")[0] for _ in range(3))
        (inside,) = best(labctl.analyze, rounds=3)
        measured = f"{inside:.2f} s; {whole:.2f} s as a command"
        row(f"Analysis of ({modes},2), error bars", measured, f"< {limit} s", inside < limit)


def listing():
    from urllib.request import ProxyHandler, build_opener

    labctl.run(experiment(3, 2), progress=False)
    with Database() as database, database.writing():
        store = RunStore(database)
        run, result = store.load("last"), labctl.load_result()
        for i in range(999):
            store.add_analysis(
                store.create_imported(run.setup, f"copy {i}", run.measurements), result
            )
    seconds = min(command("runs")[0] for _ in range(5))
    row("labctl runs, 1,000 runs", f"{seconds:.2f} s", "< 1 s", seconds < 1)
    watch = [sys.executable, "-m", "labctl", "watch", "--port", "0", "--json"]
    with subprocess.Popen(watch, stdout=subprocess.PIPE) as server:
        try:
            url, direct = (
                json.loads(server.stdout.readline())["url"],
                build_opener(ProxyHandler({})),
            )
            times = best(*(partial(direct.open, url + page) for page in ("", "runs")), rounds=1)
        finally:
            server.terminate()
    measured = "first answer {:.2f} s; the list {:.2f} s".format(*times)
    row("Live page, 1,000 runs", measured, "< 1 s", times.max() < 1)


def start():
    seconds = min(command("--help")[0] for _ in range(7))
    row("labctl --help", f"{seconds:.2f} s", "< 0.3 s", seconds < 0.3)


def paper():
    seconds, _, output = command("sim", "study", "--paper", "--workers", "2", "--json")
    measured = f"{seconds:.0f} s for {sum(point['states'] for point in json.loads(output)):,} runs"
    row("The paper's figures, 2 cores", measured, "< 300 s", seconds < 300)


# Those that report a child's memory come first: on Linux it starts from the parent's.
ROWS = (large, start, analysis, listing, overhead, tags, clements, probabilities, storing, paper)

if __name__ == "__main__":
    os.environ.pop("LABCTL_DB", None)
    for benchmark in ROWS:
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
                benchmark()
