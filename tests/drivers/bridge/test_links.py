"""A bridged instrument whose link fails: nothing hangs, leaks, or passes for a reading."""

import gc
import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from drivers import InstrumentFault
from tests.support.bridged import bench_file, served, source_for, table_in_the_manual
from tests.support.builders import register, wait_for
from tests.support.source_meters import Keithley2400, Keithley2450, Keithley2602

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
FIRST = np.array([0])


@pytest.fixture
def no_collection():
    """A leaked connection must not be closed by luck."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def lab_factory(monkeypatch):
    """Installs a function as the factory `lab`."""

    def install(function):
        monkeypatch.setattr("tests.support.builders.connect", function, raising=False)
        register(monkeypatch, "labctl.instruments", {"lab": "tests.support.builders:connect"})

    return install


def bridge_threads():
    return {thread for thread in threading.enumerate() if thread.name == "labctl bridge"}


@contextmanager
def hanging_up():
    """The resource of a socket that is closed as soon as it has been accepted."""
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            with suppress(TimeoutError):
                listener.accept()[0].close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.02)
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        finally:
            stop.set()
            thread.join()


def test_a_constructor_that_fails_leaves_the_link_free(no_collection):
    with served(Keithley2602(), "qcodes-keithley-2600", timeout_s=0.3) as (table, faults):
        faults.inject("missing", on=b"localnode.model")
        with source_for(table) as source, pytest.raises(InstrumentFault) as kept_with_its_frames:
            source.open()
        with source_for(table | {"timeout_s": 5}) as source:
            source.open()
            assert "2602B" in source.identify()
    assert "connecting failed" in str(kept_with_its_frames.value)


def test_safe_ends_when_the_instrument_hangs_up(cli):
    with hanging_up() as resource:
        link = {"resource": resource, "timeout_s": 0.1}
        outcome = cli("safe", "--bench", bench_file(table_in_the_manual("keithley-2450") | link))
    assert outcome.status == 1
    assert "connecting failed" in outcome.err
    assert "did not return" not in outcome.err


def test_a_factory_that_spins_on_a_closed_socket_is_given_up_and_ended(lab_factory):
    from qcodes.instrument_drivers.Keithley import Keithley2450

    lab_factory(lambda resource: Keithley2450("spinning", resource, visalib="@py"))
    before = bridge_threads()
    with hanging_up() as resource:
        link = {"factory": "lab", "resource": resource, "timeout_s": 0.01}
        with (
            source_for(table_in_the_manual("qcodes-keithley-2450") | link) as source,
            pytest.raises(InstrumentFault, match="did not return within"),
        ):
            source.open()
    wait_for(lambda: bridge_threads() <= before, seconds=20)


def test_a_call_that_is_stuck_is_given_up_and_cannot_drive_later(monkeypatch):
    from qcodes.instrument_drivers.Keithley import Keithley2450 as Driver

    smu, released = Keithley2450(), threading.Event()
    smu.output.leave_on(0.0)
    before = bridge_threads()
    with served(smu, "qcodes-keithley-2450") as (table, _), source_for(table) as source:
        source.open()
        monkeypatch.setattr(source._session, "_deadline_s", 0.3)
        write_raw = Driver.write_raw
        monkeypatch.setattr(Driver, "write_raw", lambda *a: (released.wait(10), write_raw(*a)))
        with pytest.raises(InstrumentFault, match="did not return within"):
            source.write(FIRST, np.array([4.0]))
        released.set()
        wait_for(lambda: bridge_threads() <= before, seconds=20)
        source.open()
        assert source.read(FIRST)[0] == 0
    assert smu.output.volts == [0]


def test_a_lost_identity_is_a_fault_and_not_a_new_name():
    with (
        served(Keithley2450(), "qcodes-keithley-2450") as (table, faults),
        source_for(table) as source,
    ):
        source.open()
        first = source.identify()
        # The first of these meets the greeting in QCoDeS's constructor.
        faults.inject("garbled", on=b"*IDN?")
        faults.inject("garbled", on=b"*IDN?")
        with pytest.raises(InstrumentFault, match="does not say what it is"):
            source.open()
        source.open()
        assert source.identify() == first


def test_after_a_failed_call_zero_is_still_sent_but_no_reply_is_trusted():
    smu = Keithley2400()
    smu.output.leave_on(4.0)
    with served(smu, "pymeasure-keithley-2400") as (table, faults), source_for(table) as source:
        source.open()
        faults.inject("garbled", on=b":READ?")
        with pytest.raises(InstrumentFault, match="reading voltage failed"):
            source.read(FIRST)
        with pytest.raises(InstrumentFault, match="no reply is trusted"):
            source.write(FIRST, np.zeros(1))
        source.open()
        assert source.read(FIRST)[0] == 0


def test_a_strange_reply_does_not_pass_for_an_output_that_is_off():
    smu = Keithley2400()
    smu.output.leave_on(4.0)
    with served(smu, "pymeasure-keithley-2400") as (table, _), source_for(table) as source:
        source.open()
        query = smu._query
        smu._query = lambda header: '0,"No error"' if header == "OUTP" else query(header)
        with pytest.raises(InstrumentFault, match="for source_enabled"):
            source.read(FIRST)
