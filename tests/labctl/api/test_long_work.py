"""Long analyses, forecasts and searches show their stage, and a stop does not wait for them."""

import inspect
import io
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import labctl
from labctl.experiment import build_schedule
from labctl.progress import cached_search, has_abandoned_work, interruptibly, no_progress
from labctl.schedules import optimal
from labctl.schedules.certify import schedule as certifying
from labctl.status.holders import live_holders
from tests.support.builders import experiment, experiment_file, posix_only, running, wait_for
from tests.support.emulated import assert_within_limits_and_safe, emulated
from tests.support.slow_analysis import STAGE, computing_process, slowed

SMALL = {"modes": 2, "photons": 1}


@pytest.fixture
def _slow(monkeypatch):
    with slowed(monkeypatch):
        yield


def ended_by(stop, slow, *arguments):
    """What a command says if `stop(process)` comes during the `slow` work, which never ends."""
    Path(f"slow-{slow}").touch()
    with running(*arguments, "--json") as process:
        computing_process()
        stop(process)
        out, err = process.communicate(timeout=120)
    Path(f"slow-{slow}").unlink()
    assert process.returncode == 130 and not out
    assert err.startswith("interrupted") and "Traceback" not in err and STAGE not in err
    return err


def ctrl_c(process):
    process.send_signal(signal.SIGINT)


def test_the_waiting_thread_hears_the_stage_and_abandons_the_work():
    let_go, ended = threading.Event(), []

    def compute(progress):
        progress("first", 1, 2)
        let_go.wait()
        progress("second", 2, 2)
        ended.append(True)

    def stop_at_first(*step):
        if step == ("first", 1, 2):
            raise labctl.Stopped

    try:
        with pytest.raises(labctl.Stopped):
            interruptibly(compute, stop_at_first)
        assert has_abandoned_work()
    finally:
        let_go.set()
    wait_for(lambda: not has_abandoned_work())
    assert not ended


def test_a_result_and_an_error_reach_the_waiting_thread():
    assert interruptibly(lambda _: 7, no_progress) == 7
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda _: 1 / 0, no_progress)


def test_a_search_is_cached_whoever_follows_it_unless_it_was_ended():
    searched = []

    @cached_search(2)
    def search(size, *, progress):
        progress("searching", 0, 0)
        searched.append(size)
        return size

    with pytest.raises(ZeroDivisionError):
        search(3, progress=lambda *_: 1 / 0)
    assert [search(3, progress=lambda *_: None) for _ in range(2)] == [3, 3] and searched == [3]


@pytest.mark.parametrize("schedule", ["optimal", "certify"])
def test_a_search_reports_its_steps_and_can_be_ended(schedule, monkeypatch):
    for module, name in ((optimal, "_best_design"), (certifying, "_settings_for")):
        monkeypatch.setattr(module, name, inspect.unwrap(getattr(module, name)))

    def stop_on_the_way(stage, done, total):
        if stage.startswith("searching") and 0 < done < total:
            raise labctl.Stopped

    with pytest.raises(labctl.Stopped):
        build_schedule(experiment(shots=100, schedule=schedule), progress=stop_on_the_way)


@pytest.mark.usefixtures("_slow")
@pytest.mark.parametrize(
    ("slow", "work", "title"),
    [
        ("analysis", lambda: labctl.analyze(1), "analysing"),
        (
            "analysis",
            lambda: labctl.run(experiment(**SMALL, precision=0.1)),
            "simulated: analysing",
        ),
        ("analysis", lambda: labctl.queue([experiment(**SMALL, shots=50)]), "entry 1, analysing"),
        ("forecast", lambda: labctl.plan(experiment(**SMALL, shots=50)), "standard schedule"),
        ("forecast", lambda: labctl.run(experiment(**SMALL, precision=0.1)), "forecasting"),
    ],
)
def test_a_terminal_shows_the_stage(slow, work, title, monkeypatch):
    labctl.run(experiment(**SMALL, shots=50))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := io.StringIO())
    Path(f"slow-{slow}").touch()
    with ThreadPoolExecutor() as pool:
        done = pool.submit(work)
        try:
            wait_for(lambda: re.search(f"{title}: {STAGE}.* 3/8", terminal.getvalue()))
        finally:
            Path(f"slow-{slow}").unlink()
        done.result()


def test_nothing_is_drawn_without_progress(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    labctl.run(experiment(**SMALL, precision=0.1), progress=False)
    labctl.analyze(progress=False)
    assert capsys.readouterr() == ("", "")


@posix_only
@pytest.mark.usefixtures("_slow")
def test_ctrl_c_in_an_analysis_keeps_the_counts_and_stores_nothing_else():
    said = ended_by(ctrl_c, "analysis", "run", experiment_file(**SMALL), "--estimator", "linear")
    assert "Continue with: labctl analyze 1 --estimator linear" in said
    assert "is not stored" in ended_by(ctrl_c, "analysis", "analyze", 1)
    assert "labctl analyze 1" in ended_by(ctrl_c, "analysis", "report", 1)
    stored = labctl.load_run()
    assert (stored["status"], stored["analyses"]) == ("completed", [])
    assert not Path("run-1.html").exists()


@posix_only
@pytest.mark.usefixtures("_slow")
def test_ctrl_c_in_a_forecast_leaves_no_run():
    file = experiment_file(**SMALL, top="precision = 0.1")
    assert "Nothing was measured" in ended_by(ctrl_c, "forecast", "run", file)
    assert not Path("labctl.db").exists()


@pytest.mark.usefixtures("_slow")
@pytest.mark.parametrize(
    "stop",
    [
        pytest.param(lambda process: process.terminate(), marks=posix_only, id="SIGTERM"),
        pytest.param(lambda _: labctl.stop(), id="stop"),
    ],
)
def test_a_stop_ends_the_interim_analysis_of_a_run_to_a_precision(stop):
    file = experiment_file(**SMALL, top="precision = 0.1")
    with emulated(experiment(**SMALL, shots=50), real_time=True) as bench:
        assert "labctl resume 1" in ended_by(stop, "analysis", "run", file, "--bench", "bench.toml")
        assert_within_limits_and_safe(bench)
        (run,) = labctl.runs()
        assert run.status == "interrupted" and run.completed == run.total
        assert labctl.resume(1).precision <= 0.1


@pytest.mark.usefixtures("_slow")
def test_a_stop_ends_a_queues_check_and_its_analysis_and_the_queue_goes_on_later():
    labctl.queue([experiment(**SMALL, precision=0.1)], start=False)
    assert "labctl queue" in ended_by(lambda _: labctl.stop(), "forecast", "queue")
    labctl.unqueue()
    said = ended_by(lambda _: labctl.stop(), "analysis", "queue", experiment_file(**SMALL))
    assert "Continue with: labctl queue" in said and not live_holders()
    assert labctl.queued()[-1].status == "analysing" and labctl.load_run()["analyses"] == []
    assert [entry.status for entry in labctl.queue()] == ["done"] and len(labctl.runs()) == 1
