import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BenchError
from labctl import Experiment, InputError
from labctl.api.jobs import run_task
from labctl.bench.bench import load_bench
from labctl.display.text.words import toml_lines
from labctl.status.holders import live_holders
from sim_backend.chip.instruments import SimulatedMeter
from sim_backend.detectors.buckets import SimulatedBuckets
from tests.support.builders import (
    AWKWARD,
    counts_of,
    experiment,
    experiment_file,
    haar,
    running,
    wait_for,
)
from tests.support.emulated import after_storing, assert_within_limits_and_safe, emulated
from tests.support.lab import photon_pair, pulls, true_rho_hw
from tests.support.shared import with_calibration

COMPACT = 'shots = 500\nschedule = "compact"'


def statuses():
    return [entry.status for entry in labctl.queued()]


def interrupt():
    raise KeyboardInterrupt


def test_experiments_of_different_sizes_are_timed_and_give_what_single_runs_would(cli):
    files = [experiment_file("a.toml", 5, top=COMPACT), experiment_file("b.toml", top=COMPACT)]
    outcome = cli("queue", *files, "--seed", 7)
    assert outcome.status == 0
    assert outcome.out.index("of bench time") < outcome.out.index("Entry 1 (a.toml): done")
    for entry, file, seed in zip(labctl.queued(), files, (7, 8), strict=True):
        assert entry.duration_s == pytest.approx(labctl.load_run(entry.run)["duration_s"], rel=0.01)
        labctl.run(file, seed=seed, db="alone.db")
        assert counts_of(entry.run) == counts_of(db="alone.db")
    assert [run.label for run in labctl.runs()] == ["a.toml", "b.toml"]
    assert "nothing is queued" in cli("queue").err


@pytest.mark.parametrize(
    "text",
    [
        "modes = 4\nphotons = 2\nshots = 9\n[state]\nrandom = 1",
        "modes = 3\nphotons = 2\nshots = 9",
        "modes =",
    ],
)
def test_one_bad_file_keeps_all_from_starting(text, cli):
    Path("bad.toml").write_text(text)
    outcome = cli("queue", experiment_file(), "bad.toml")
    assert outcome.status == 2 and "bad.toml" in outcome.err
    assert labctl.runs() == labctl.queued() == []


def test_a_failed_analysis_does_not_end_the_night(monkeypatch, cli):
    def analyze(number, _estimator, db, _progress):
        if number == 1:
            raise MemoryError
        return labctl.analyze(number, db=db)

    monkeypatch.setattr(run_task, "analyse_measured", analyze)
    outcome = cli("queue", *[experiment_file(top=COMPACT)] * 2)
    assert outcome.status == 1 and "counts are stored, but the analysis failed" in outcome.err
    assert statuses() == ["failed", "done"]
    assert labctl.analyze(1).fidelity > 0.9


def test_an_analysis_that_ended_the_process_comes_last(monkeypatch):
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(run_task, "analyse_measured", lambda *_, **__: interrupt())
        labctl.queue([experiment(shots=100)] * 2)
    ended = []
    labctl.queue(
        report=lambda entries: ended.extend(e.entry for e in entries if e.status == "done")
    )
    assert ended == [2, 1] and len(labctl.runs()) == 2


def test_the_same_command_resumes_and_the_files_may_have_changed(monkeypatch, cli):
    files = [experiment_file(name, top=COMPACT) for name in ("a.toml", "b.toml", "c.toml")]
    with monkeypatch.context() as patched:
        after_storing(patched, 17, interrupt)
        outcome = cli("queue", *files)
    assert outcome.status == 130
    assert "labctl queue" in outcome.err and "labctl resume" not in outcome.err
    assert statuses() == ["done", "measuring", "waiting"]
    with monkeypatch.context() as patched:
        after_storing(patched, 9, interrupt)
        assert cli("queue", *files).status == 130
    files[2].unlink()
    assert [entry["status"] for entry in cli("queue", "--json").json] == ["done"]
    assert [(run.status, run.completed) for run in labctl.runs()] == [("completed", 12)] * 3


def test_entries_can_wait_and_be_removed(cli):
    files = [experiment_file(f"{i}.toml", top=COMPACT) for i in range(3)]
    assert "starts them" in cli("queue", *files, "--later", "--bench", "sim:noisy").out
    assert [entry["entry"] for entry in cli("queue", "--remove", 2, "--json").json] == [1, 3]
    for numbers in ([1, 2], [10**30]):
        assert "no unfinished entry" in cli("queue", "--remove", *numbers).err
    assert [entry.run for entry in labctl.queue()] == [1, 2]
    assert labctl.load_run()["bench"]["name"] == "sim:noisy"
    labctl.queue(files, start=False)
    labctl.queue(files, "sim:slow", start=False)
    assert "choose with --bench" in cli("queue").err
    assert cli("queue", "--clear").status == 0
    assert statuses() == ["done"] * 2


def test_a_fault_of_the_bench_ends_the_queue_and_keeps_its_entries(monkeypatch):
    def broken(self, exposure):
        raise BenchError(AWKWARD)

    monkeypatch.setattr(SimulatedBuckets, "count", broken)
    with pytest.raises(BenchError):
        labctl.queue([experiment(shots=100)] * 2)
    assert [(e.status, e.remark) for e in labctl.queued()] == [
        ("measuring", AWKWARD),
        ("waiting", ""),
    ]


def test_a_working_queue_takes_more_and_is_told_apart_from_another_bench(cli):
    endless = experiment_file(top="shots = 50\npasses = 1000")
    with running("queue", endless, "--bench", "sim:slow") as process:
        wait_for(lambda: labctl.runs())
        assert "Another process" in cli("queue", endless, "--bench", "sim:slow").out
        assert statuses() == ["measuring", "waiting"]
        with labctl.connect("sim:ideal"):
            assert "choose with --bench" in cli("stop").err
            assert cli("stop", "--bench", "sim:slow").status == 0
        assert process.wait() == 130
    assert labctl.runs()[0].status == "interrupted"


def test_labctl_safe_between_two_runs_ends_the_queue_without_waiting(monkeypatch):
    def slow_analysis(number, _estimator, db, _progress):
        rescuer = threading.Thread(target=labctl.make_safe, args=["bench.toml"])
        rescuer.start()
        rescuer.join()
        return labctl.analyze(number, db=db)

    monkeypatch.setattr(run_task, "analyse_measured", slow_analysis)
    wanted = experiment(shots=200, schedule="compact")
    with emulated() as bench:
        with pytest.raises(labctl.Stopped, match="labctl safe"):
            labctl.queue([wanted] * 2, "bench.toml", check_drift=False)
        assert_within_limits_and_safe(bench)
        assert statuses() == ["done", "waiting"] and not live_holders()
        # The bench file states no rate, so the forecast rests on that run's.
        assert labctl.queued()[1].duration_s is None
        assert labctl.queue([wanted], "bench.toml", start=False)[-1].duration_s > 0


def prepared(seed, shots=5000):
    table = photon_pair(haar(3, seed))
    return Experiment(modes=3, photons=2, shots=shots, passes=4, shuffle=True, preparation=table)


@pytest.mark.slow
def test_a_steady_chip_keeps_its_calibration_and_a_changed_one_is_refreshed(calibrated):
    bench = load_bench(calibrated("sim:lab"))
    labctl.queue([prepared(1, 500)], bench, seed=1)
    assert len(labctl.calibrations()) == 1
    assert "the calibration is kept" in str(labctl.load_run()["log"])

    bench.devices["heaters.1"].specimen.offset_rad += np.random.default_rng(0).normal(0, 0.1, 30)
    labctl.queue([prepared(1)], bench, seed=1)
    assert [(c.method, c.active) for c in labctl.calibrations()] == [
        ("fit", False),
        ("drift", True),
    ]
    result = labctl.load_result()
    assert np.abs(pulls(result, true_rho_hw(haar(3, 1), 0.9))).max() < 3.5
    assert result.fit.good and result.rho_hw_std.real.max() < 0.004


@pytest.mark.slow
def test_a_laser_that_is_off_is_not_taken_for_a_steady_chip(monkeypatch):
    with_calibration("sim:realistic")
    noise = np.random.default_rng(0)
    monkeypatch.setattr(SimulatedMeter, "read_w", lambda _: noise.normal(0, 1e-9, 6))
    (entry,) = labctl.queue([experiment(shots=500)], "sim:realistic", seed=1)
    assert entry.status == "done" and [c.active for c in labctl.calibrations()] == [True, False]
    result = labctl.load_result()
    assert result.fidelity > 0.95
    assert sum("did not follow the calibration" in each for each in result.warnings) == 2


def test_a_bench_without_a_light_for_the_check_says_so(caplog):
    with emulated() as bench:
        del bench.tables["meters"]
        bench.write(Path("bench.toml"))
        labctl.queue([experiment(shots=200, schedule="compact")], "bench.toml")
    assert statuses() == ["done"] and "cannot check for drift" in caplog.text


@pytest.mark.slow
def test_five_runs_on_a_drifting_lab_are_covered_although_it_is_killed_twice():
    bench, files = "sim:lab-drifting", [Path(f"{i}.toml") for i in range(5)]
    assert labctl.calibrate(bench, seed=1).active
    for seed, file in enumerate(files):
        tables = prepared(seed).model_dump(mode="json", exclude_none=True)
        file.write_text("\n".join(toml_lines(tables)))

    def has_stored(process, count):
        assert process.poll() is None, process.stderr.read()
        return sum(run.completed for run in labctl.runs()) >= count

    for count in (250, 640):
        with running("queue", *files, "--bench", bench, "--seed", 1) as process:
            wait_for(partial(has_stored, process, count), seconds=600)
    assert "done" in statuses() and "waiting" in statuses()
    labctl.queue()
    assert statuses() == ["done"] * 5
    assert [(run.status, run.completed) for run in labctl.runs()] == [("completed", 192)] * 5
    results = [labctl.load_result(entry.run) for entry in labctl.queued()]
    found = [pulls(each, true_rho_hw(haar(3, i), 0.9)) for i, each in enumerate(results)]
    assert np.abs(found).max() < 3.5 and np.mean(np.abs(found) < 1.96) > 0.85
    assert max(each.rho_hw_std.real.max() for each in results) < 0.015
    assert "had drifted" in " ".join(results[-1].notes)


def test_too_many_at_once_are_refused():
    with pytest.raises(InputError, match="at most 200"):
        labctl.queue(["e.toml"] * 201)
