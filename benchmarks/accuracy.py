"""How good the estimators, error bars, schedules and forecasts are, on the simulator.

uv run python benchmarks/accuracy.py [SECTION ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import unitary_group

import labctl
from labctl.physics import density, hw
from labctl.reconstruct import Options, reconstruct
from sim_backend.studies.runner import run_study
from sim_backend.studies.trials import Point, compiled, simulate

PUBLISHED = {"estimator": "parity-mle"}


def compare(title, methods, **common):
    """The mean infidelity of each method, and how many times lower it is than the first's."""
    outcomes = run_study([Point(**{"shots": 2000, **common, **method}) for method in methods])
    print(f"\n{title}, {outcomes[0].point.states} states")
    for found in outcomes:
        point, lost = found.point, 1 - found.fidelity
        name = f"{point.schedule}, {point.estimator}" + f", rank {point.rank}" * (
            point.rank != "free"
        )
        size = len(compiled(point.modes, point.photons, point.schedule)[0])
        gain = (1 - outcomes[0].fidelity) / lost
        print(f"  {name:34}{size:4} configurations  {lost:.5f} +- {found.error:.5f}  {gain:.2f}x")


def estimators():
    both, auto = [PUBLISHED, {}], {"estimator": "fock-mle", "rank": "auto"}
    small, fock = {"modes": 3, "photons": 2, "states": 1000}, {"estimator": "fock-mle"}
    compare("(3,2) pure", [*both, fock, auto], **small)
    compare("(3,2) mixed", [*both, fock], **small, white=0.2)
    compare("(5,3) mixed", both, modes=5, photons=3, states=4000, white=0.2)
    # 1 - (5/6)(2 w - w^2) = 0.95
    white = 1 - np.sqrt(0.94)
    compare("(3,2) of purity 0.95", [*both, fock, auto], **small, white=white)
    point = Point(**small, shots=2000, white=white)
    for options in (Options(rank="auto"), Options()):
        runs = (simulate(point, i) for i in range(200))
        found = [(s, reconstruct(data, "fock-mle", s, options)) for s, data in runs]
        bias = np.mean([result.purity - density.purity(s.rho_hw()) for s, result in found])
        pure = np.mean([result.rank == 1 for _, result in found])
        print(f"  rank {options.rank}: rank 1 in {pure:.0%}, purity of rho_HW off by {bias:+.4f}")


def covered(point, estimator, index):
    state, data = simulate(point, index)
    other = simulate(point, index + 10**6)[0]
    own, far = (reconstruct(data, estimator, t, Options(400, index)) for t in (state, other))
    truth, shares = state.rho_hw(), []
    for value, std, true in (
        (own.rho_hw, own.rho_hw_std, truth),
        (own.operators, own.operators_std, hw.operator_values(truth, point.photons)),
    ):
        miss, std = (
            np.ascontiguousarray(a).ravel().view(float) for a in (value.ravel() - true.ravel(), std)
        )
        shares.append(np.mean((np.abs(miss) <= 1.96 * std)[std > 1e-9]))
    for (low, high), true in (
        (own.purity_interval, density.purity(truth)),
        (far.fidelity_interval, density.fidelity(truth, other.rho_hw())),
        (own.fidelity_interval, 1.0),
    ):
        shares.append(low <= true <= high)
    return [*shares, bool(own.warnings)]


def coverage():
    print("\nCoverage of 95 % intervals in 200 runs of (3,2), 2000 shots")
    columns = ("entries", "<L>", "purity", "F, other", "F, own", "flagged")
    print(f"{'':26}" + "".join(f"{name:>10}" for name in columns))
    cases = [(name, w) for name in ("linear", "parity-mle", "fock-mle") for w in (0.2, 0.0)]
    with ProcessPoolExecutor() as pool:
        for estimator, white in cases:
            point = Point(modes=3, photons=2, shots=2000, white=white)
            found = np.mean(
                list(pool.map(partial(covered, point, estimator), range(200), chunksize=25)), 0
            )
            print(
                f"  {estimator:11} white {white:<6g}" + "".join(f"{share:10.1%}" for share in found)
            )


def full_fidelity(modes, white, events, index):
    shots = events / (2 * (modes**3 - modes))
    point = Point(modes=modes, photons=2, schedule="full", shots=shots, white=white)
    state, data = simulate(point, index)
    return reconstruct(data, None, state, Options()).fock_fidelity


def schedules():
    names = [PUBLISHED, {}, *({"schedule": name} for name in ("compact", "optimal", "direct"))]
    for modes, states in ((3, 2000), (5, 2000), (7, 2000)):
        compare(f"({modes},2) mixed", names, modes=modes, photons=2, states=states, white=0.2)
    print("\nThe full schedule: fidelity of the whole state")
    cases = [
        (3, 0.0, 10**5, 200),
        *((m, 0.2, 10**e, 200 // m**2) for m in (3, 5) for e in (5, 6, 7, 8)),
    ]
    with ProcessPoolExecutor() as pool:
        for modes, white, events, states in cases:
            found = list(pool.map(partial(full_fidelity, modes, white, events), range(states)))
            figure = f"{np.mean(found):.5f} +- {np.std(found, ddof=1) / np.sqrt(states):.5f}"
            print(f"  ({modes},2) white {white}, {events:>11,} events, {states} states: {figure}")


def forecasts():
    print("\nPlanned over found: duration, and precision against the true rms error of 30 runs")
    slow = '[chip]\ndriver = "sim-mesh"\nsettle_s = 0.5\n[detector]\ndriver = "sim-buckets"\n'
    lossy = "buckets = [{efficiency = 0.8}, {efficiency = 0.5}]\nsource.pulse_rate_hz = 1e4\n"
    Path("bench.toml").write_text(slow + lossy)
    for bench in ("sim:realistic", "sim:lab"):
        labctl.calibrate(bench, seed=0, progress=False)
    prepared = {"fock": [1, 1, 0], "unitary": unitary_group.rvs(3, random_state=1).tolist()}
    for bench, runs in (("bench.toml", 30), ("sim:realistic", 1), ("sim:lab", 1)):
        for name in ("standard", "compact", "optimal", "full"):
            for white in (0.2, 0.0)[: 1 + (runs > 1)]:
                state = {"random": 1, "white": white}
                table = {"preparation": prepared} if bench == "sim:lab" else {"state": state}
                wanted = labctl.Experiment(
                    modes=3, photons=2, total_shots=10**5, schedule=name, **table
                )
                plan = labctl.plan(wanted, bench)
                found = [labctl.run(wanted, bench, seed=i, progress=False) for i in range(runs)]
                errors = [r.rho_hw - r.target_rho_hw if runs > 1 else r.rho_hw_std for r in found]
                precision = plan.precision / np.sqrt(np.mean(np.abs(errors) ** 2))
                duration = plan.duration_s / labctl.load_run()["duration_s"]
                against = "" if runs > 1 else " (against its error bars)"
                print(
                    f"  {bench:14}{name:9}white {white:<4}{duration:6.2f}{precision:6.2f}{against}"
                )


if __name__ == "__main__":
    os.environ.pop("LABCTL_DB", None)
    for section in (estimators, coverage, schedules, forecasts):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
                section()
