"""All the spellings of one VISA resource share a lock."""

import pytest

from drivers import VisaConfig, VisaLink
from drivers.bridge.probes import BridgedMeter, BridgedMeterConfig
from labctl.safety.lock import BenchInUse, BenchLock
from tests.support.builders import posix_only


def bridged(resource):
    factory = "pymeasure-thorlabs-pm100usb"
    return BridgedMeter(BridgedMeterConfig(factory=factory, resource=resource, power=["power"]))


def native(resource):
    return VisaLink(VisaConfig(resource=resource))


@pytest.mark.parametrize(
    "spellings",
    [
        ["GPIB0::24::INSTR", "GPIB::24", "gpib0::24::instr"],
        ["GPIB1::24::3::INSTR", "GPIB1::24::3"],
        ["TCPIP::smu.example::5025::SOCKET", "TCPIP0::SMU.example::5025::SOCKET"],
        ["TCPIP0::smu.example::inst0", "TCPIP::smu.example", "TCPIP0::smu.example::inst0::INSTR"],
        ["USB0::0x1313::0x807A::P1::INSTR", "USB::4883::32890::P1::0", "USB::0x1313::0x807a::P1"],
        ["ASRL3::INSTR", "ASRL3", "ASRLCOM3::INSTR"],
        ["an alias"],
    ],
)
def test_the_spellings_of_a_resource_give_one_address(spellings):
    addresses = {make(each).address for each in spellings for make in (native, bridged)}
    assert addresses == {spellings[0]}


@posix_only
def test_a_link_to_a_serial_port_gives_that_ports_address(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    assert native(f"ASRL{tmp_path}/by-id").address == f"ASRL{tmp_path}/ttyUSB0::INSTR"


def test_another_spelling_finds_the_instrument_locked():
    lock = BenchLock([bridged("GPIB::24")], "one bench")
    lock.acquire("a test")
    try:
        BenchLock([bridged("GPIB::25")], "another").require_free()
        with pytest.raises(BenchInUse):
            BenchLock([bridged("GPIB0::24::INSTR")], "another").require_free()
    finally:
        lock.release()
