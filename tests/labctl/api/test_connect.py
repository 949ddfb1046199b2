import threading
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers import BenchError, ConfigError
from tests.support.builders import experiment, haar, permanent, wait_for
from tests.support.emulated import assert_within_limits_and_safe, emulated, source_of
from tests.support.own_bench import install, own_bench
from tests.support.own_drivers import volts
from tests.support.shared import with_calibration


def test_two_photons_through_a_unitary_follow_the_permanents():
    unitary = haar(6, 1)
    with labctl.connect("sim:ideal", seed=1) as bench:
        assert bench.modes == 6
        bench.apply(unitary)
        counts, again = bench.count(events=100_000), bench.count(0.01)
    in_b = np.zeros(3)
    for a in range(6):
        for b in range(a, 6):
            chance = abs(permanent(unitary[np.ix_([a, b], [0, 1])])) ** 2 / (1 + (a == b))
            in_b[(a >= 3) + (b >= 3)] += chance
    found = np.array([counts.histogram[2 - n, n] for n in range(3)]) / 100_000
    assert found == pytest.approx(in_b, abs=0.006)
    assert again.seconds == 0.01
    assert not Path("labctl.db").exists()


@pytest.mark.slow
def test_with_a_detector_on_each_output_the_light_reaches_the_outputs_asked_for():
    with labctl.connect(with_calibration("sim:lab"), seed=1) as bench:
        setting = bench.apply(np.eye(6)[:, [4, 2, 0, 1, 3, 5]])
        patterns = bench.count(events=2000).patterns
    assert setting.error < 0.15
    assert patterns[1 << 4 | 1 << 2] > 0.9 * 2000


@pytest.mark.parametrize(
    "call",
    [
        lambda bench: bench.count(1),
        lambda bench: bench.apply(np.eye(7)),
        lambda bench: bench.apply("swap"),
        lambda bench: bench.apply([[1, 1], [0, 1]]),
        lambda bench: bench.apply([[np.nan]]),
        lambda bench: (bench.apply(np.eye(2)), bench.count()),
        lambda bench: (bench.apply(np.eye(2)), bench.count(-1)),
        lambda bench: (bench.close(), bench.apply(np.eye(2))),
    ],
)
def test_a_wrong_call_is_bad_input(call):
    with labctl.connect("sim:ideal") as bench, pytest.raises((labctl.InputError, ConfigError)):
        call(bench)


def test_a_fault_is_retried_with_the_unitary_and_another_thread_stops_a_long_count():
    with (
        emulated(experiment(2, 1), real_time=True) as emulators,
        labctl.connect("bench.toml", photons=1) as bench,
    ):
        with pytest.raises(BenchError, match="is held by process"):
            labctl.connect("bench.toml", photons=1)
        bench.apply(np.eye(4)[::-1])
        emulators.servers["heaters"].faults.inject("trip")
        counts = bench.count(events=1000)
        assert counts.histogram[0, 1] > 0.98 * counts.accepted(1)
        edges = emulators.servers["detector"].emulator.edges
        edges[:] = 0
        threading.Thread(target=lambda: (wait_for(edges.any), bench.stop())).start()
        with pytest.raises(labctl.Stopped):
            bench.count(600)
        wait_for(lambda: not source_of(emulators).measured().any())
        with pytest.raises(labctl.Stopped):
            bench.apply(np.eye(4))
        bench.close()
        assert_within_limits_and_safe(emulators)


def test_a_stop_zeroes_the_heaters_during_a_blocking_count_whose_result_is_dropped(monkeypatch):
    install(monkeypatch)
    zero_while_counting = []

    def stop():
        wait_for(Path("counting").exists)
        bench.stop()
        wait_for(lambda: not volts().any())
        zero_while_counting.append(True)

    def sleep_until_zero(_):
        wait_for(lambda: zero_while_counting, seconds=30)

    monkeypatch.setattr("tests.support.own_drivers.sleep_holding_the_interpreter", sleep_until_zero)
    with labctl.connect(own_bench(waits="until zero"), photons=1) as bench:
        bench.apply([[0, 1], [1, 0]])
        threading.Thread(target=stop).start()
        with pytest.raises(labctl.Stopped):
            bench.count(600)
    assert zero_while_counting
