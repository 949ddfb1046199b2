"""The manual's source meters, driven through their libraries on emulators with their habits."""

from contextlib import contextmanager
from copy import copy

import numpy as np
import pytest

from drivers import BenchError, ConfigError, InstrumentFault
from drivers.bridge.values import is_rounded
from drivers.heating.bank import HeaterBank
from drivers.heating.limits import Limits
from tests.support.bridged import (
    LIMITS,
    bench_file,
    block_in_the_manual,
    held,
    served,
    source_for,
    tables_with,
)
from tests.support.builders import register
from tests.support.source_meters import Keithley2400, Keithley2450, Keithley2602

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

EMULATORS = {
    "pymeasure-keithley-2400": Keithley2400,
    "pymeasure-keithley-2450": Keithley2450,
    "qcodes-keithley-2450": Keithley2450,
    "qcodes-keithley-2600": Keithley2602,
}
K2400 = "pymeasure-keithley-2400"
each_source_meter = pytest.mark.parametrize("factory", EMULATORS)


@contextmanager
def one_heater(table):
    """A bank with a heater on the first output of the table's source."""
    with source_for(table) as source:
        source.open()
        bank = HeaterBank([source], [0], Limits(**LIMITS))
        bank.opened()
        yield bank


def drive(bank, level):
    bank.set(np.array([level], dtype=float))


@each_source_meter
def test_the_manuals_table_drives_a_heater_within_its_limits(factory):
    smu = EMULATORS[factory]()
    with served(smu, factory) as (table, _), one_heater(table) as bank:
        drive(bank, 2)
        assert bank.read()[:, 0] == pytest.approx([2, 2])
        bank.check()
        bank.make_safe()
    assert smu.output.volts == [0, 1, 2, 1, 0]
    assert smu.output.limits_while_on == {0.008}


def test_under_current_drive_a_2400_keeps_its_voltage_limit():
    smus = Keithley2400("VOLT"), Keithley2400("VOLT")
    with (
        served(smus[0], 'drive = "current"\nset') as (first, _),
        served(smus[1], 'drive = "current"\nset', first_channel=1) as (second, _),
        held(tables_with(first, second)) as bench,
    ):
        bench.chip.bank.set(np.array([1.0, 2.0]))
        bench.chip.verify()
        assert bench.chip.bank.read() == pytest.approx(np.array([[1, 2], [1, 2]]))
    assert smus[1].output.volts == [0, 1, 2, 1, 0]
    assert smus[1].output.limits_while_on == {5}


def test_a_labs_own_name_for_a_2450_works_under_current_drive(monkeypatch):
    ((group, entries),) = block_in_the_manual("our-2450")["project"]["entry-points"].items()
    register(monkeypatch, group, entries)
    smu = Keithley2450("VOLT")
    changes = {"factory": "our-2450", "drive": "current", "set": "source.current"}
    settings = {"source_function": "current", "sense_function": "voltage"}
    with (
        served(smu, "qcodes-keithley-2450", settings=settings, **changes) as (table, _),
        one_heater(table) as bank,
    ):
        drive(bank, 1)
        assert bank.read()[:, 0] == pytest.approx([1, 1])
    assert smu.output.limits_while_on == {5}


def test_a_2450_with_another_command_set_is_refused():
    smu = Keithley2450()
    smu.language = "TSP"
    with (
        served(smu, "qcodes-keithley-2450") as (table, _),
        source_for(table) as source,
        pytest.raises(ConfigError, match="command set to be SCPI"),
    ):
        source.open()


def test_without_enable_nothing_switches_a_2400_on():
    smu = Keithley2400("VOLT")
    with served(smu, K2400, enable=None) as (table, _), one_heater(table) as bank:
        assert bank.powered() == []
        assert smu.output.volts == [0]
        with pytest.raises(ConfigError, match=r"is off\. Switch it on"):
            drive(bank, 1)
    assert not smu.output.is_on


@each_source_meter
def test_safe_ramps_a_source_meter_up_from_a_negative_voltage(factory, cli):
    smu = EMULATORS[factory]()
    smu.output.leave_on(-3.0)
    with served(smu, factory) as (table, _):
        assert cli("safe", "--bench", bench_file(table), "--json").json["safe"]
    assert smu.output.volts == [-3, -2, -1, 0]


def test_safe_does_not_pass_a_source_meter_that_is_on_in_the_other_mode(cli):
    smu = Keithley2400()
    smu.output.is_on, smu.output.levels["CURR"] = True, -0.001
    with served(smu, K2400) as (table, _):
        outcome = cli("safe", "--bench", bench_file(table))
    assert outcome.status == 1
    assert "reads -1 V" in outcome.err


@each_source_meter
def test_a_refused_limit_leaves_the_output_off(factory):
    smu = EMULATORS[factory]()
    smu.output.lowest_limit = 0.01
    with (
        served(smu, factory) as (table, _),
        one_heater(table) as bank,
        pytest.raises(ConfigError, match=r"0\.008 was refused: .*out of range"),
    ):
        drive(bank, 1)
    assert not smu.output.is_on


@pytest.mark.parametrize("kept", [0.009, 105e-6])
def test_a_limit_that_is_silently_changed_leaves_the_output_off(kept):
    smu = Keithley2400()
    smu.output.set_limit = lambda quantity, _: smu.output.limits.update({quantity: kept})
    with (
        served(smu, K2400) as (table, _),
        one_heater(table) as bank,
        pytest.raises(ConfigError, match="did not take its current limit"),
    ):
        drive(bank, 1)
    assert not smu.output.is_on


@pytest.mark.parametrize(
    ("factory", "ranges", "quantity", "fixed", "cause"),
    [
        (K2400, "sense_ranges", "CURR", 1.05e-3, "current range fixed at 0.00105 A"),
        ("qcodes-keithley-2450", "source_ranges", "VOLT", 2.1, "voltage range fixed at 2.1 V"),
        ("qcodes-keithley-2600", "source_ranges", "VOLT", 1.0, "voltage range fixed at 1 V"),
    ],
)
def test_too_small_a_fixed_range_is_refused(factory, ranges, quantity, fixed, cause):
    smu = EMULATORS[factory]()
    getattr(smu.output, ranges)[quantity] = fixed
    with (
        served(smu, factory) as (table, _),
        one_heater(table) as bank,
        pytest.raises(ConfigError, match=cause),
    ):
        drive(bank, 1)
    assert not smu.output.is_on


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"source_mode": "current"}, "but drive = 'voltage'"),
        ({"current_nplc": 50}, "current_nplc = 50 was refused"),
        ({"current_nplc": 0.014}, r"current_nplc is 0\.01, not 0\.014"),
    ],
)
def test_a_setting_that_cannot_be_made_is_refused(settings, cause):
    smu = Keithley2400()
    with (
        served(smu, K2400, settings=settings) as (table, _),
        one_heater(table) as bank,
        pytest.raises(ConfigError, match=cause),
    ):
        drive(bank, 1)
    assert not smu.output.is_on


def test_rounded_settings_do_not_get_the_next_run_refused():
    smu = Keithley2400()
    settings = {"source_voltage_range": 5, "current_nplc": 0.123}
    with served(smu, K2400, settings=settings) as (table, _):
        for _run in range(2):
            with one_heater(table) as bank:
                drive(bank, 1)
                bank.make_safe()
    assert smu.output.source_ranges["VOLT"] == 21
    assert smu.output.volts == [0, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("name", "found", "wanted", "is_taken"),
    [
        ("terminals", "FRON", "front", True),
        ("output", "1", "on", True),
        ("source.range", 210.0, 5, False),
        ("source.range", 2.1, 5, False),
        ("auto_range", False, True, False),
        ("port", 21, 20, False),
        ("wavelength", 1550.0, 1550.4, True),
        ("wavelength", 1700.0, 1710.5, False),
    ],
)
def test_rounding_is_told_from_another_value(name, found, wanted, is_taken):
    assert is_rounded(name, found, wanted) == is_taken


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"limits": {"VOLT": 21.0, "CURR": 1.0}}, r"limit changed from 0\.008 to 1 "),
        ({"mode": "CURR"}, "source_mode is 'current', not 'voltage'"),
        ({"is_on": False}, "has been switched off"),
    ],
)
@pytest.mark.parametrize("step", ["rise", "read", "check"])
def test_a_change_at_the_panel_is_seen_at_the_next_step(change, cause, step):
    smu = Keithley2400()
    with served(smu, K2400) as (table, _), one_heater(table) as bank:
        drive(bank, 0)
        vars(smu.output).update({name: copy(value) for name, value in change.items()})
        steps = {"rise": lambda: drive(bank, 1), "read": bank.read, "check": bank.check}
        with pytest.raises(BenchError, match=cause) as caught:
            steps[step]()
        is_retried = isinstance(caught.value, InstrumentFault)
        assert is_retried != ("is_on" in change)
    assert smu.output.levels["VOLT"] == 0
    assert smu.output.limits["CURR"] == 0.008


def test_a_drive_that_the_instrument_refuses_is_a_fault():
    smu = Keithley2400()
    with served(smu, K2400) as (table, _), one_heater(table) as bank:
        drive(bank, 0)
        smu.output.source_ranges["VOLT"] = 0.21
        with pytest.raises(InstrumentFault, match=r"source_voltage = 1\.0 was refused: -222"):
            drive(bank, 1)


@pytest.fixture
def unknown_driver(monkeypatch):
    """labctl takes PyMeasure's 2400 as it would a driver that it knows nothing of."""
    monkeypatch.setattr("drivers.bridge.models._MODELS", {})


def test_a_limit_that_an_unknown_driver_resets_is_put_back_and_named(unknown_driver):
    smu = Keithley2400("VOLT")
    with served(smu, 'drive = "current"\nset') as (table, _), one_heater(table) as bank:
        with pytest.raises(InstrumentFault, match=r"from 5 to 21 \(compliance_voltage\)"):
            drive(bank, 1)
        assert smu.output.limits["VOLT"] == 5
        bank.make_safe()
    assert (smu.output.volts[-1], smu.output.limits["VOLT"]) == (0, 5)


def test_a_limit_that_cannot_be_put_back_is_not_said_to_be():
    smu = Keithley2400()
    with served(smu, K2400) as (table, _), one_heater(table) as bank:
        drive(bank, 0)
        smu.output.limits["CURR"] = 1.0
        smu.output.set_limit = lambda quantity, value: None
        with pytest.raises(InstrumentFault, match="does not take it back"):
            drive(bank, 1)
    assert max(smu.output.volts) == 0


def test_an_old_set_point_that_stays_is_not_switched_on(unknown_driver):
    smu = Keithley2400()
    smu.output.set_level = lambda quantity, value: None
    with (
        served(smu, K2400) as (table, _),
        one_heater(table) as bank,
        pytest.raises(InstrumentFault, match="keeps source_voltage = 20"),
    ):
        drive(bank, 1)
    assert smu.output.volts == [0]


def test_a_switch_that_an_unknown_driver_can_only_read_is_refused_at_once(unknown_driver):
    with (
        served(Keithley2450(), "pymeasure-keithley-2450") as (table, _),
        one_heater(table) as bank,
        pytest.raises(ConfigError, match="source_enabled can only be read"),
    ):
        drive(bank, 1)
