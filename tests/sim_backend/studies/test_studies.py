import csv
from pathlib import Path

import numpy as np
import pytest

import labctl
from sim_backend.studies import runner, trials
from sim_backend.studies.runner import run_study
from sim_backend.studies.trials import Point, simulate

SWEEP = ("--shots", 50, 500, "--schedule", "standard", "optimal", "--states", 30, "--json")


@pytest.mark.slow
def test_the_numbers_are_the_same_on_one_core_on_two_and_on_a_cluster(cli):
    from distributed import LocalCluster

    alone = cli("sim", "study", "a", *SWEEP, "--workers", 1).json
    assert cli("sim", "study", "b", *SWEEP, "--workers", 2).json == alone
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        worker_dashboard_address="127.0.0.1:0",
        **local,
    ) as cluster:
        assert (
            cli("sim", "study", "c", *SWEEP, "--scheduler", cluster.scheduler_address).json == alone
        )
    with Path("a/study.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["fidelity"]) for row in rows] == [point["fidelity"] for point in alone]
    assert [row["kind"] for row in rows] == ["simulated"] * 6
    assert Path("a/study.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_study_keeps_its_finished_parts(monkeypatch):
    points, journal, computed = [Point(modes=3, photons=2, shots=100)], Path("done.jsonl"), []
    whole, compute = run_study(points, workers=1), runner.fidelities

    def counted(*part):
        computed.append(part[1])
        if len(computed) == 3:
            raise KeyboardInterrupt
        return compute(*part)

    monkeypatch.setattr(runner, "fidelities", counted)
    with pytest.raises(KeyboardInterrupt):
        run_study(points, journal, workers=1)
    journal.write_text(journal.read_text() + '\n["cut by a cra')
    assert run_study(points, journal, workers=1) == whole
    assert computed == [0, 25, 50, 50, 75]


@pytest.mark.slow
def test_a_study_sees_the_noise_that_a_run_sees():
    noise = {"theta_noise_rad": 0.1, "phi_noise_rad": 0.1}
    (found,) = run_study([Point(modes=3, photons=2, shots=2048, **noise)], workers=1)
    runs = [
        labctl.run(
            labctl.Experiment(modes=3, photons=2, shots=2048, state={"random": i}),
            "sim:noisy",
            seed=i,
        ).fidelity
        for i in range(20)
    ]
    assert abs(np.mean(runs) - found.fidelity) < 3 * np.hypot(found.error, np.std(runs) / 20**0.5)
    assert found.fidelity < 0.97


def test_every_schedule_gets_the_same_events_and_every_estimator_the_same_counts():
    def counts(**more):
        return simulate(Point(modes=5, photons=2, shots=100, **more), 3)[1].counts

    assert np.array_equal(counts(), counts(estimator="linear"))
    for name in ("compact", "optimal", "direct"):
        assert counts(schedule=name).sum() == pytest.approx(240 * 100, rel=0.002)


def test_the_papers_figures_are_drawn(cli, monkeypatch):
    monkeypatch.setattr(trials, "SYSTEMS", {(3, 2): 4, (5, 2): 2})
    monkeypatch.setattr(trials, "SHOTS", (64, 1888))
    monkeypatch.setattr(trials, "NOISE_RAD", (0.0, 0.1))
    done = cli("sim", "study", "--paper", "--workers", 1)
    assert "0.1, 0.1 once" in done.out and "(simulated)" in done.out
    assert {path.name for path in Path("study").glob("*.pdf")} == {"shots.pdf", "noise.pdf"}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--estimator", "best"], "no estimator"),
        (["--modes", 4], "prime"),
        (["--shots", 0], "greater than 0"),
        (["--paper", "--modes", 5], "fixes the sweep"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(cli, flags, said):
    done = cli("sim", "study", *flags)
    assert (done.status, said in done.err, Path("study").exists()) == (2, True, False)
