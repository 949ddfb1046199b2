"""One suite for each interface. Real drivers go through pyserial and pyvisa-py, in real time.

Most other tests on the emulators skip the waits, so each driver of theirs has a case here.
"""

import os
import sys
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest

from drivers import Actuator, ConfigError, Exposure, InstrumentFault, LimitError, SpoiledExposure
from drivers.interfaces.thresholds import readings_of
from labctl.bench.bench import build_bench, load_bench
from labctl.files.settings import Document
from labctl.program.wiring import wire_for_testing
from sim_backend.presets import preset
from tests.support.actuators import example_stage, served_stage
from tests.support.builders import experiment
from tests.support.digitiser import example_digitiser
from tests.support.emulated import emulated, opened, serving
from tests.support.fake_time_tagger import FakeLibrary

FAULTS = ["late", "cut", "garbled", "missing", "disconnect"]
pty = pytest.param("pty", marks=pytest.mark.skipif(os.name != "posix", reason="needs a pty"))


@contextmanager
def heater_source(kind, drive="voltage"):
    if kind == "sim":
        yield load_bench("sim:realistic").devices["heaters.1"]
        return
    driver = "xpow" if kind == "xpow" else "qontrol"
    with serving(heaters=driver, pty=kind == "pty", real_time=True) as bench:
        bench.tables["heaters"][0]["drive"] = drive
        bench.tables["chip"]["limits"]["max_slew_ma_per_s"] = 100
        with opened(bench, "heaters.1") as source:
            yield source


@pytest.mark.parametrize("kind", ["qontrol", pty, "xpow", "sim"])
@pytest.mark.parametrize("drive", ["voltage", "current"])
def test_a_heater_source_sets_reads_back_and_zeroes(kind, drive):
    with heater_source(kind, drive) as source:
        outputs, driven = np.array([0, 1, 5, 7, 8, 15, 16, 29]), source.config.drive == "current"
        assert source.identify()
        assert source.outputs >= 30
        values = np.linspace(1, 4, len(outputs))
        source.set_limits(outputs, np.full(8, 9.0), np.full(8, 12.0))
        source.write(outputs, values)
        source.close()
        source.open()
        source.check()
        assert np.allclose(source.read(outputs)[driven], values, atol=0.01)
        assert np.all(source.read(np.array([2, 17]))[1] < 0.01)
        source.write(outputs, 0 * values)
        assert np.all(source.read(outputs)[1] < 0.01)


@pytest.mark.parametrize("driver", ["qontrol", "xpow"])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_heater_source_faults_and_then_reads_truly(driver, fault):
    with (
        serving(heaters=driver, timeout_s=0.5, real_time=True) as bench,
        opened(bench, "heaters.1") as source,
    ):
        one = np.array([3])
        source.set_limits(one, np.array([9.0]), np.array([12.0]))
        bench.servers["heaters"].faults.inject(fault)
        with pytest.raises(InstrumentFault):
            source.read(one)
        source.open()
        source.write(one, np.array([2.0]))
        assert source.read(one)[0] == pytest.approx(2, abs=0.01)


def test_the_dac_code_dialect_is_refused_before_any_write(cli):
    with emulated(heaters="xpow") as bench:
        source = bench.servers["heaters"].emulator
        source.dac_codes = True
        for command in ("calibrate", "safe"):
            done = cli(command, "--bench", "bench.toml")
            assert done.status != 0
            assert "DAC codes" in done.err
        assert source.writes == 0


@pytest.mark.parametrize("driver", ["n774x", "pm100d"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_meter_never_gives_a_stale_or_broken_reading(driver, fault):
    with (
        serving(meter=driver, timeout_s=0.5, real_time=True) as bench,
        opened(bench, "meters.1") as meter,
    ):
        bench.table.positions.update(laser=7, meter=1)
        lit = meter.read_w()
        assert lit.shape == (meter.ports,)
        assert lit[0] == pytest.approx(bench.table.power_w(0), rel=0.05)
        bench.servers["meter0"].faults.inject(fault)
        with pytest.raises(InstrumentFault):
            meter.read_w()
        bench.table.positions["laser"] = 0
        meter.open()
        assert np.abs(meter.read_w()).max() < 1e-8


@pytest.mark.parametrize("reading", [9.9e37, np.inf, np.nan])
def test_over_range_is_a_fault(reading):
    with serving(real_time=True) as bench, opened(bench, "meters.1") as meter:
        bench.table.power_w = lambda output: reading
        with pytest.raises(InstrumentFault):
            meter.read_w()


@pytest.mark.parametrize(("role", "first"), [("laser", 0), ("meter", 32)])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_switch_selects_parks_and_confirms(role, first, fault):
    name = f"{role}_switch"
    with (
        serving(meter="pm100d", timeout_s=0.5, real_time=True) as bench,
        opened(bench, name) as switch,
    ):
        assert "EMULATED" in switch.identify()
        bench.servers[name].faults.inject(fault)
        with pytest.raises(InstrumentFault):
            switch.select(first + 5)
        switch.open()
        switch.select(first + 3)
        assert bench.table.positions[role] == 3
        with pytest.raises(ConfigError):
            switch.select(first + 33)
        switch.park()
        assert bench.table.positions[role] == 0


def test_a_polatis_leaves_other_links_alone():
    with serving(meter="pm100d", real_time=True) as bench, opened(bench, "meter_switch") as switch:
        links = bench.servers["meter_switch"].emulator.links
        links[9] = 60
        switch.select(33)
        switch.park()
        assert links == {9: 60}


@contextmanager
def actuator_of(kind, monkeypatch):
    """An open actuator whose limits hold 0.25 and 0.75."""
    with ExitStack() as stack:
        if kind == "function":
            actuator = Actuator.from_function(lambda value: None, limits=(0, 1))
        else:
            table = {"driver": kind, "limits": [0, 1]}
            if kind == "bridge-actuator":
                table, _ = stack.enter_context(served_stage(monkeypatch))
            elif kind == "example":
                table, _ = stack.enter_context(example_stage(monkeypatch))
            tables = preset("ideal") | {"actuators": {"knob": table}}
            actuator = build_bench(Document("test", tables), "test").actuator("knob")
        stack.enter_context(closing(actuator)).open()
        yield actuator


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "kind", ["function", "sim-delay", "sim-attenuator", "bridge-actuator", "example"]
)
def test_an_actuator_moves_reads_back_and_stays_when_reopened(kind, monkeypatch):
    with actuator_of(kind, monkeypatch) as actuator:
        identity = actuator.identify()
        for value in (0.75, 0.25):
            actuator.move(value)
            assert actuator.position() == pytest.approx(value, abs=0.01)
        actuator.close()
        actuator.close()
        actuator.open()
        assert actuator.identify() == identity != ""
        assert actuator.position() == pytest.approx(0.25, abs=0.01)
        assert actuator.moving_time_s(0.25, 0.75) >= 0
        with pytest.raises(LimitError):
            actuator.require_within_limits([0.5, 1e3])


@contextmanager
def detector_of(kind, monkeypatch):
    if kind.startswith("sim:"):
        bench = load_bench(kind)
        wire_for_testing(bench, 2)
        yield bench.detector, None
        return
    if kind == "digitiser":
        with example_digitiser(monkeypatch) as (table, instrument):
            tables = {"chip": {"driver": "sim-mesh"}, "detector": table | {"gate_s": 0.05}}
            with closing(build_bench(Document("test", tables), "test").detector) as detector:
                detector.open()
                yield detector, instrument
        return
    chip = "lab" if kind == "sim-tagger" else "plain"
    with serving(chip=chip, pty=kind == "pty", real_time=True) as bench:
        bench.table.positions["laser"] = 8
        library = FakeLibrary()
        if kind in ("swabian", "rise time"):
            monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", library)
            settings = {"window_ps": 100, "sync_channel": 5, "gate_s": 0.05}
            buckets = [{"channels": [1, 2], "kind": "number"}, {"channels": [3, -3]}]
            if kind == "rise time":
                buckets[0] = {"channels": [2], "kind": "rise_time", "thresholds": [40, 20, 0]}
            bench.tables["detector"] = {"driver": "swabian", "buckets": buckets, **settings}
        with opened(bench, "detector") as detector:
            yield detector, library


@pytest.mark.parametrize(
    "kind",
    [
        "tdc1",
        pty,
        "swabian",
        "sim-tagger",
        "sim:ideal",
        "sim:tes",
        "sim:rise-time",
        "rise time",
        "digitiser",
    ],
)
def test_a_detector_counts_by_time_and_by_events(kind, monkeypatch):
    with detector_of(kind, monkeypatch) as (detector, _):
        assert detector.identify()
        assert len(detector.response) == 2
        timed = detector.count(Exposure(2, 0.1))
        assert timed.seconds == pytest.approx(0.1)
        assert all(len(outcome) == 2 and n > 0 for outcome, n in timed.histogram.items())
        wanted = 2 * timed.accepted(2)
        counted = detector.count(Exposure(2, 60, wanted))
        assert wanted <= counted.accepted(2) < 1.5 * wanted


@pytest.mark.parametrize("kind", ["rise time", "digitiser"])
def test_a_detector_s_pulse_values_read_as_its_counts(kind, monkeypatch):
    with detector_of(kind, monkeypatch) as (detector, _):
        values, counts = detector.pulse_values(0.1), detector.count(Exposure(2, 0.1))
    assert values.shape[1:] == (2,) and values.dtype == float
    thresholds = detector.config.buckets[0].thresholds
    readings = readings_of(values[:, 0], thresholds, falling=kind == "rise time")
    assert readings.sum() == sum(a * events for (a, _), events in counts.histogram.items()) > 0
    assert detector.describe_buckets()[0].capacity == len(thresholds)


@pytest.mark.parametrize("kind", ["swabian", "sim"])
def test_any_other_detector_says_that_it_has_no_pulse_values(kind, monkeypatch):
    with detector_of(kind, monkeypatch) as (detector, _):
        detector.require_thresholds()
        with pytest.raises(ConfigError, match="this detector gives no pulse values"):
            detector.pulse_values(0.05)


@pytest.mark.parametrize("loss", ["link", "buffer", "time base"])
def test_a_time_tagger_overflow_spoils_the_exposure(loss, monkeypatch):
    with detector_of("swabian", monkeypatch) as (detector, library):
        library.loss = loss
        with pytest.raises(SpoiledExposure):
            detector.count(Exposure(2, 0.05))
        library.loss = None
        assert detector.count(Exposure(2, 0.05)).histogram == {(2, 0): 25, (0, 2): 25}
    assert library.freed


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_tdc1_never_counts_a_late_or_broken_stream(fault):
    with (
        serving(experiment(), timeout_s=0.5, real_time=True) as bench,
        opened(bench, "detector") as detector,
    ):
        bench.table.positions["laser"] = 8
        bench.servers["detector"].faults.inject(fault, on=b"counts?")
        with pytest.raises((InstrumentFault, SpoiledExposure)):
            detector.count(Exposure(2, 0.05, min_click_rate_hz=1e5))
        bench.table.source_on = False
        detector.open()
        assert detector.count(Exposure(2, 0.05)).clicks < 200
