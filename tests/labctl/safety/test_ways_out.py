"""The short version of benchmarks/stops.py, and the ways out that need no second process."""

import logging
import os
import signal
import threading

import pytest

import labctl
from sim_backend.detectors.buckets import SimulatedBuckets
from tests.support.builders import experiment, posix_only, wait_for
from tests.support.stopping import WAYS, Stops, repeatable_bench

# Every other signal ends the process as SIGKILL does.
SHORT = (
    [
        ["SIGHUP", "SIGQUIT", "thread SIGTERM", "frozen", "killed group"],
        ["daemon thread", "thread SIGINT", "paused terminal", "labctl safe", "killed tree"],
    ]
    if os.name == "posix"
    else [WAYS[::2], WAYS[1::2]]
)


@pytest.mark.parametrize("ways", SHORT, ids=", ".join)
@pytest.mark.slow
def test_each_way_out_ends_at_zero_in_time_and_the_run_resumes_to_the_same_counts(ways):
    with repeatable_bench() as bench:
        stops = Stops(bench, seed=0)
        for way in ways:
            stop = stops.stop(way)
            assert stop.to_zero_s <= stop.allowed_s, way
            run = labctl.runs()[-1]
            if way in ("SIGHUP", "SIGQUIT", "Ctrl-Break", "console close", "labctl safe"):
                assert run.status == "interrupted", way
            elif way.startswith(("frozen", "killed", "hard")):
                assert run.status == "crashed", way
                assert "the guardian ramped the heaters to zero" in run.reason
        stops.finish()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_is_lost_in_a_del_still_stops_the_run(monkeypatch):
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    count = SimulatedBuckets.count

    def count_and_collect(self, exposure):
        if exposure.seed[-1] == 3:
            Garbage()
        return count(self, exposure)

    monkeypatch.setattr(SimulatedBuckets, "count", count_and_collect)
    with pytest.raises(KeyboardInterrupt):
        labctl.run(experiment(2, 1, shots=100))
    assert [(run.status, run.completed) for run in labctl.runs()] == [("interrupted", 3)]


@posix_only
def test_under_nohup_a_closed_terminal_does_not_stop_the_run(monkeypatch):
    count = SimulatedBuckets.count
    monkeypatch.setattr(
        SimulatedBuckets,
        "count",
        lambda *given: signal.raise_signal(signal.SIGHUP) or count(*given),
    )
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        labctl.run(experiment(2, 1, shots=100))
    finally:
        signal.signal(signal.SIGHUP, before)
    assert labctl.runs()[0].status == "completed"


def test_the_scripts_own_handlers_come_back_even_if_another_thread_closes():
    calls = []
    before = signal.signal(signal.SIGTERM, lambda *_: calls.append("mine"))
    try:
        bench = labctl.connect("sim:ideal")
        closing = threading.Thread(target=bench.close)
        closing.start()
        closing.join()
        signal.raise_signal(signal.SIGTERM)
        wait_for(lambda: calls, seconds=10)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert calls == ["mine"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_log_handler_that_blocks_holds_up_no_exposure_and_loses_no_warning(monkeypatch):
    class Paused(logging.Handler):
        def emit(self, record):
            resumed.wait(60)
            shown.append((record.getMessage(), labctl.runs()[0].completed))

    def warn_and_count(self, exposure):
        if exposure.seed[-1] == 0:
            logging.getLogger("a.labs.own.driver").warning("too warm")
        if exposure.seed[-1] == 11:
            resumed.set()
        return count(self, exposure)

    resumed, shown, handler, count = threading.Event(), [], Paused(), SimulatedBuckets.count
    monkeypatch.setattr(SimulatedBuckets, "count", warn_and_count)
    monkeypatch.setattr(logging.root, "handlers", [handler])
    labctl.run(experiment(2, 1, shots=100))
    ((message, stored),) = shown
    assert (message, stored >= 11) == ("too warm", True)
