"""Instruments of QCoDeS and PyMeasure on a bench."""

import time
from contextlib import closing
from importlib.resources import files

import numpy as np
import pytest

import labctl
from drivers import ConfigError, InstrumentFault
from labctl import InputError
from labctl.display.text.words import toml_lines
from tests.support.bridged import held, table_in_the_manual, tables_with
from tests.support.builders import experiment, register, write
from tests.support.emulated import (
    assert_within_limits_and_safe,
    emulated,
    opened,
    rewrite,
    serving,
    source_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def keithley():
    """The manual's table for QCoDeS's simulated Keithley, and a second connection to it."""
    from qcodes.instrument_drivers.Keithley import Keithley2600

    library = f"{files('qcodes.instrument.sims') / 'Keithley_2600.yaml'}@sim"
    with closing(Keithley2600("witness", "GPIB::1::INSTR", visalib=library)) as witness:
        for channel in witness.channels:
            channel.output("off"), channel.mode("current"), channel.volt(0)
        table = table_in_the_manual("qcodes-keithley-2600")
        yield table | {"resource": "GPIB::1::INSTR", "library": library}, witness


def test_a_qcodes_keithley_is_limited_ramped_and_made_safe(keithley, monkeypatch, cli):
    table, witness = keithley
    witness.smub.volt(30)
    write_raw, sent = type(witness).write_raw, []
    monkeypatch.setattr(type(witness), "write_raw", lambda s, c: sent.append(c) or write_raw(s, c))
    with held(tables_with(table)) as bench:
        assert "2601B" in bench.devices["heaters.1"].identify()
        assert not sent
        bench.chip.bank.set(np.array([1.5, 4.0]))
        bench.chip.verify()
        assert [channel.volt() for channel in witness.channels] == [1.5, 4.0]
        assert (witness.smub.limiti(), witness.smub.mode()) == (0.008, "voltage")
        with pytest.raises(ConfigError, match="would get 6 V"):
            bench.chip.bank.set(np.array([6.0, 0]))
    own = [command.removeprefix("smub.source.") for command in sent if "smub" in command]
    assert own[:4] == ["levelv=0.000000000000", "func=1", "limiti=0.008", "output=1"]
    assert [float(command[7:]) for command in own[4:]] == [1, 2, 3, 4, 3, 2, 1, 0]
    witness.smua.volt(3)
    path = write("bench.toml", "\n".join(toml_lines(tables_with(table))))
    assert cli("safe", "--bench", path, "--json").json["safe"]
    assert witness.smua.volt() == 0


def test_an_output_that_is_on_in_another_mode_is_left_alone(keithley):
    table, witness = keithley
    witness.smua.output("on")
    with held(tables_with(table)) as bench, pytest.raises(ConfigError, match="smua is on with"):
        bench.chip.bank.set(np.ones(2))
    assert witness.smua.mode() == "current"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"factory": "os:system"}, "no factory is named 'os:system'"),
        ({"library": "/tmp/mine.so"}, "library"),
        ({"set": "__class__"}, "set"),
        ({"set": "reset"}, "has no parameter smua.reset; it has volt, curr"),
        ({"outputs": ["smua", "visa_handle"]}, "has no channel visa_handle"),
        ({"current_unit": "mA"}, "smua.limiti is in A, and not in mA"),
        ({"drive": "voltage", "set": "curr"}, "smua.curr is in A, and not in V"),
    ],
)
def test_a_bench_file_names_only_factories_and_parameters(keithley, change, cause):
    with (
        pytest.raises((InputError, ConfigError), match=cause),
        held(tables_with(keithley[0] | change)),
    ):
        pass


def test_a_pymeasure_meter_reads_the_emulated_pm100d():
    with serving(meter="pm100d", real_time=True) as bench:
        sensor = bench.servers["meter0"].emulator.sensor
        sensor.in_watts, sensor.is_relative = True, False
        link = {"resource": bench.servers["meter0"].resource, "library": "@py"}
        bench.tables["meters"] = [table_in_the_manual("pm100usb") | link]
        bench.table.positions.update(laser=7, meter=1)
        with opened(bench, "meters.1") as meter:
            assert "PM100D" in meter.identify()
            assert meter.read_w() == pytest.approx([bench.table.power_w(0)], rel=0.05)
            assert sensor.wavelength_nm == 1550
            bench.table.power_w = lambda output: 9.9e37
            with pytest.raises(InstrumentFault, match="over range"):
                meter.read_w()
            sensor.wavelength_nm = 1310
            with pytest.raises(InstrumentFault, match=r"wavelength is 1310\.0, not 1550"):
                meter.read_w()


@pytest.mark.parametrize("wavelength_nm", [2000, 1710])
def test_a_wavelength_that_pymeasure_clips_is_refused(wavelength_nm):
    with serving(meter="pm100d") as bench:
        link = {"resource": bench.servers["meter0"].resource, "library": "@py"}
        settings = {"settings": {"wavelength": wavelength_nm}}
        bench.tables["meters"] = [table_in_the_manual("pm100usb") | link | settings]
        refusal = rf"wavelength is 1700\.0, not {wavelength_nm}"
        with pytest.raises(ConfigError, match=refusal), opened(bench, "meters.1"):
            pass


def rack_of(bench):
    """A lab's factory: QCoDeS parameters in mV, mA and dBm, on the emulated table."""
    from qcodes import Instrument, InstrumentChannel

    source, table = source_of(bench), bench.table

    def connect(resource):
        rack = Instrument(resource)
        rack.get_idn = lambda: {"vendor": "Lab", "model": resource}
        for n in range(12):
            rack.add_submodule(f"h{n}", channel := InstrumentChannel(rack, f"h{n}"))
            channel.add_parameter(
                "v",
                unit="mV",
                get_cmd=lambda n=n: 1e3 * source.measured()[0, n],
                set_cmd=lambda mv, n=n: source._set(0, n, np.array([mv / 1e3])),
            )
            channel.add_parameter("i", unit="mA", get_cmd=lambda n=n: source.measured()[1, n])
        rack.add_parameter("power", unit="dBm", get_cmd=lambda: -30.0)
        rack.add_parameter(
            "port",
            get_cmd=lambda: table.positions["laser"],
            set_cmd=lambda position: table.positions.update(laser=position),
        )
        return rack

    return connect


def install_rack(bench, monkeypatch):
    monkeypatch.setattr("tests.support.builders.connect", rack_of(bench), raising=False)
    register(monkeypatch, "labctl.instruments", {"rack": "tests.support.builders:connect"})


def bridged(kind, **keys):
    return {"driver": f"bridge-{kind}", "factory": "rack", "resource": kind, **keys}


def test_a_bridged_switch_moves_and_settles_in_real_time(monkeypatch):
    with serving(real_time=True) as bench:
        install_rack(bench, monkeypatch)
        bench.tables["laser_switch"] = bridged("switch", position="port", park=0, settle_s=0.05)
        with opened(bench, "laser_switch") as switch:
            started = time.perf_counter()
            switch.select(3)
            assert time.perf_counter() - started >= 0.05
            assert bench.table.positions["laser"] == 3


def test_a_labs_own_factory_serves_a_whole_run(monkeypatch):
    wanted = experiment(2, 1, seed=1, shots=2000)
    with emulated(wanted) as bench:
        install_rack(bench, monkeypatch)
        units = {
            "voltage_unit": "mV",
            "current_unit": "mA",
            "full_scale_v": 12,
            "full_scale_ma": 24,
        }
        outputs = [f"h{n}" for n in range(12)]
        bench.tables |= {
            "heaters": [
                bridged("heaters", outputs=outputs, set="v", voltage="v", current="i", **units)
            ],
            "meters": [bridged("meter", power=["power"], unit="dBm")],
            "laser_switch": bridged("switch", position="port", park=0, settle_s=0),
        }
        path = rewrite(bench)
        assert any(f.message == "reads 1e-06 W" for f in labctl.check(path, photons=1))
        assert labctl.run(wanted, path).fidelity > 0.99
        assert_within_limits_and_safe(bench)
        assert bench.table.positions["laser"] == 0
