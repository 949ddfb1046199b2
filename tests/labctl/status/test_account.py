"""What is said of a bench is so, and nothing undoes the safe state."""

import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

import labctl
from drivers import BenchError
from labctl.api.bench import connecting
from labctl.bench.bench import load_bench
from labctl.bench.lowered_limits import LimitsLowered
from labctl.files.locks import spare_folder
from labctl.safety import lock, rescue
from labctl.safety.claims import is_running
from labctl.safety.guardian import launch
from labctl.status.account import account_of
from labctl.status.holders import live_holders
from tests.support.builders import experiment, posix_only, wait_for, write
from tests.support.emulated import emulated
from tests.support.own_bench import holding, install, own_bench
from tests.support.own_drivers import FileSupply, history, set_volts, volts
from tests.support.stopping import guardians

WAIT = "while True: time.sleep(0.05)"
SWAP = [[0, 1], [1, 0]]
WHAT_TO_DO = "Switch the heater supply off"


@pytest.fixture(autouse=True)
def _own_drivers(monkeypatch):
    install(monkeypatch)


def account():
    bench = load_bench("bench.toml")
    return account_of(bench.name, lock.BenchLock(bench.devices.values(), bench.name).sources)


def reaches(state):
    return wait_for(lambda: (found := account()).state == state and found, seconds=30)


@contextmanager
def driving(**options):
    """This process, as a script that has applied a unitary."""
    with labctl.connect(own_bench(**{"guardian": False} | options), photons=1) as bench:
        bench.apply(SWAP)
        assert volts().any()
        yield bench


def test_the_account_follows_a_bench_from_driven_to_safe():
    own_bench()
    assert (account().state, account().zero) == ("idle", None)
    with driving():
        assert reaches("driven").zero is None
    assert account().state == "idle" and account().zero.is_measured
    before = time.time()
    labctl.make_safe("bench.toml")
    assert account().state == "safe" and before <= account().zero.at <= time.time()
    Path("unplugged").touch()
    with pytest.raises(BenchError, match=f"^{WHAT_TO_DO}"):
        labctl.make_safe("bench.toml")
    assert (account().state, account().zero) == ("unknown", None)


def test_a_source_that_cannot_measure_is_never_called_safe(cli):
    with driving(measures=False):
        assert "cannot measure" in cli("pause").out
    done = cli("safe", "--bench", "bench.toml")
    assert done.status == 0 and "is safe" not in done.out and "cannot measure" in done.out
    assert cli("safe", "--bench", "bench.toml", "--json").json["safe"] is False
    assert account().state == "idle" and not volts().any()


@pytest.mark.parametrize("bench", ["bench.toml", "sim:ideal"])
def test_a_command_that_was_started_before_safe_drives_nothing(bench, monkeypatch):
    own_bench(guardian=False)
    use_active_calibration = connecting.use_active_calibration

    def while_preparing(*given):
        labctl.make_safe(bench)
        return use_active_calibration(*given)

    with monkeypatch.context() as patched:
        patched.setattr(connecting, "use_active_calibration", while_preparing)
        with pytest.raises(labctl.Stopped, match="was given after this was started"):
            labctl.connect(bench, photons=1).close()
    assert not np.any([values for _, values in history()])
    labctl.connect(bench, photons=1).close()


def test_safe_with_another_state_folder_stops_the_holder_and_no_second_is_admitted(monkeypatch):
    with driving() as bench:
        monkeypatch.setenv("LABCTL_STATE_DIR", "another")
        with pytest.raises(BenchError, match="is held by process"):
            labctl.connect("bench.toml", photons=1)
        assert account().state == "unknown" and "labctl.connect" in account().held_by
        labctl.make_safe("bench.toml")
        with pytest.raises(labctl.Stopped, match="labctl safe"):
            bench.apply(SWAP)
    assert not volts().any()
    monkeypatch.setenv("LABCTL_STATE_DIR", "state")
    assert account().state == "safe"


@posix_only
def test_a_holder_whose_lock_is_deleted_stops_but_the_spare_ones_may_go():
    with driving() as bench:
        shutil.rmtree(spare_folder(), ignore_errors=True)
        wait_for(lambda: list(spare_folder().glob("*.holder")))
        bench.count(0.01)
        shutil.rmtree("state", ignore_errors=True)
        wait_for(lambda: not volts().any(), seconds=20)
        with pytest.raises(labctl.Stopped, match="was deleted"):
            bench.count(0.01)
    assert account().zero.is_measured


@posix_only
def test_deleting_the_state_folder_does_not_end_a_pause():
    with driving() as bench:
        labctl.pause()
        reaches("paused")
        since = len(history())
        shutil.rmtree("state", ignore_errors=True)
        with pytest.raises(labctl.Stopped, match="was deleted"):
            bench.count(0.01)
    assert not np.any([values for _, values in history()[since:]])


@pytest.mark.parametrize("when", ["counting", "idle", "in a slow ramp"])
def test_a_holder_that_finds_its_heaters_zeroed_does_not_heat_again(when, monkeypatch):
    monkeypatch.setattr(connecting, "_IDLE_S", 0.0)
    read = FileSupply.read

    def falling(self, outputs):
        set_volts(np.maximum(volts() - 0.8, 0))
        return read(self, outputs)

    with driving(retry_wait_s=0.01, recover_s=5.0) as bench:
        set_volts(volts() * 0.8 * (when == "in a slow ramp"))
        since = len(history()) - 1
        monkeypatch.setattr(FileSupply, "read", falling)
        with pytest.raises(BenchError, match="though labctl did not put them there"):
            bench.apply(np.eye(2)) if when == "idle" else bench.count(0.01)
    assert np.all(np.diff([values for _, values in history()[since:]], axis=0) <= 0)


def test_a_relative_state_folder_is_kept_when_the_script_changes_its_own(monkeypatch):
    monkeypatch.setenv("LABCTL_STATE_DIR", "state")
    Path("elsewhere").mkdir()
    with labctl.connect("sim:ideal") as bench:
        (holder,) = live_holders()
        os.chdir("elsewhere")
        holder.ask("stop")
        wait_for(lambda: not holder.is_live, seconds=20)
        with pytest.raises(labctl.Stopped, match="labctl stop"):
            bench.apply(SWAP)


@pytest.mark.parametrize("own_chip", [False, True])
def test_pause_rests_an_idle_script_on_any_chip_and_holds_its_next_call(own_chip, cli):
    with driving(own_chip=own_chip) as bench, ThreadPoolExecutor() as pool:
        applied = volts()
        cli("pause")
        assert reaches("paused").zero.is_measured and not volts().any()
        counting = pool.submit(bench.count, 0.01)
        wait_for(counting.running)
        answer = cli("pause", "--json").json
        assert (answer["state"], answer["heaters"]) == ("paused", "measured zero")
        assert not counting.done() and not volts().any()
        labctl.unpause()
        counting.result()
        assert np.array_equal(volts(), applied)


def test_pause_during_an_exposure_says_that_the_heaters_are_still_on(cli, monkeypatch):
    monkeypatch.setattr("labctl.api.bench.steering._PAUSE_WITHIN_S", 0.2)
    answered = threading.Event()
    monkeypatch.setattr(
        "tests.support.own_drivers.sleep_holding_the_interpreter", lambda _: answered.wait()
    )
    with driving(waits="until answered") as bench, ThreadPoolExecutor() as pool:
        counting = pool.submit(bench.count, 600)
        wait_for(Path("counting").exists)
        said, was_on = cli("pause").out, volts().any()
        answered.set()
        assert "has not paused yet" in said and "still on" in said and was_on
        counting.result()
        reaches("paused")


def test_the_answer_to_an_earlier_pause_is_not_taken_for_one_to_the_next(monkeypatch):
    with driving():
        labctl.pause()
        holder = reaches("paused").holder
        # Its record stays as it is, as if its threads had not yet run.
        monkeypatch.setattr(type(holder), "publish", lambda _: None)
        holder.withdraw_request("pause")
        holder.ask("pause")
        assert account().state != "paused"


def test_a_pause_that_cannot_reach_the_source_is_an_error(cli):
    with pytest.raises(BenchError, match=f"^{WHAT_TO_DO}"), driving():
        Path("unplugged").touch()
        done = cli("pause")
        assert done.status == 1 or "still on" in done.out
        reaches("unknown")
        wait_for(lambda: not live_holders())
    assert volts().any()


@pytest.mark.parametrize(("volts_now", "is_refused"), [(7.0, True), (9.0, False)])
def test_a_limit_that_is_lowered_during_a_pause_ends_it(volts_now, is_refused):
    with driving() as bench:
        labctl.pause()
        reaches("paused")
        text = Path("bench.toml").read_text()
        write("bench.toml", text.replace("max_voltage_v = 8.0", f"max_voltage_v = {volts_now}"))
        labctl.unpause()
        try:
            bench.count(0.01)
        except (LimitsLowered, labctl.Stopped) as error:
            assert is_refused and "max_voltage_v has been lowered" in str(error)
        assert volts().any() != is_refused


@pytest.mark.parametrize("holder_is", ["killed", "frozen"])
def test_safe_ends_a_guardian_that_hangs(holder_is, monkeypatch):
    for module in (lock, rescue):
        monkeypatch.setattr(module, "GUARDIAN_TIMEOUT_S", 0.5)
    monkeypatch.setattr(rescue, "_HOLDER_TIMEOUT_S", 0.5)
    monkeypatch.setattr(rescue, "_GIVE_UP_AFTER_S", 10.0)
    own_bench()
    with holding(WAIT) as script:
        (guardian,) = guardians()
        guardian.suspend()
        try:
            if holder_is == "killed":
                script.kill()
                script.wait()
                with pytest.raises(BenchError, match=r"^Run `labctl safe"):
                    labctl.connect("bench.toml", photons=1)
            else:
                psutil.Process(script.pid).suspend()
            assert reaches("unknown") and volts().any()
            labctl.make_safe("bench.toml")
            assert not guardians() and script.wait(10) != 0
        finally:
            for process in guardians():
                process.kill()
    assert not volts().any() and account().state == "safe"


def test_a_frozen_holder_without_a_guardian_is_not_ended_and_each_wait_says_what_to_do(
    cli, monkeypatch
):
    monkeypatch.setattr(rescue, "_HOLDER_TIMEOUT_S", 0.2)
    monkeypatch.setattr(rescue, "_GIVE_UP_AFTER_S", 0.5)
    monkeypatch.setattr("labctl.api.bench.steering._SILENT_S", 0.0)
    monkeypatch.setattr("labctl.api.bench.steering._PAUSE_WITHIN_S", 0.0)
    own_bench(guardian=False)
    with holding(WAIT) as script:
        psutil.Process(script.pid).suspend()
        assert reaches("unknown").is_stale
        for command in ("pause", "stop"):
            assert cli(command).err.startswith("error: Run `labctl safe")
        with pytest.raises(BenchError, match=f"^{WHAT_TO_DO}"):
            labctl.make_safe("bench.toml")
        assert script.poll() is None


def test_safe_gives_up_on_a_driver_that_never_returns_and_that_cannot_drive_later():
    own_bench(hang_timeout_s=0.2)
    set_volts([3.0] * 4)
    Path("stuck").touch()
    try:
        with pytest.raises(BenchError, match=f"(?s)^{WHAT_TO_DO}.*has not returned"):
            labctl.make_safe("bench.toml")
    finally:
        Path("stuck").unlink()
    wait_for(lambda: "labctl shutdown" not in [each.name for each in threading.enumerate()])
    assert len(history()) == 1 and account().state == "unknown"


def test_a_guardian_is_tried_again_and_shown_as_missing_until_it_is_back(monkeypatch):
    monkeypatch.setattr(launch, "_RETRY_S", 0.1)
    with driving(guardian=True):
        (first,) = guardians()
        broken = write("site/sitecustomize.py", "open('tried', 'a').write('x'); raise SystemExit")
        (folder,) = Path("state/locks").glob("guardian-*/")
        first.kill()
        shutil.rmtree(folder, ignore_errors=True)
        wait_for(lambda: Path("tried").exists() and len(Path("tried").read_text()) > 1, seconds=30)
        assert wait_for(lambda: account().holder.lacks_guardian, seconds=30)
        broken.unlink()
        wait_for(lambda: not account().holder.lacks_guardian and guardians())

        monkeypatch.setattr(launch, "GUARDIAN_TIMEOUT_S", 2.0)
        (second,) = guardians()
        second.suspend()
        wait_for(lambda: guardians() not in ([], [second]), seconds=60)
        assert second not in guardians()


SLOW_START = """
import os, time
open("starting", "w").write(str(os.getpid()))
while not os.path.exists("go on"):
    time.sleep(0.02)
"""


@pytest.mark.parametrize("is_taken", [True, False])
def test_a_guardian_that_gets_ready_too_late_leaves_the_bench_to_its_next_holder(is_taken):
    bench = load_bench(own_bench())
    next_holder = lock.BenchLock(bench.devices.values(), bench.name)
    with holding(WAIT) as script:
        (first,) = guardians()
        write("site/sitecustomize.py", SLOW_START)
        first.kill()
        number = wait_for(lambda: Path("starting").exists() and Path("starting").read_text())
        late = psutil.Process(int(number))
        script.kill()
        script.wait()
        try:
            if is_taken:
                next_holder.acquire("a test")
            Path("go on").touch()
            wait_for(lambda: not is_running(late))
        finally:
            Path("go on").touch()
            next_holder.release()
    assert volts().any() == is_taken
    assert account().state == ("unknown" if is_taken else "idle")


def test_the_time_that_a_guardian_takes_to_start_is_no_silence(monkeypatch):
    started = []
    monkeypatch.setattr(launch, "start_detached", lambda *given: started.append(given))
    monkeypatch.setattr(launch.Guardian, "running", True)
    monkeypatch.setattr(launch, "GUARDIAN_TIMEOUT_S", 0.01)
    guardian = launch.Guardian(load_bench(own_bench()), [], None, Path("locks"))
    guardian.start()
    wait_for(lambda: not guardian.beat() and guardian._unheard_s > launch.GUARDIAN_TIMEOUT_S)
    # It says that it is ready a moment before its first look.
    guardian._pulse.guardian = 1
    guardian.wait_until_ready(lambda: None)
    is_missing = guardian.beat()
    guardian.finish(hand_over=False)
    assert not is_missing
    assert len(started) == 1


def test_a_breakpoint_zeroes_the_heaters_after_the_time_out():
    own_bench(hang_timeout_s=1.5)
    with holding("breakpoint()", WAIT) as script:
        wait_for(lambda: not volts().any(), seconds=30)
        assert script.poll() is None


def test_supplies_that_have_swapped_ports_are_named():
    wanted = experiment(2, 1, shots=20)
    with emulated(wanted) as bench:
        labctl.run(wanted, "bench.toml")
        source = bench.servers["heaters"].emulator
        about = source._about
        source._about = lambda *asked: [t.replace("0001", "0002") for t in about(*asked)]
        source.table.specimen.resistance_ohm *= 1.3
        with pytest.raises(BenchError, match=r"heaters.1 was .*0001.* and is .*0002.* their ports"):
            labctl.run(wanted, "bench.toml")
