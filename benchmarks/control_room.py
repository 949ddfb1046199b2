"""Precision, the queue, circuits and the page, on the simulator.

    uv run --extra benchmark --extra watch python benchmarks/control_room.py SECTION...

The sections are precision, queue, drift, circuits, poll and busy.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import json
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
from labs import (
    SPECIMENS,
    VISIBILITY,
    WIRINGS,
    Lab,
    entries,
    experiment,
    on_specimens,
    percent,
    rms,
    true_rho_hw,
)

import labctl
from labctl.acquire.recording import record_new
from labctl.display.text.words import toml_lines
from labctl.progress import no_progress
from labctl.store.runs import RunStore
from labctl.store.sqlite.database import Database
from labctl.store.sqlite.liveness import live

RUNS = 20


@contextmanager
def in_a_new_folder():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
        os.environ["LABCTL_STATE_DIR"] = str(Path(folder, "state"))
        yield


def pulls(result, truth):
    return entries(result.rho_hw - truth) / entries(result.rho_hw_std)


def to_precision(merged, goals, specimen):
    lab, found = None if merged is None else Lab(specimen, merged), {}
    with in_a_new_folder():
        for goal in goals:
            found[goal] = []
            for seed in range(1000 * specimen, 1000 * specimen + RUNS):
                wanted, unitary = experiment(3, 2, None, seed, precision=goal)
                bench, db = (lab.bench(), lab.db) if lab else ("sim:ideal", None)
                try:
                    result = labctl.run(wanted, bench, seed=seed, db=db, progress=False)
                except labctl.InputError:
                    continue
                truth = true_rho_hw(unitary, visibility=VISIBILITY if lab else 1)
                passes = labctl.runs(db=db)[-1].total / 48
                found[goal].append((pulls(result, truth), result.precision / goal, passes))
    return found


def precision():
    for name, merged in {"ideal": None, **WIRINGS}.items():
        goals = (0.005,) if merged is None else (0.005, 0.002 if merged is False else 0.01)
        by_specimen = on_specimens(to_precision, merged, goals)
        for goal in goals:
            runs = [run for each in by_specimen for run in each[goal]]
            covered = [[np.abs(run[0]) < 1.96 for run in each[goal]] for each in by_specimen]
            ratios, passes = np.array([run[1:] for run in runs]).T
            print(
                f"{name}, {goal}: {len(runs)} runs, covered {percent(filter(len, covered))}, "
                f"error / bar {rms([run[0] for run in runs]):.2f}, "
                f"reached {np.mean(ratios <= 1):.0%}, at {ratios.min():.2f} to {ratios.max():.2f} "
                f"of the goal, mean {ratios.mean():.2f}, in {passes.mean():.1f} passes",
                flush=True,
            )


def one_night(light, options, kills, specimen):
    """A queue of five. Its process is killed in the middle of each run of `kills`, from 0."""
    bench, rng = f"sim:lab-drifting:{specimen}", np.random.default_rng(specimen)
    with in_a_new_folder():
        if not labctl.calibrate(bench, light=light, seed=specimen, progress=False).active:
            return None
        names, truths = [f"{i}.toml" for i in range(5)], []
        for i, name in enumerate(names):
            wanted, unitary = experiment(3, 2, 5000, 10 * specimen + i, passes=4, shuffle=True)
            tables = wanted.model_dump(mode="json", exclude_none=True)
            Path(name).write_text("\n".join(toml_lines(tables)))
            truths.append(true_rho_hw(unitary))
        command = [sys.executable, "-m", "labctl", "queue", *names, "--bench", bench, *options]
        command += ["--seed", str(specimen)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for stored in [192 * run + rng.integers(20, 100) for run in kills]:
            with subprocess.Popen(command, **quiet) as process:
                while sum(run.completed for run in labctl.runs()) < stored:
                    assert process.poll() is None
                    time.sleep(0.01)
                process.kill()
        subprocess.run(command, check=True, **quiet)
        assert [entry.status for entry in labctl.queued()] == ["done"] * 5
        results = [labctl.load_result(entry.run) for entry in labctl.queued()]
        refreshes = sum(each.method == "drift" for each in labctl.calibrations())
        found = [pulls(*pair) for pair in zip(results, truths, strict=True)]
        bars = [entries(each.rho_hw_std) for each in results]
        return np.array(found), refreshes, sum(not each.fit.good for each in results), bars


def nights(light, options=(), kills=()):
    calibrated = filter(None, on_specimens(one_night, light, options, kills))
    found, refreshes, bad, bars = zip(*calibrated, strict=True)
    worst = np.abs(found).max(axis=2)
    print(
        f"{light}, {len(kills)} kills {' '.join(options)}: {len(found)} nights, covered "
        f"{percent(np.abs(found) < 1.96)}, bar {rms(bars):.4f}, error "
        f"{rms(np.multiply(found, bars)):.4f}, worst entry {worst.max():.1f} bars, "
        f"runs with one over 3.5: {np.sum(worst > 3.5)} of {worst.size}, "
        f"refreshes {np.mean(refreshes):.1f} a night, bad fits {sum(bad)}",
        flush=True,
    )


def queue():
    for light in ("laser", "photons"):
        nights(light, kills=(1, 3))


def drift():
    """Without kills, since a new process takes the simulated chip back to before its drift."""
    nights("laser")
    nights("laser", ["--keep-calibration"])


def perceval_circuits(seed):
    import perceval as pcvl
    from scipy.stats import unitary_group

    rng = np.random.default_rng(seed)
    ladder = pcvl.Circuit(6)
    for mode in (0, 1, 2, 0, 3, 1, 4, 2):
        ladder.add(mode, pcvl.PS(rng.uniform(0, 2 * np.pi))).add(mode, pcvl.BS.H())
    haar = [pcvl.Unitary(pcvl.Matrix(unitary_group.rvs(6, random_state=rng))) for _ in range(4)]
    return [ladder, *haar]


def perceval_shares(circuit, patterns):
    """Among the events with two clicks."""
    import perceval as pcvl

    noise = pcvl.NoiseModel(indistinguishability=VISIBILITY)
    processor = pcvl.Processor("SLOS", circuit, noise=noise)
    processor.min_detected_photons_filter(2)
    processor.with_input(pcvl.BasicState([1, 1, 0, 0, 0, 0]))
    found = {tuple(state): chance for state, chance in processor.probs()["results"].items()}
    shares = np.array([found.get(tuple(pattern), 0.0) for pattern in patterns])
    return shares / shares.sum()


def circuit_distances(light, specimen):
    bench, listed = f"sim:lab:{specimen}", perceval_circuits(specimen)
    with in_a_new_folder():
        labctl.calibrate(bench, light=light, seed=specimen, progress=False)
        wanted = labctl.Experiment(
            modes=6,
            photons=2,
            shots=20_000,
            schedule="unitaries",
            unitaries=listed,
            preparation={"fock": [1, 1, 0, 0, 0, 0]},
        )
        found = labctl.run(wanted, bench, seed=specimen, progress=False).click_patterns
    rows = []
    for circuit, each in zip(listed, found.unitaries, strict=True):
        theirs, raw = perceval_shares(circuit, found.patterns), np.array(each.counted)
        own = (each.measured, raw / raw.sum(), each.ideal)
        rows.append([*(np.abs(theirs - shares).sum() / 2 for shares in own), each.distance])
    return [
        [*row, each.distance_from_noise] for row, each in zip(rows, found.unitaries, strict=True)
    ]


def circuits():
    names = ("measured", "raw counts", "ideal", "from the prediction", "shot noise")
    for light in ("photons", "laser"):
        found = np.concatenate(on_specimens(circuit_distances, light, specimens=SPECIMENS))
        figures = zip(names, found.mean(axis=0), found.max(axis=0), strict=True)
        said = ", ".join(f"{name} {mean:.4f} ({most:.4f})" for name, mean, most in figures)
        within = np.sum(found[:, 0] < 0.03)
        print(f"circuits, {light}: {within} of {len(found)} under 0.03; {said}", flush=True)


def poll_times(url, server, between=lambda: None):
    opener, times = build_opener(ProxyHandler({})), []
    for _ in range(101):
        between()
        started = time.perf_counter()
        opener.open(url).read()
        times.append(1000 * (time.perf_counter() - started))
        time.sleep(0.2)
    megabytes = psutil.Process(server.pid).memory_info().rss / 1e6
    return (
        f"first {times[0]:.0f} ms, median {np.median(times[1:]):.1f}, 95 % "
        f"{np.quantile(times[1:], 0.95):.1f}, worst {max(times[1:]):.1f}; server {megabytes:.0f} MB"
    )


def poll():
    """The last pass is taken off a stored run, and put back row by row while the page polls."""
    for passes in (2, 100):
        with in_a_new_folder():
            wanted = labctl.Experiment(
                modes=7, photons=2, shots=100, passes=passes, state={"random": 1}
            )
            labctl.run(wanted, seed=1, progress=False)
            command = [sys.executable, "-m", "labctl", "watch", "--port", "0", "--json"]
            with (
                subprocess.Popen(command, stdout=subprocess.PIPE) as server,
                Database() as database,
            ):
                try:
                    url = json.loads(server.stdout.readline())["url"]
                    print(f"{passes} passes, ended, /:", poll_times(url, server), flush=True)
                    store = RunStore(database)
                    run = store.load(1)
                    last = list(run.measurements[-672:])
                    store.withdraw(1, [(m.repeat, m.configuration) for m in last], "to be timed")
                    store.set_status(1, "running")
                    with live(database.path, run.summary.uuid):
                        for page in ("", "runs/1"):
                            said = poll_times(url + page, server, lambda: store.add(1, last.pop()))  # noqa: B023
                            print(f"{passes} passes, growing, /{page}:", said, flush=True)
                finally:
                    server.kill()


def busy():
    """The page polls while it estimates a (5,3) run with a detector on each of 10 outputs."""
    lab = Lab(1, False, chip_modes=10)
    with in_a_new_folder():
        program = lab.program(experiment(5, 3, 300, 1, passes=2)[0])
        with Database(lab.db) as database:
            record_new(RunStore(database), program, 1, "", no_progress)
        command = [sys.executable, "-m", "labctl", "watch", "--port", "0", "--json", "--db", lab.db]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                url = json.loads(server.stdout.readline())["url"]
                print("estimating (5,3), /:", poll_times(url, server), flush=True)
            finally:
                server.kill()


if __name__ == "__main__":
    for section in sys.argv[1:]:
        {each.__name__: each for each in (precision, queue, drift, circuits, poll, busy)}[section]()
