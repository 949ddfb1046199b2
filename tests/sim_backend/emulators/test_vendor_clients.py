"""The vendors' own clients against the emulators. They come with the extra `vendor-clients`."""

import os
import time
from contextlib import closing
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import pyvisa

from tests.support.emulated import opened, serving, source_of

needs_pty = pytest.mark.skipif(os.name != "posix", reason="these clients need a port, so a pty")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def client(name):
    required = os.environ.get("LABCTL_REQUIRE_CLIENTS")
    return import_module(name) if required else pytest.importorskip(name)


@needs_pty
@pytest.mark.parametrize("binary_mode", [False, True])
@pytest.mark.slow
def test_qontrol(binary_mode):
    qontrol = client("qontrol")
    with serving(pty=True, timed=True) as bench:
        port, emulator = bench.servers["heaters"].port, source_of(bench)
        patient = {"response_timeout": 0.5, "inter_response_timeout": 0.3}
        with closing(qontrol.QXOutput(serial_port_name=port, **patient)) as chain:
            chain.binary_mode = binary_mode
            assert (chain.n_chs, chain.v_full, chain.i_full) == (32, 12, 24)
            volts = [1 + channel / 8 for channel in range(32)]
            chain.set_all_values("V", list(volts))
            assert emulator.ceilings[0] == pytest.approx(volts, abs=0.001)
            assert chain.get_all_values("V") == pytest.approx(volts, abs=0.001)
            chain.imax[3], chain.v[3] = 10, 2.5
            assert (chain.v[3], chain.imax[3]) == pytest.approx((2.5, 10), abs=0.001)
            assert chain.i[3] == pytest.approx(emulator.measured()[1, 3], abs=0.001)
            lines = chain.issue_command("vipall", operator="?", n_lines_requested=32)
            assert lines[9][0].startswith("1,1: +2.12")
            assert not [entry for entry in chain.log if entry["type"] == "err"]
        assert emulator.unseen_frames == 0


@needs_pty
def test_labctl_sends_a_qontrol_the_frames_that_the_vendors_client_does():
    qontrol = client("qontrol")
    with serving(pty=True) as bench:
        emulator, frames = source_of(bench), []
        answer = emulator.answer
        emulator.answer = lambda command: frames.append(command) or answer(command)
        volts = np.linspace(0.5, 6, 32)
        with opened(bench, "heaters.1") as source:
            source.write(np.arange(32), volts)
            source.write(np.array([11]), np.array([3.3]))
        port = bench.servers["heaters"].port
        with closing(qontrol.QXOutput(serial_port_name=port, response_timeout=0.5)) as chain:
            chain.binary_mode = True
            chain.set_all_values("V", volts.tolist())
            chain.v[11] = 3.3
    binary = [frame for frame in frames if frame[0] >= 0x80]
    assert len(binary) == 10
    assert binary[:5] == binary[5:]


@needs_pty
def test_s15lib(monkeypatch):
    instruments = client("S15lib.instruments")
    with serving(pty=True) as bench:
        bench.table.positions["laser"] = 8
        emulator = bench.servers["detector"].emulator
        counter = instruments.TimestampTDC1(bench.servers["detector"].port, level="TTL")
        with closing(counter._com):
            # The client waits 10 ms for a reply, which a busy computer does not always manage.
            counter._com.timeout = 0.3
            assert (counter.mode, counter.level.strip(), counter.int_time) == (
                "singles",
                b"TTL",
                1000,
            )
            with monkeypatch.context() as patch:
                # It also gives up on counts that are 0.1 s late, so its clock is slowed.
                slow = SimpleNamespace(time=lambda: time.time() / 20, sleep=time.sleep)
                patch.setattr(instruments.usb_counter_fpga, "time", slow)
                assert counter.get_counts(0.4) == tuple(emulator.edges)
                emulator.edges[:] = 0
                *singles, p13, p14, p23, p24 = counter.get_counts_and_coincidences(0.4)
            assert singles == emulator.edges.tolist()
            assert 0 < p13 + p14 + p23 + p24 < sum(singles)
            emulator.edges[:], emulator.pulse_ps, counter._com.timeout = 0, 2000, 0.3
            times_ns, levels = counter.get_timestamps(0.1, legacy=False)
    assert np.ptp(times_ns) == pytest.approx(1e8, rel=0.01)
    assert np.bitwise_count(levels).sum() == pytest.approx(emulator.edges.sum(), abs=1)


def test_thorlabspm100():
    # The package exports nothing once setuptools has been imported, as QuTiP does.
    thorlabs = client("ThorlabsPM100.ThorlabsPM100")
    with serving(meter="pm100d", real_time=True) as bench:
        bench.table.positions.update(laser=7, meter=1)
        address = bench.servers["meter0"].resource
        with pyvisa.ResourceManager("@py").open_resource(address, read_termination="\n") as link:
            meter = thorlabs.ThorlabsPM100(inst=link)
            meter.sense.correction.wavelength = 1550
            meter.sense.average.count = 10
            meter.sense.power.dc.unit = "W"
            meter.sense.power.dc.range.auto = "ON"
            meter.sense.power.dc.reference.state = 0
            meter.configure.scalar.power()
            assert (meter.sense.correction.wavelength, meter.sense.average.count) == (1550, 10)
            assert meter.read == pytest.approx(bench.table.power_w(0), rel=0.05)
            assert "No error" in str(meter.system.error.next)
