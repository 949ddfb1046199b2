"""Habits of real instruments, as their vendors' manuals, clients and captures show them."""

import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial

import labctl
from drivers import BenchError, SerialConfig, SerialLink
from drivers.heating.limits import Pace
from drivers.heating.outputs import Outputs, zero_all
from drivers.instruments.xpow import Xpow
from labctl.safety.lock import BenchInUse, BenchLock
from sim_backend.emulators.meters import Pm100dEmulator
from sim_backend.emulators.tdc1 import CABLES_PS
from tests.drivers.heating.test_bank import Recorder, bank_of
from tests.support.builders import experiment, sql
from tests.support.emulated import (
    after_storing,
    assert_within_limits_and_safe,
    emulated,
    opened,
    rewrite,
    serving,
    source_of,
)

SMALL = experiment(2, 1, seed=1, shots=2000)


def test_the_default_install_has_what_a_usb_meter_needs():
    from pyvisa.constants import InterfaceType
    from pyvisa_py.sessions import Session

    assert Session.get_session_class(InterfaceType.usb, "INSTR").__name__ == "USBInstrSession"


def test_a_usb_meter_that_does_not_open_gets_advice(monkeypatch, cli):
    def no_device(library):
        raise ValueError("No device found.")

    monkeypatch.setattr("pyvisa.ResourceManager", no_device)
    with emulated(meter="pm100d") as bench:
        bench.tables["meters"][0]["resource"] = "USB0::0x1313::0x8078::P0000000::INSTR"
        said = cli("check", "--bench", rewrite(bench)).out
    assert "Driver Switcher" in said
    assert "udev" in said


@pytest.mark.parametrize("model", ["PM100D", "PM100D2", "PM100USB", "PM101", "PM103", "PM400"])
def test_a_thorlabs_meter_leaves_delta_mode_and_averages_as_long_as_asked(model):
    with serving(meter="pm100d") as bench:
        emulator = bench.servers["meter0"].emulator = Pm100dEmulator(bench.table, model)
        bench.tables["meters"][0]["averaging_s"] = 0.3
        bench.table.positions.update(laser=7, meter=1)
        with opened(bench, "meters.1") as meter:
            assert meter.read_w()[0] == pytest.approx(bench.table.power_w(0), rel=0.05)
        assert emulator.sensor.averaging_s == pytest.approx(0.3)


def test_an_n774x_leaves_its_relative_state():
    with serving() as bench, opened(bench, "meters.1") as meter:
        bench.table.power_w = lambda output: 5e-4
        assert meter.read_w() == pytest.approx(5e-4)


@pytest.mark.parametrize("driver", ["pm100d", "n774x"])
def test_averaging_may_take_longer_than_the_time_out(driver):
    with serving(meter=driver, timed=True, timeout_s=0.5) as bench:
        bench.tables["meters"][0]["averaging_s"] = 0.9
        if driver == "n774x":
            bench.tables["meters"][0]["ports"] = [1]
        with opened(bench, "meters.1") as meter:
            assert abs(meter.read_w()[0]) < 1e-8


@pytest.mark.parametrize("pulse_ps", [10_000, 20_000])
@pytest.mark.slow
def test_a_tdc1_with_long_pulses_has_true_singles_and_calibrates_the_true_delays(pulse_ps):
    with emulated(experiment(2, 2, schedule="compact")) as bench:
        emulator = bench.servers["detector"].emulator
        emulator.pulse_ps = pulse_ps
        with opened(bench, "detector") as detector:
            bench.table.positions["laser"] = 6
            channels = np.concatenate([channels for _, channels in detector.tags(0.2)])
        assert np.bincount(channels)[1:] == pytest.approx(emulator.edges, rel=0.001)
        del bench.tables["detector"]["delays_ps"]
        bench.tables["probe"]["detector_events"] = 20_000
        found = labctl.calibrate(rewrite(bench), drift=True, seed=1)
    delays = labctl.load_calibration(found.calibration).detector.delays_ps
    assert delays == {channel: -ps for channel, ps in enumerate(CABLES_PS, start=1)}


def test_a_windows_port_gets_a_large_receive_buffer(monkeypatch):
    asked = {}
    port = SimpleNamespace(set_buffer_size=lambda **sizes: asked.update(sizes))
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    SerialLink(SerialConfig(port="COM12")).open()
    assert asked["rx_size"] >= 2**22


def test_an_xpows_tab_is_no_line_noise():
    with emulated(SMALL, heaters="xpow") as bench:
        assert labctl.run(SMALL, "bench.toml").fidelity > 0.99
        assert_within_limits_and_safe(bench)


def test_check_asks_a_source_all_that_a_run_asks(monkeypatch):
    def fails(self):
        raise self.link.fault("garbled reply")

    monkeypatch.setattr(Xpow, "check", fails)
    with emulated(SMALL, heaters="xpow"):
        assert any("garbled" in each.message for each in labctl.check("bench.toml", photons=1))


def test_measconf_shortens_an_xpows_readings():
    with serving(heaters="xpow") as bench:
        bench.tables["heaters"][0]["measconf"] = [500, 1500, 4]
        with opened(bench, "heaters.1"):
            assert source_of(bench).reading_s == pytest.approx(0.008)


def commands_while_zeroing(volts, remembered):
    """What an XPOW with `volts` on its first outputs is sent on their way down."""
    with serving(heaters="xpow") as bench, opened(bench, "heaters.1") as source:
        emulator, numbers, sent = source_of(bench), np.arange(len(volts)), []
        source.set_limits(numbers, np.full(len(volts), 11.0), np.full(len(volts), 16.0))
        source.write(numbers, np.array(volts))
        answer = emulator.answer
        emulator.answer = lambda command: sent.append(command.decode()) or answer(command)
        emulator.largest_step_v = 0
        outputs = Outputs(source, numbers, Pace(step=1.0, pause_s=0.001))
        outputs.sent = np.array(remembered, dtype=float)
        zero_all([outputs])
        assert not emulator.measured().any()
        assert emulator.largest_step_v <= 1.002
    return "".join("w" if "VOLT" in each else "r" for each in sent if each.startswith("CH"))


def test_a_slow_xpow_starts_down_before_all_of_it_has_been_read():
    # The first reading is that of `open`, which confirms the dialect.
    assert commands_while_zeroing([4.0] * 6, [np.nan] * 6).startswith("rrwrwwrwww")
    assert commands_while_zeroing([4.0] * 6, [4.0] * 6).startswith("rr" + "w" * 24)


def test_remembered_drives_are_not_sent_to_an_xpow_that_has_restarted():
    assert commands_while_zeroing([0.0] * 6, [4.0] * 6).startswith("r" * 7)


def test_a_qontrol_is_sent_whole_modules_or_single_outputs():
    with serving() as bench, opened(bench, "heaters.1") as source:
        outputs = np.array([1, 2, 3, *range(8, 27)])
        source.write(outputs, 0.1 * outputs)
        wanted = np.zeros(32)
        wanted[outputs] = 0.1 * outputs
        assert source_of(bench).ceilings[0] == pytest.approx(wanted, abs=0.001)
        assert source_of(bench).unseen_frames == 0
        assert source.identify() == "Q8iv-0001" + ", Q8iv-****" * 3


def test_a_qontrol_without_nupall_is_asked_nup_and_never_taken_for_a_shorter_chain():
    with serving(SMALL) as bench:
        emulator = source_of(bench)
        emulator.knows_all = False
        with opened(bench, "heaters.1") as source:
            assert (source.outputs, source.full_scale) == (16, (12, 24))
            assert source.identify() == "Q8iv-0001, Q8iv-****"


@pytest.mark.parametrize("idle_v", [0.0004, 0.2])
@pytest.mark.slow
def test_a_drive_under_a_qontrols_idle_reading_is_seen_by_its_current(idle_v):
    with emulated(SMALL) as bench:
        emulator = source_of(bench)
        emulator.idle_v = idle_v
        with opened(bench, "heaters.1") as source:
            source.write(np.array([5]), np.array([0.25]))
        said = [each.message for each in labctl.check("bench.toml", photons=1) if not each.ok]
        assert said == ["channels [5] are powered; `labctl safe` ramps them down"]
        emulator._set = lambda what, first, values: ["OK"]
        with pytest.raises(BenchError, match=r"channel 5 was set to 0 V but reads 0\.25 V"):
            labctl.make_safe("bench.toml")


def test_a_current_meters_offset_does_not_keep_a_source_from_being_safe():
    source = Recorder(volts=1.0)
    source.read = lambda outputs: (source.volts[outputs] + 0.002, source.volts[outputs] + 0.5)
    bank_of(source).make_safe()
    assert not source.volts.any()


@pytest.mark.parametrize("tripped_v", [0.2, 2.0])
@pytest.mark.slow
def test_a_tripped_output_climbs_from_zero_whatever_it_reads(tripped_v, monkeypatch):
    with emulated(SMALL) as bench:
        emulator = source_of(bench)
        emulator.tripped_v = tripped_v
        rewrite(bench, limits={"max_slew_v_per_s": 250})
        after_storing(monkeypatch, 3, lambda: bench.servers["heaters"].faults.inject("trip"))
        assert labctl.run(SMALL, "bench.toml").fidelity > 0.99
        assert emulator.largest_step_v <= 1.001
        assert_within_limits_and_safe(bench)


@pytest.mark.parametrize("echo", [False, True])
def test_a_dicon_may_echo(echo):
    with serving(real_time=True) as bench:
        bench.servers["laser_switch"].emulator.echo = echo
        with opened(bench, "laser_switch") as switch:
            assert switch.identify() == "DiCon Fiberoptics Inc,MS1x32,EMULATED"
            for position in (1, 12):
                switch.select(position)
                assert bench.table.positions["laser"] == position
            switch.park()
            assert bench.table.positions["laser"] == 0


def test_a_backup_needs_no_files_beside_it_until_it_is_written_to():
    labctl.run(experiment(shots=10))
    labctl.backup("copy.db")
    rollback_journal = b"\x01\x01"
    assert Path("copy.db").read_bytes()[18:20] == rollback_journal
    labctl.run(experiment(shots=10), db="copy.db")
    assert sql("copy.db", "PRAGMA journal_mode") == [("wal",)]


def test_both_names_of_a_windows_port_have_one_lock():
    first, second = (
        BenchLock([SimpleNamespace(address=name)], "bench") for name in ("COM12", r"\\.\com12")
    )
    first.acquire("test")
    try:
        with pytest.raises(BenchInUse):
            second.acquire("test")
    finally:
        first.release()


def test_ramps_are_timed_finely_where_the_monotonic_clock_is_coarse(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: time.perf_counter() // 0.0156 * 0.0156)
    source, seen = Xpow(Xpow.config_model(port="never opened")), set()
    for _ in range(10):
        time.sleep(0.001)
        seen.add(source.now())
    assert len(seen) == 10
