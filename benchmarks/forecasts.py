"""What `plan` promises, against the error that runs then have. Usage: forecasts.py [CASE...]

A case is SIZE[:BENCH[:SCHEDULE]], such as 3,2 or 5,3:merged:full. Each specimen gets its own state,
one plan, and RUNS runs of EVENTS events. CALIBRATIONS names a folder that keeps the calibrations.
The case "undoing" gives the factor on the events that undoing the input losses brings.
"""

import itertools
import math
import os
import sys
import tempfile
import time
from pathlib import Path

from labs import (
    SPECIMENS,
    VISIBILITY,
    Lab,
    analysed,
    counted_runs,
    experiment,
    rms,
    true_rho_hw,
)

# isort: split
import numpy as np

import labctl
from labctl.experiment import build_schedule
from labctl.physics.detection import Bucket
from labctl.reconstruct.forecast.expected import Forecast
from sim_backend.presets import lab, outside

SIZES = ("3,2", "5,3")
# The lab prepares a dot's photons in the mesh. On the last bench the state comes from outside.
BENCHES = ("each", "merged", "outside")
SCHEDULES = ("standard", "compact", "optimal", "full", "certify")
EVENTS = int(os.environ.get("EVENTS", 200_000))
RUNS = int(os.environ.get("RUNS", 4))


class KeptLab(Lab):
    """A specimen of that bench, calibrated with that many photons unless `folder` has it."""

    def __init__(self, folder, bench, modes, photons, specimen):
        self.db = Path(folder, f"{bench}-{modes}-{photons}-{specimen}.db")
        self.tables = lab("lab", 2 * modes, specimen, merged=bench == "merged")
        if bench == "outside":
            self.tables = outside("lab", 2 * modes, specimen)
        if not self.db.exists():
            labctl.calibrate(
                self.bench(), photons=photons, seed=specimen, db=self.db, progress=False
            )


def true_fidelity(photons, visibility):
    """The weight of the identical part: each photon that an order moves costs sqrt(visibility)."""
    orders = itertools.permutations(range(photons))
    moved = [sum(i != j for i, j in enumerate(order)) for order in orders]
    return sum(visibility ** (count / 2) for count in moved) / math.factorial(photons)


def on_specimen(folder, bench, modes, photons, schedule, specimen):
    """The plan, its seconds, and each run's rms error and rms bar."""
    is_outside = bench == "outside"
    kept, visibility = KeptLab(folder, bench, modes, photons, specimen), VISIBILITY
    wanted, unitary = experiment(
        modes, photons, None, specimen, is_outside, schedule=schedule, total_shots=EVENTS
    )
    fidelity = None
    if is_outside:
        # That source is perfect, which no calibration has measured.
        visibility, fidelity = 1.0, 1.0 if schedule == "certify" else None
    started = time.process_time()
    plan = labctl.plan(wanted, kept.bench(), fidelity=fidelity, db=kept.db, progress=False)
    seconds, errors, bars = time.process_time() - started, [], []
    for data in counted_runs(kept.program(wanted), RUNS, specimen):
        if schedule == "certify":
            result = analysed(data, target=wanted.target())
            errors.append(abs(result.state_fidelity - true_fidelity(photons, visibility)))
            bars.append(result.state_fidelity_std)
        else:
            result = analysed(data, whole_state=False)
            errors.append(rms(np.abs(result.rho_hw - true_rho_hw(unitary, photons, visibility))))
            bars.append(rms(np.abs(result.rho_hw_std)))
    return plan, seconds, errors, bars


def compare(folder, size, bench, schedule):
    modes, photons = map(int, size.split(","))
    found = [on_specimen(folder, bench, modes, photons, schedule, each) for each in SPECIMENS]
    plans, seconds, errors, bars = zip(*found, strict=True)
    precision, expected, floor = (
        rms([getattr(plan, key) for plan in plans])
        for key in ("precision", "expected_error", "precision_floor")
    )
    error, bar = rms(errors), rms(bars)
    # Runs on one specimen share its calibration, so only several specimens show all the scatter.
    squares = np.mean(np.square(errors), axis=1) if len(plans) > 1 else np.square(errors[0])
    doubt = squares.std(ddof=1) / len(squares) ** 0.5 / (2 * error**2)
    causes = [plan.floor_cause for plan in plans]
    print(
        f"{size} {bench:8}{schedule:9}{precision:9.4f}{expected:9.4f}{bar:8.4f}{error:8.4f}"
        f"{doubt:6.0%}{precision / bar:10.2f}{precision / error:10.2f}{expected / error:10.2f}"
        f"{np.mean(seconds):7.0f}{floor:8.4f} {max(causes, key=causes.count)}",
        flush=True,
    )


def event_factor(size, schedule, spread_db, seed):
    """As a plan reckons it, for a random state and inputs that differ by `spread_db` rms."""
    modes, photons = map(int, size.split(","))
    wanted = labctl.Experiment(
        modes=modes, photons=photons, shots=1, schedule=schedule, state={"random": seed}
    )
    passed = 10 ** (-spread_db * np.random.default_rng(seed).normal(size=modes) / 10)
    undone, plain = (
        Forecast(each, wanted.target(), (Bucket(), Bucket())).budget(1e7 * each.share / len(each))
        for each in (build_schedule(wanted, passed=passed), build_schedule(wanted))
    )
    return (undone.causes["shot_noise"] / plain.causes["shot_noise"]) ** 2


def undoing():
    for case in itertools.product(SIZES, SCHEDULES[:3], (0.5, 1.0)):
        factors = [event_factor(*case, seed) for seed in SPECIMENS]
        print(*case, f"dB: {np.mean(factors):.2f}, from {min(factors):.2f} to {max(factors):.2f}")


def plans(cases):
    print(f"{len(SPECIMENS)} specimens from {SPECIMENS[0]}, {RUNS} runs each of {EVENTS:,} events")
    ratios = "  prec/bar  prec/err  expd/err"
    print(f"{'':21}precision expected     bar   error    +-{ratios} plan s   floor")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        os.environ["LABCTL_STATE_DIR"] = scratch
        for case in cases:
            given = [[word] for word in case.split(":")]
            for each in itertools.product(*given, *(SIZES, BENCHES, SCHEDULES)[len(given) :]):
                compare(os.environ.get("CALIBRATIONS", scratch), *each)


if __name__ == "__main__":
    undoing() if sys.argv[1:] == ["undoing"] else plans(sys.argv[1:] or SIZES)
