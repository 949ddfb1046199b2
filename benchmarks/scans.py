"""Scans on calibrated simulated labs: how often the error bars hold, and what a point costs.

    python benchmarks/scans.py [dips] [fringes] [costs]

Each row of `dips` and `fringes` is SCANS (200) scans through `labctl.run`, shared evenly among the
specimens, each with its own calibration. A figure covers if it is within 1.96 bars of the truth.
The true visibility of a dip is the photons' own, times what a splitter with the true chip's ratio
allows. `costs` runs each scan in a process of its own, and takes its time and peak memory.
"""

import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from labs import SPECIMENS, VISIBILITY, Lab, on_specimens

import labctl
from sim_backend.chip.optics import find_optics

SCANS = int(os.environ.get("SCANS", 200))
SPLITTER = (np.array([[1, 1], [1, -1]]) / np.sqrt(2)).tolist()
# On merged buckets, the splitter's second output has to be one of bucket B.
ACROSS = np.eye(4)
ACROSS[:2, :2] = SPLITTER
ACROSS = ACROSS[[0, 2, 3, 1]].tolist()
DELAYS = {"actuator": "delay", "values": {"start": -4, "stop": 4, "points": 41}}


def dip(unitary=SPLITTER, scan=DELAYS, **keys):
    fock = [1, 1] + [0] * (len(unitary) - 2)
    tables = {"schedule": "unitaries", "unitaries": [unitary], "preparation": {"fock": fock}}
    length = {} if "shots" in keys else {"exposure_s": 1.0}
    return labctl.Experiment(modes=len(unitary), photons=2, scan=scan, **tables | length | keys)


def packet(shape):
    return {"actuators": {"delay": {"packet": shape}}}


PAIRS = {
    "source": {"kind": "pair"},
    "detector": {"source": {"kind": "pair", "g2": None, "pair_probability": 0.01}},
}
# name: (whether the buckets are merged, changes of the lab, the experiment)
DIPS = {
    "1 s a point": (False, {}, dip()),
    "0.05 s a point": (False, {}, dip(exposure_s=0.05)),
    "30 s a point": (False, {}, dip(exposure_s=30)),
    "300 events a point, 3 shuffled passes": (False, {}, dip(shots=100, passes=3, shuffle=True)),
    "merged buckets": (True, {}, dip(ACROSS)),
    "exponential packets": (False, packet("exponential"), dip()),
    "pair source": (False, PAIRS, dip(exposure_s=100)),
}
FRINGE = labctl.Experiment(
    modes=2,
    photons=2,
    schedule="unitaries",
    unitaries=[SPLITTER],
    exposure_s=1.0,
    preparation={"fock": [1, 1], "unitary": SPLITTER},
    scan={"phase_mode": 1, "values": {"start": 0, "stop": 3, "points": 25}},
)


def lab_of(specimen, merged, changes):
    """The stage plays no part in a calibration, so those of its changes share one."""
    name = f"scans-{specimen}-{merged}-{'source' in changes}"
    lab = Lab(specimen, merged, changes, name=name)
    return lab, lab.bench


def true_depth(bench):
    """A list that gets 1 - P(identical) / P(distinguishable) of the true chip at each count."""
    depths, count = [], bench.detector.count

    def watched(exposure):
        if not depths:
            first, second = find_optics(bench.devices).transfer(np.eye(6)[:, :2], (0,)).T
            direct = np.outer(first, second)
            in_a = [0, 1, 2] if bench.detector.describe_buckets()[0].is_merged else [0]
            across = np.ix_(in_a, [3, 4, 5] if len(in_a) > 1 else [1])
            alike = np.abs(direct + direct.T)[across] ** 2
            apart = (np.abs(direct) ** 2 + np.abs(direct.T) ** 2)[across]
            depths.append(1 - alike.sum() / apart.sum())
        return count(exposure)

    bench.detector.count = watched
    return depths


def pulls_of(result, truth):
    """Each figure's error over its bar and that bar, and whether the fit was called good."""
    fit = result.scan.curves[0].fit
    if fit is None or not truth.keys() <= fit.parameters.keys():
        return [np.inf] * len(truth), [np.nan] * len(truth), False
    found = [(fit.parameters[name], value) for name, value in truth.items()]
    pulls = [(each.value - value) / each.std for each, value in found]
    return pulls, [each.std for each, _ in found], fit.good and result.fit.good


def dips_of(case, specimen):
    merged, changes, experiment = DIPS[case]
    lab, new_bench = lab_of(specimen, merged, changes)
    found = []
    for scan in range(SCANS // len(SPECIMENS)):
        bench = new_bench()
        depth, stage = true_depth(bench), bench.actuator("delay")
        result = labctl.run(
            experiment, bench, seed=1000 * specimen + scan, db=lab.db, progress=False
        )
        truth = {"centre": stage.true_centre, "width": stage.true_fwhm}
        found.append(pulls_of(result, {"visibility": VISIBILITY * depth[0]} | truth))
    return found


def fringes_of(_case, specimen):
    """P(1,1) = (1 + V) cos^2(phase) / 2 + (1 - V) / 2, whose maximum is at 0 and pi."""
    lab, new_bench = lab_of(specimen, False, {})
    truth = {"visibility": (1 + VISIBILITY) / (3 - VISIBILITY), "maximum": 0.0}
    seeds = 1000 * specimen + np.arange(SCANS // len(SPECIMENS))
    runs = (labctl.run(FRINGE, new_bench(), seed=s, db=lab.db, progress=False) for s in seeds)
    return [pulls_of(result, truth) for result in runs]


def coverage(work, cases, names):
    print(f"case | {' | '.join(names)}: covers, worst specimen, mean pull, worst, bar | called bad")
    for case in cases:
        found = on_specimens(work, case)
        pulls, bars, good = (np.array([[s[i] for s in each] for each in found]) for i in range(3))
        covers = 100 * (np.abs(pulls) <= 1.96)
        cells = [
            f"{covers[..., i].mean():.1f} %, {covers[..., i].mean(axis=1).min():.0f} %, "
            f"{pulls[..., i].mean():+.2f}, {np.abs(pulls[..., i]).max():.1f}, "
            f"{np.nanmean(bars[..., i]):.2g}"
            for i in range(len(names))
        ]
        print(f"{case} | {' | '.join(cells)} | {np.sum(~good)} of {good.size}", flush=True)


def one_cost(case, points):
    """The processor time in s and the growth of the peak memory in MB, of a whole scan."""
    lab, new_bench = lab_of(SPECIMENS[0], False, {})

    def scan_of(count):
        delays = {"actuator": "delay", "values": {"start": -4, "stop": 4, "points": count}}
        if case == "dip":
            return dip(scan=delays)
        if case == "fringe":
            phases = {"phase_mode": 1, "values": delays["values"]}
            return labctl.Experiment(**FRINGE.model_dump(exclude_none=True) | {"scan": phases})
        tables = {"schedule": "indistinguishability", "preparation": {"fock": [1, 1]}}
        return labctl.Experiment(modes=2, photons=2, shots=1000, scan=delays, **tables)

    def whole(count):
        labctl.run(scan_of(count), new_bench(), seed=1, db=lab.db, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            labctl.report("last", Path(folder, "scan.html"), db=lab.db)
            labctl.export("last", Path(folder, "scan.csv"), db=lab.db)

    # A short scan first pays for the imports.
    whole(8)
    started, resident = time.process_time(), psutil.Process().memory_info().rss
    whole(points)
    return time.process_time() - started, (peak_bytes() - resident) / 1e6


def peak_bytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1024 if sys.platform == "linux" else 1
    )


def costs():
    lab_of(SPECIMENS[0], False, {})
    print("scan | points | ms a point | kB a point | added memory in MB")
    for case in ("dip", "fringe", "indistinguishability"):
        for points in (100, 1000):
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
                seconds, megabytes = pool.submit(one_cost, case, points).result()
            each = f"{1000 * seconds / points:.1f} | {1000 * megabytes / points:.0f}"
            print(f"{case} | {points} | {each} | {megabytes:.0f}", flush=True)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["dips", "fringes", "costs"]
    if "dips" in parts:
        coverage(dips_of, DIPS, ["visibility", "centre", "width"])
    if "fringes" in parts:
        coverage(fringes_of, ["two-photon fringe"], ["visibility", "maximum"])
    if "costs" in parts:
        costs()
