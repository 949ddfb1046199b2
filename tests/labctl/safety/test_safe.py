import errno
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.bench.bench import load_bench
from labctl.safety.lock import BenchLock
from tests.support.builders import as_another_account, experiment, posix_only, wait_for, write
from tests.support.emulated import emulated, opened, rewrite, source_of
from tests.support.own_bench import holding, install, own_bench
from tests.support.own_drivers import set_volts, volts


@pytest.fixture
def powered():
    """An emulated bench that a crashed PC has left with 5 V on every heater."""
    with emulated(experiment(2, 1)) as bench:
        rewrite(bench, limits={"max_slew_v_per_s": 100.0, "ramp_step_s": 0.005})
        with opened(bench, "heaters.1") as source:
            for level in np.linspace(0.5, 5, 10):
                source.write(np.arange(12), np.full(12, level))
        loaded = load_bench("bench.toml")
        lock = BenchLock(loaded.devices.values(), loaded.name)
        lock.acquire("a run")
        lock.mark_powered()
        lock.release()
        yield bench


def edit(old, new):
    text = Path("bench.toml").read_text()
    assert old in text
    write("bench.toml", text.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("retries = 8", "retrys = 8"),
        ("retries = 8", "retries = = 8"),
        ("[acquisition]", "[acquisition"),
        ("[[heaters]]", "[[heater]]"),
        ("first_channel = 0", "first_chanel = 0\nbaud = fast"),
        ('driver = "tdc1"', 'driver = "gone"'),
        ("max_voltage_v = 11.0", "max_voltage_v = 99.0"),
        ("modes = 4", "modes = 2"),
    ],
)
def test_safe_ramps_every_output_down_whatever_else_is_wrong_in_the_file(cli, powered, old, new):
    edit(old, new)
    done = cli("safe", "--bench", "bench.toml")
    assert done.status == 0, done.err
    assert "channels [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11] were found powered" in done.err
    assert not source_of(powered).measured().any()
    assert source_of(powered).largest_step_v < 0.501


def test_without_a_slew_limit_safe_ramps_gently_and_says_so(cli, powered):
    edit("max_slew_v_per_s", "max_slew")
    writes = source_of(powered).writes
    assert "max_slew_v_per_s is not usable" in cli("safe", "--bench", "bench.toml").err
    assert not source_of(powered).measured().any()
    assert source_of(powered).writes - writes > 50


def test_safe_works_on_a_full_disk(cli, powered, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    for name in ("write_text", "mkdir", "touch"):
        monkeypatch.setattr(Path, name, full)
    assert cli("safe", "--bench", "bench.toml").status == 0
    monkeypatch.setenv("LABCTL_STATE_DIR", "cannot be made")
    assert "without a lock" in cli("safe", "--bench", "bench.toml").err
    assert not source_of(powered).measured().any()


@posix_only
def test_safe_works_from_a_second_account(powered):
    done = as_another_account(Path("state"), "safe", "--bench", "bench.toml")
    assert done.returncode == 0, done.stderr
    assert not source_of(powered).measured().any()


@pytest.mark.slow
def test_the_warning_of_powered_heaters_lasts_until_safe_has_succeeded(cli, powered):
    for _ in range(2):
        checked = cli("check", "--bench", "bench.toml", "--photons", 1)
        assert "heaters may still be powered" in checked.err
        assert "are powered" in checked.out
    assert cli("safe", "--bench", "bench.toml").status == 0
    checked = cli("check", "--bench", "bench.toml", "--photons", 1)
    assert (checked.status, checked.err) == (0, "")


def test_a_dead_switch_does_not_keep_the_heaters_on(cli, powered):
    powered.servers["laser_switch"].faults.rates["disconnect"] = 1
    assert cli("safe", "--bench", "bench.toml").status == 1
    assert not source_of(powered).measured().any()


@pytest.mark.parametrize("what", ["no bench", "no file", "no source", "no driver", "no answer"])
def test_when_safe_cannot_reach_the_source_it_says_that_heaters_may_be_on(cli, what, monkeypatch):
    install(monkeypatch)
    own_bench()
    set_volts([3.0] * 4)
    if what == "no file":
        Path("bench.toml").unlink()
    elif what == "no source":
        edit("[[heaters]]", "[[heaters")
    elif what == "no driver":
        edit("file-supply", "uninstalled")
    elif what == "no answer":
        Path("unplugged").touch()
    done = cli("safe", *(() if what == "no bench" else ("--bench", "bench.toml")))
    assert done.status != 0
    assert "HEATERS MAY BE ON" in done.err
    assert "is safe" not in done.out


def test_safe_stops_an_idle_script_without_ending_it(monkeypatch):
    install(monkeypatch)
    own_bench()
    lines = [
        "sys.stdin.readline()",
        "try: bench.count(1)",
        "except labctl.Stopped as stop: pathlib.Path('why').write_text(str(stop))",
    ]
    with holding(*lines) as script:
        labctl.make_safe("bench.toml")
        assert not volts().any()
        script.stdin.close()
        assert script.wait(120) == 0
    assert "labctl safe" in wait_for(Path("why").read_text)


def test_safe_on_a_preset_says_that_it_is_simulated(cli):
    for preset in ("sim:ideal", "sim:lab"):
        assert cli("safe", "--bench", preset, "--json").json["kind"] == "simulated"
