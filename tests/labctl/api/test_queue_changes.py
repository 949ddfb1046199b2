"""A queue while its bench file, its database or its calibration changes."""

import re
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BenchError, LimitError
from labctl.api.jobs import drift_watch, queue_work, run_task, task
from labctl.bench.bench import load_bench
from labctl.errors import StoreError
from labctl.safety import windows
from labctl.status.holders import live_holders
from labctl.store.runs import RunStore
from labctl.store.sqlite import busy
from tests.support.builders import (
    counts_of,
    experiment,
    experiment_file,
    haar,
    source_bench,
    wait_for,
    write,
)
from tests.support.emulated import (
    after_storing,
    emulated,
    log_of_last_run,
    rewrite,
    serving,
    source_of,
)
from tests.support.lab import photon_pair

SMALL = experiment(2, 1, seed=1, shots=200, schedule="compact")
COMPACT = 'shots = 200\nschedule = "compact"'
PREPARED = labctl.Experiment(
    modes=3, photons=2, shots=300, schedule="compact", preparation=photon_pair(haar(3, 1))
)


def statuses():
    return [entry.status for entry in labctl.queued()]


def interrupt(*_):
    raise KeyboardInterrupt


def before(monkeypatch, name, action, call=1):
    """Do `action` once, before that call of one of the queue's functions."""
    function, calls = getattr(run_task, name), []

    def watched(*given, **named):
        calls.append(given)
        if len(calls) == call:
            action()
        return function(*given, **named)

    monkeypatch.setattr(run_task, name, watched)


@pytest.fixture
def bench():
    with emulated(SMALL) as made:
        yield made


@pytest.mark.parametrize("when", [("analyse_measured", 1), ("new_program", 2)], ids=str)
def test_a_limit_that_is_lowered_during_a_queue_holds_for_the_next_entry(bench, when, monkeypatch):
    source = source_of(bench)

    def lower():
        assert source.highest[0].max() > 3
        rewrite(bench, limits={"max_voltage_v": 3.0})
        source.highest[:] = 0

    before(monkeypatch, when[0], lower, when[1])
    labctl.queue([SMALL] * 2, "bench.toml", check_drift=False)
    assert statuses() == ["done", "failed"] and "reach" in labctl.queued()[1].remark
    assert source.highest[0].max() <= 3


def test_a_queue_takes_the_locks_of_the_instruments_that_the_file_names_now(bench, monkeypatch):
    first = write("first.toml", Path("bench.toml").read_text())
    found = []

    def look():
        found.append([each.message for each in labctl.check(first, photons=1) if not each.ok])
        with pytest.raises(BenchError, match="labctl queue"):
            labctl.check("copy.toml", photons=1)

    with serving(SMALL) as other:
        before(monkeypatch, "analyse_measured", lambda: rewrite(other))
        before(monkeypatch, "new_program", look, call=2)
        other.write(Path("copy.toml"))
        labctl.queue([SMALL] * 2, "bench.toml", check_drift=False)
        assert source_of(other).highest.any()
    assert statuses() == ["done"] * 2 and found == [[]]


def test_a_broken_bench_file_ends_the_queue_and_fails_no_entry(monkeypatch):
    monkeypatch.setattr(task, "_SAVING_S", 0.0)
    file = source_bench()
    before(monkeypatch, "analyse_measured", lambda: write(file, "[chip"))
    with pytest.raises(labctl.InputError, match="not valid TOML"):
        labctl.queue([SMALL] * 3, file)
    assert statuses() == ["done", "waiting", "waiting"]


def test_a_run_on_a_changed_bench_gets_advice_that_works(monkeypatch, cli):
    file = source_bench(transmission=0.5)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        after_storing(patched, 1, interrupt)
        labctl.queue([SMALL], file)
    source_bench(transmission=0.4)
    (entry,) = labctl.queue()
    assert entry.status == "failed" and "`labctl resume 1 --allow-changes`" in entry.remark
    assert cli("resume", 1, "--allow-changes").status == 0


@pytest.mark.parametrize("during", ["the run", "the analysis", "a stop"])
def test_a_locked_database_is_waited_out_with_the_heaters_at_rest(bench, during, monkeypatch):
    monkeypatch.setattr(busy, "BUSY_TIMEOUT_S", 0.0)
    monkeypatch.setattr(queue_work, "_USUAL_LOCK_S", 0.0)
    is_locked = threading.Event()

    def lock_until_the_queue_rests():
        with closing(sqlite3.connect("labctl.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            is_locked.set()
            wait_for(lambda: any(holder.waits_for_database for holder in live_holders()), 20)
            wait_for(lambda: not source_of(bench).measured().any(), 20)
            if during == "a stop":
                assert labctl.stop().heaters == "measured zero"

    with ThreadPoolExecutor() as pool:
        locks = []

        def lock():
            locks.append(pool.submit(lock_until_the_queue_rests))
            is_locked.wait()

        if during == "the analysis":
            before(monkeypatch, "analyse_measured", lock)
        else:
            after_storing(monkeypatch, 1, lock)
        with pytest.raises(labctl.Stopped) if during == "a stop" else nullcontext():
            labctl.queue([SMALL], "bench.toml", check_drift=False)
        locks[0].result()
    if during != "a stop":
        assert statuses() == ["done"] and labctl.load_result().fidelity > 0.9


def test_an_analysis_that_cannot_be_stored_is_not_done(monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(RunStore, "add_analysis", full)
    (entry,) = labctl.queue([SMALL])
    assert entry.status == "failed" and "`labctl analyze 1`" in entry.remark


def test_the_pc_is_kept_awake_during_an_analysis_too(monkeypatch):
    states, seen = [], []
    monkeypatch.setattr(windows, "_set_execution_state", states.append)
    before(monkeypatch, "analyse_measured", lambda: seen.extend(states), call=2)
    labctl.queue([SMALL] * 2)
    assert seen == [0x80000001] and wait_for(lambda: states[1:]) == [0x80000000]


def test_the_same_command_adds_only_what_has_changed(monkeypatch, cli):
    files = [experiment_file(name, top=COMPACT) for name in ("a.toml", "b.toml")]

    def crashing_after(rows, *more):
        with monkeypatch.context() as patched:
            after_storing(patched, rows, interrupt)
            outcome = cli("queue", *files, *more)
        assert outcome.status == 130
        return outcome.err

    crashing_after(14, "--seed", 1)
    experiment_file("a.toml", top=COMPACT, state="random = 2")
    assert "a.toml differs in its contents" in crashing_after(1)
    assert "differs" not in crashing_after(1)
    assert [entry.label for entry in labctl.queued()] == ["a.toml", "b.toml", "a.toml"]

    assert "b.toml differs in its seed" in cli("queue", *files, "--seed", 5).err
    assert statuses() == ["done"] * 5
    labctl.run("b.toml", seed=6, db="alone.db")
    assert counts_of(5) == counts_of(db="alone.db")


@pytest.mark.slow
def test_drift_is_judged_by_the_runs_own_calibration_and_a_refused_check_fails_nothing(
    calibrated, monkeypatch
):
    bench = load_bench(calibrated("sim:lab"))
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(drift_watch.DriftWatch, "after_run", interrupt)
        labctl.queue([PREPARED], bench, seed=1)
    bench.devices["heaters.1"].specimen.offset_rad += np.random.default_rng(0).normal(0, 0.1, 30)
    assert labctl.calibrate(bench, drift=True, light="photons", seed=1).active
    labctl.queue([], bench)
    found = re.search(r"after the run, the chip had drifted by (\S+)", log_of_last_run())
    assert found and float(found[1]) == pytest.approx(0.1, rel=0.4)

    def refused(*_):
        raise LimitError("past max_total_power_mw")

    monkeypatch.setattr(drift_watch, "check_drift", refused)
    (entry,) = labctl.queue([PREPARED], bench, seed=1)
    assert entry.status == "done"
    assert sum("could not be checked for drift" in w for w in labctl.load_result().warnings) == 2
