import os
import signal
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

import labctl
from drivers import BenchError, SerialLink
from labctl.store.runs import RunStore
from labctl.store.sqlite import busy
from sim_backend.emulators.server import KINDS
from tests.support.builders import experiment, experiment_file, posix_only, spawn, wait_for
from tests.support.emulated import (
    after_storing,
    assert_within_limits_and_safe,
    emulated,
    log_of_last_run,
    rewrite,
)
from tests.support.virtual_time import virtual_time

SMALL = experiment(2, 1, seed=1, shots=2000)


def stored():
    return sum(run.completed for run in labctl.runs())


@pytest.mark.slow
def test_a_whole_run_through_the_real_qontrol_and_tdc1_drivers():
    wanted = experiment(shots=2000)
    with emulated(wanted, timed=True, pty=os.name == "posix") as bench:
        result = labctl.run(wanted, "bench.toml")
        assert_within_limits_and_safe(bench)
        assert bench.servers["heaters"].emulator.largest_step_v <= 4.001
        assert bench.servers["heaters"].emulator.unseen_frames == 0
    assert result.kind == "simulated"
    assert result.fidelity > 0.97


@pytest.mark.parametrize("heaters", ["qontrol", "xpow"])
@pytest.mark.slow
def test_under_every_fault_no_limit_is_passed_and_no_false_count_stored(heaters, monkeypatch):
    wanted = experiment(2, 1, seed=1, shots=2000, passes=2)
    with emulated(wanted, heaters=heaters, timeout_s=0.4) as bench:
        plan = [(name, kind) for name in ("heaters", "detector") for kind in KINDS]
        add = RunStore.add

        def add_then_break(self, run, measurement):
            add(self, run, measurement)
            if plan:
                name, kind = plan.pop()
                bench.servers[name].faults.inject(kind, b"counts?" if name == "detector" else b"")

        monkeypatch.setattr(RunStore, "add", add_then_break)
        result = labctl.run(wanted, "bench.toml")
        assert_within_limits_and_safe(bench)
        for name in ("heaters", "detector"):
            assert set(bench.servers[name].faults.happened) == set(KINDS)
    assert result.fidelity > 0.99
    assert not result.warnings
    assert "reconnecting" in log_of_last_run()


@pytest.mark.slow
def test_a_trip_during_an_exposure_has_it_retaken(monkeypatch):
    with emulated(SMALL) as bench:
        faults = bench.servers["heaters"].faults
        after_storing(monkeypatch, 3, lambda: faults.inject("trip", b"ID0?"))
        assert labctl.run(SMALL, "bench.toml").fidelity > 0.99
    assert "over-current" in log_of_last_run()


@pytest.mark.slow
def test_a_port_that_goes_silent_stops_the_run_and_reports_the_unsafe_state(cli, monkeypatch):
    with emulated(SMALL, timeout_s=0.2) as bench:
        rewrite(bench, guardian=True)
        faults = bench.servers["heaters"].faults
        with monkeypatch.context() as patch:
            after_storing(patch, 2, lambda: faults.rates.update(missing=1))
            done = cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml")
        assert done.status == 1
        assert "gave up after 9 tries" in done.err
        assert "SAFE STATE IS NOT CONFIRMED" in done.err
        assert [(run.status, run.completed) for run in labctl.runs()] == [("failed", 2)]
        faults.rates.clear()
        assert cli("resume", "last", "--json").json["fidelity"] > 0.99
        assert_within_limits_and_safe(bench)


@pytest.mark.slow
def test_a_source_darkened_in_mid_exposure_is_waited_for(monkeypatch):
    with emulated(SMALL) as bench:
        detector, words = bench.servers["detector"], bench.servers["detector"].emulator._words
        pieces = iter(range(10**6))

        def flickering(start, end):
            piece = next(pieces)
            bench.table.source_on = not 10 <= piece < 20
            if piece == 12:
                detector.faults.inject("disconnect")
            return words(start, end)

        monkeypatch.setattr(detector.emulator, "_words", flickering)
        assert labctl.run(SMALL, "bench.toml").fidelity > 0.99
    assert "during the exposure" in log_of_last_run()
    assert "the source is dark" in log_of_last_run()
    assert stored() == 12


def test_a_source_that_stays_dark_stops_the_run_cleanly(monkeypatch):
    with emulated(SMALL) as bench:
        bench.tables["acquisition"]["recover_s"] = 0.5
        bench.write(Path("bench.toml"))
        after_storing(monkeypatch, 4, lambda: setattr(bench.table, "source_on", False))
        with pytest.raises(BenchError, match="no recovery"):
            labctl.run(SMALL, "bench.toml")
        assert_within_limits_and_safe(bench)
    assert stored() == 4


@pytest.mark.slow
def test_a_database_locked_for_too_long_stops_the_run_with_heaters_safe(cli, monkeypatch):
    monkeypatch.setattr(busy, "BUSY_TIMEOUT_S", 0.2)
    with emulated(SMALL) as bench, closing(sqlite3.connect("labctl.db")) as other:
        with monkeypatch.context() as patch:
            after_storing(patch, 3, lambda: other.execute("BEGIN IMMEDIATE"))
            done = cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml")
        assert (done.status, stored()) == (1, 3)
        assert "database is locked" in done.err
        assert_within_limits_and_safe(bench)
        other.rollback()
        assert labctl.resume().fidelity > 0.99


def test_ctrl_c_in_the_middle_of_an_exchange_leaves_the_heaters_safe(monkeypatch):
    with emulated(SMALL) as bench:
        read = SerialLink.read_line

        def interrupted(self):
            monkeypatch.setattr(SerialLink, "read_line", read)
            raise KeyboardInterrupt

        after_storing(
            monkeypatch, 2, lambda: monkeypatch.setattr(SerialLink, "read_line", interrupted)
        )
        with pytest.raises(KeyboardInterrupt):
            labctl.run(SMALL, "bench.toml")
        assert_within_limits_and_safe(bench)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [({"max_voltage_v": 2.0}, "cannot reach 2 pi"), ({"max_total_power_mw": 20.0}, "in all")],
)
def test_the_whole_schedule_is_checked_before_a_heater_moves(cli, limit, cause):
    with emulated(SMALL) as bench:
        bench.tables["chip"]["limits"].update(limit)
        done = cli("run", experiment_file("e.toml", 2, 1), "--bench", bench.write(Path("b.toml")))
        assert done.status == 2
        assert cause in done.err
        assert bench.servers["heaters"].emulator.writes == 0
    assert not labctl.runs()


@pytest.mark.slow
def test_a_changed_calibration_is_refused_on_resume_unless_told(cli, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    with emulated(SMALL):
        with monkeypatch.context() as patch:
            after_storing(patch, 2, interrupt)
            assert (
                cli("run", experiment_file("e.toml", 2, 1), "--bench", "bench.toml").status == 130
            )
        labctl.import_calibration("heaters.csv", "bench.toml")
        refused = cli("resume", "last")
        assert (refused.status, stored()) == (2, 2)
        assert "calibration was" in refused.err
        assert "changed bench" in cli("resume", 1, "--allow-changes", "--json").json["warnings"][0]


@pytest.mark.slow
def test_check_explains_each_problem_and_moves_no_heater(cli):
    with emulated() as bench:
        assert cli("check", "--bench", "bench.toml", "--json").json["ok"]
        bench.table.source_on = False
        bench.servers["meter0"].faults.rates["disconnect"] = 1
        done = cli("check", "--bench", "bench.toml")
        assert bench.servers["heaters"].emulator.writes == 0
    assert done.status == 1
    assert "The source is dark" in done.out
    assert "PROBLEM meters.1" in done.out


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_signals_and_crashes_of_a_real_process(cli, name):
    path = experiment_file("e.toml", 2, 1, top="shots = 2000\npasses = 4")
    with (
        emulated(SMALL, real_time=True) as bench,
        spawn("run", path, "--bench", "bench.toml") as child,
    ):
        wait_for(lambda: stored() >= 1)
        second = cli("run", path, "--bench", "bench.toml", "--db", "labctl.db")
        assert second.status == 1
        assert f"held by process {child.pid}" in second.err
        child.send_signal(getattr(signal, name))
        again = threading.Timer(0.01, child.send_signal, [getattr(signal, name)])
        again.start()
        child.communicate()
        again.join()
        if name == "SIGKILL":
            wait_for(lambda: "guardian ramped the heaters to zero" in labctl.runs()[0].reason)
            assert labctl.runs()[0].status == "crashed"
        else:
            assert (child.returncode, labctl.runs()[0].status) == (130, "interrupted")
        assert_within_limits_and_safe(bench)
        with virtual_time(bench):
            assert labctl.resume().fidelity > 0.99
    assert stored() == 48


def test_an_instrument_that_is_swapped_during_a_reconnection_stops_the_run(monkeypatch):
    with emulated(SMALL) as bench:
        server, about = bench.servers["heaters"], bench.servers["heaters"].emulator._about

        def swap():
            server.emulator._about = lambda *asked: [
                s.replace("0001", "0BAD") for s in about(*asked)
            ]
            server.faults.inject("disconnect")

        after_storing(monkeypatch, 2, swap)
        with pytest.raises(BenchError, match=r"heaters.1 was .*0001.* and is now .*0BAD"):
            labctl.run(SMALL, rewrite(bench, retries=1))
        assert_within_limits_and_safe(bench)
    assert stored() == 2
