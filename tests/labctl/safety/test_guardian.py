import os
import signal
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

import labctl
from drivers import BenchError
from labctl.safety import windows
from labctl.safety.guardian import watch
from labctl.safety.guardian.pulse import IDLE, Pulse, remove_folder
from tests.support import windows_console
from tests.support.builders import posix_only, wait_for, write
from tests.support.own_bench import SLEW_V_PER_S, STEP_S, holding, install, own_bench
from tests.support.own_drivers import history, volts
from tests.support.stopping import guardians, holder, wait_for_pulse

windows_only = pytest.mark.skipif(os.name != "nt", reason="needs Windows")
WAIT = "while True: time.sleep(0.05)"
SWAP = [[0, 1], [1, 0]]


@pytest.fixture(autouse=True)
def _own_drivers(monkeypatch):
    install(monkeypatch)


def assert_ramped_to_zero():
    wait_for(lambda: not guardians())
    times, values = map(np.array, zip(*history(), strict=True))
    steps = np.abs(np.diff(values, axis=0)).max(axis=1)
    assert values.max() > 1
    assert not values[-1].any()
    assert steps.max() <= 1.001 * SLEW_V_PER_S * STEP_S
    assert np.all(np.diff(times[1:][steps > 0]) >= 0.9 * STEP_S)


@pytest.mark.parametrize("measures", [True, False])
def test_a_labs_own_source_is_ramped_down_even_if_it_cannot_be_read_back(measures):
    own_bench(measures)
    with holding(WAIT) as script:
        (guardian,) = guardians()
        assert guardian not in psutil.Process(script.pid).children(recursive=True)
        if os.name == "posix":
            assert os.getsid(guardian.pid) == guardian.pid
            assert guardian.terminal() is None
        write("bench.toml", "edited in the meantime")
    assert_ramped_to_zero()
    assert not list(Path("state/locks").glob("guardian-*/"))


def test_a_labs_own_chip_is_made_safe_through_its_driver():
    own_bench(own_chip=True)
    with holding(WAIT):
        assert volts().all()
    wait_for(lambda: not guardians())
    assert not volts().any()


def test_a_normal_end_leaves_no_process_and_a_simulated_chip_gets_no_guardian():
    with labctl.connect(own_bench(), photons=1):
        assert len(guardians()) == 1
    assert not guardians()
    assert not list(Path("state/locks").glob("guardian-*/"))
    with labctl.connect("sim:ideal"), labctl.connect(own_bench(guardian=False), photons=1):
        assert not guardians()


@windows_only
def test_the_guardians_folder_goes_even_if_another_program_is_reading_in_it():
    folder = Path("guardian")
    folder.mkdir()
    with (folder / "pulse").open("wb") as reading:
        threading.Timer(0.2, reading.close).start()
        remove_folder(folder)
    assert not folder.exists()


def test_a_later_run_waits_for_the_guardian_and_is_then_left_alone(caplog):
    own_bench()
    with holding(WAIT) as script:
        (first,) = guardians()
        script.kill()
        script.wait()
        with labctl.connect("bench.toml", photons=1) as bench:
            bench.apply(SWAP)
            applied = volts()
            wait_for(lambda: first not in guardians())
            assert applied.any()
            assert np.array_equal(volts(), applied)
    assert_ramped_to_zero()
    assert "powered" not in caplog.text


@pytest.mark.slow
def test_a_long_exposure_and_a_busy_or_idle_notebook_are_no_hang():
    own_bench(waits="holding the interpreter", hang_timeout_s=1.0)
    lines = ["bench.count(2.5)", "pathlib.Path('idle').touch(); sys.stdin.read()"]
    # Wine does not tell another process's CPU time.
    if not windows_console.under_wine():
        lines += [
            "start = time.process_time(); sum(range(10**7)); took = time.process_time() - start",
            "sum(range(int(2.5e7 / took)))",
        ]
    with holding(*lines) as script:
        wait_for(lambda: Path("idle").exists() or script.poll() is not None)
        assert script.poll() is None
        wait_for_pulse("looks", 16)
        script.stdin.close()
        assert script.wait(120) == 0
    assert_ramped_to_zero()


@pytest.mark.slow
def test_a_driver_that_never_returns_is_a_hang():
    own_bench(waits="for ever", hang_timeout_s=0.3)
    with holding("bench.count(0.1)") as script:
        assert script.wait(120) != 0
    assert_ramped_to_zero()


@pytest.mark.slow
def test_with_the_time_out_off_a_frozen_holder_is_left_until_labctl_safe_asks():
    own_bench(hang_timeout_s=0)
    impatient = "from labctl.safety.guardian import watch; watch._STOP_ANSWERED_S *= 0.1"
    write("site/sitecustomize.py", impatient)
    with holding(WAIT) as script:
        psutil.Process(script.pid).suspend()
        wait_for_pulse("looks", 10)
        assert volts().any()
        labctl.make_safe("bench.toml")
        assert script.poll() is not None
    assert_ramped_to_zero()


def test_silence_counts_only_without_work_and_beyond_the_exposure():
    class Holder:
        cpu_s, state = 0.0, psutil.STATUS_SLEEPING
        is_running, status = lambda _: True, lambda self: self.state

        def cpu_times(self):
            return type("Times", (), {"user": self.cpu_s, "system": 0.0})

    def seconds_to_hang(timeout_s=30, silent_s=IDLE, core=0.0, state=psutil.STATUS_SLEEPING):
        process, pulse.silent_s = Holder(), silent_s
        process.state, judge = state, watch.Watch(process, pulse, timeout_s)
        for second in range(1, 2000):
            process.cpu_s += core
            if judge.trouble(1.0, asked_to_stop=False):
                return second
        return None

    pulse = Pulse.create(Path("pulse"), 0)
    assert seconds_to_hang() == seconds_to_hang(core=0.01) == 31
    assert seconds_to_hang(core=0.2) is seconds_to_hang(timeout_s=0) is None
    assert seconds_to_hang(silent_s=600) == 631
    assert seconds_to_hang(silent_s=600, state=psutil.STATUS_STOPPED) == 31
    pulse.memory.close()


def test_a_kernel_that_is_killed_in_the_ramp_down_leaves_the_rest_to_the_guardian():
    own_bench()
    with holding("sys.stdin.read()") as script:
        applied = volts().max()
        script.stdin.close()
        wait_for(lambda: volts().max() < applied)
        script.kill()
    assert_ramped_to_zero()


def test_a_source_that_comes_back_after_the_holder_gave_up_is_zeroed():
    with (
        pytest.raises(BenchError, match="NOT CONFIRMED"),
        labctl.connect(own_bench(), photons=1) as bench,
    ):
        bench.apply(SWAP)
        Path("unplugged").touch()
    assert volts().any()
    Path("unplugged").unlink()
    assert_ramped_to_zero()


def test_a_guardian_that_is_killed_is_replaced():
    own_bench()
    with holding(WAIT):
        (first,) = guardians()
        first.kill()
        wait_for(lambda: [each for each in guardians() if each != first])
    assert_ramped_to_zero()


def test_no_heater_moves_if_the_guardian_cannot_start(monkeypatch):
    own_bench()
    write("site/sitecustomize.py", "raise SystemExit('a broken installation')")
    with pytest.raises(BenchError, match="guardian does not start"):
        labctl.connect("bench.toml", photons=1)
    assert not np.any([values for _, values in history()])


def test_a_script_that_never_closes_its_connection_ends_safe():
    own_bench()
    script = f"import labctl; labctl.connect('bench.toml', photons=1).apply({SWAP})"
    with holder("-c", script) as process:
        assert process.wait(120) == 0
    assert not volts().any()
    assert_ramped_to_zero()


@posix_only
def test_a_signal_zeroes_the_heaters_while_the_main_thread_is_still_blocked():
    own_bench()
    blocked = [
        "import os, sqlite3; first = sqlite3.connect('x.db'); first.execute('BEGIN EXCLUSIVE')",
        # SQLite makes the folder from inside the call that blocks, so no Python code runs after it.
        "second = sqlite3.connect('x.db', timeout=300); second.set_trace_callback(os.mkdir)",
        "second.execute('BEGIN EXCLUSIVE')",
    ]
    with holding(*blocked) as script:
        wait_for(Path("BEGIN EXCLUSIVE").exists)
        script.send_signal(signal.SIGTERM)
        assert_ramped_to_zero()
        assert script.poll() is None


@posix_only
def test_ending_a_forked_worker_does_not_stop_the_bench():
    own_bench()
    lines = [
        "import multiprocessing; forking = multiprocessing.get_context('fork')",
        "started = forking.Semaphore(0)",
        "worker = forking.Process(target=lambda: (started.release(), time.sleep(60)))",
        "worker.start(); started.acquire(); worker.terminate(); worker.join()",
        "pathlib.Path('joined').touch(); sys.stdin.read()",
        "bench.count(0.01)",
    ]
    with holding(*lines) as script:
        wait_for(Path("joined").exists)
        # The holder looks for signals after each beat.
        wait_for_pulse("beats", 2)
        script.stdin.close()
        assert script.wait(120) == 0
    assert_ramped_to_zero()


def test_the_pc_is_kept_awake_while_a_bench_is_held(monkeypatch):
    states, real = [], windows._set_execution_state
    monkeypatch.setattr(windows, "_set_execution_state", lambda s: states.append(s) or real(s))
    with labctl.connect("sim:ideal"):
        wait_for(lambda: 0x80000001 in states)
        assert states[-1] == 0x80000001
    wait_for(lambda: states[-1] == 0x80000000)


@windows_only
def test_windows_takes_the_request_to_stay_awake():
    import ctypes

    with windows.keeping_awake():
        before = ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint(0x80000000))
    assert before & 0xFFFFFFFF == 0x80000001
